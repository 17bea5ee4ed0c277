"""`flowgp resume DIR`: finish a fit or a sweep."""

import argparse
from pathlib import Path

import yaml

from flowgp.config.keys import assign_all
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError
from flowgp.runs.output import Output


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp resume",
        description="Finish the fit or sweep in DIR, try its failed trials again, and fill in "
        "what MLflow lacks. Finished trials are not run again.",
    )
    parser.add_argument("folder", metavar="DIR", type=Path, help="the output_dir")
    parser.add_argument(
        "overrides", nargs="*", metavar="KEY=VALUE", help="other cluster or tracking settings"
    )
    arguments = parser.parse_args(argv)
    changes = dict(map(_change, arguments.overrides))
    if changes.get("cluster.name") == "local":
        changes.setdefault("cluster.address", None)
    output = Output.open(arguments.folder)
    with output.locked():
        config = validate(RunConfig, assign_all(output.settings, changes))
        if output.is_sweep:
            from flowgp.sweep import driver

            driver.resume(output, config, {k: v for k, v in changes.items() if "per_trial" in k})
        else:
            from flowgp.sweep import single

            single.resume(output, config)


def _change(override: str) -> tuple[str, object]:
    key, equals, text = override.partition("=")
    if not equals or key.partition(".")[0] not in ("cluster", "tracking"):
        raise FlowGPError(f"{override} is refused: only cluster and tracking settings can change.")
    plain = text in ("null", "true", "false")
    return "cluster.name" if key == "cluster" else key, yaml.safe_load(text) if plain else text
