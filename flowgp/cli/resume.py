"""`flowgp resume DIR`: finish a fit or a sweep."""

import argparse
from pathlib import Path

import yaml

from flowgp.config.keys import Tree, assign_all
from flowgp.config.run import SLURM_KEYS, RunConfig
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError
from flowgp.runs.output import Output


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp resume",
        description="Finish the fit or sweep in DIR, try its failed trials again, and fill in "
        "what MLflow lacks. Finished trials are not run again. With cluster=slurm, or for a "
        "sweep that was started so, it queues a job that does this.",
    )
    parser.add_argument("folder", metavar="DIR", type=Path, help="the output_dir")
    parser.add_argument(
        "overrides", nargs="*", metavar="KEY=VALUE", help="other cluster or tracking settings"
    )
    arguments = parser.parse_args(argv)
    changes = dict(map(_change, arguments.overrides))
    output = Output.open(arguments.folder)
    config = validate(RunConfig, assign_all(output.settings, _reset_keys(changes) | changes))
    if output.is_sweep:
        from flowgp.sweep import driver

        driver.resume(output, config, changes)
    else:
        from flowgp.launch import single

        single.resume(output, config)


def _change(override: str) -> tuple[str, object]:
    key, equals, text = override.partition("=")
    if not equals or key.partition(".")[0] not in ("cluster", "tracking"):
        raise FlowGPError(f"{override} is refused: only cluster and tracking settings can change.")
    typed = text in ("null", "true", "false") or (
        key in SLURM_KEYS and text.startswith(tuple("[{'\""))
    )
    try:
        return "cluster.name" if key == "cluster" else key, yaml.safe_load(text) if typed else text
    except yaml.YAMLError:
        raise FlowGPError(f"{override} cannot be parsed.") from None


def _reset_keys(changes: Tree) -> Tree:
    """The defaults of the keys that only another kind of cluster has."""
    name = changes.get("cluster.name")
    address = {"cluster.address": None} if name in ("local", "slurm") else {}
    return address | (SLURM_KEYS if name in ("local", "existing") else {})
