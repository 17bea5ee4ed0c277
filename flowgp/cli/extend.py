"""`flowgp extend DIR [overrides]`: add trials to a sweep, and run only those that it lacks."""

import argparse
from pathlib import Path

from flowgp.cli.arguments import checked
from flowgp.cli.resume import add_arguments, resume
from flowgp.config.hydra_results import ERRORS, explain
from flowgp.config.references import masked
from flowgp.errors import FlowGPError
from flowgp.launch.request import Request
from flowgp.runs.output_dir import OutputDir


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp extend",
        description="Add trials to the sweep in DIR, and run those that have not finished. Each "
        "override replaces the sweep's own for that key, or is added to them. No trial is dropped, "
        "and the new trials keep every other setting of the old.",
        epilog="Example: flowgp extend night 'data.seed=range(40)'",
    )
    add_arguments(
        parser,
        "overrides as for flowgp -m, such as flow=iaf,planar or search.samples=50; add "
        "dry_run=true to count the new trials without running them",
    )
    parser.add_argument(
        "--config-dir",
        "-cd",
        metavar="FOLDER",
        type=Path,
        help="a folder of your own config files, such as FOLDER/prior/tight.yaml for prior=tight",
    )
    parser.add_argument("--multirun", "-m", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_intermixed_args(argv)
    folder = arguments.folder.expanduser()
    if not (output_dir := OutputDir.open(folder)).is_sweep:
        raise FlowGPError(
            f"{output_dir.shown()} holds one fit. To start a sweep from its settings: "
            f"flowgp -m --config-path {output_dir.shown()} [overrides]"
        )
    if hydras := [line for line in arguments.overrides if line.lstrip("+~").startswith("hydra")]:
        raise FlowGPError(
            f"{masked(hydras[0])} is refused: a sweep keeps the Hydra settings of its start."
        )
    request = Request.of(arguments.overrides, True, arguments.edited)
    request.overrides = checked(request.overrides or [])
    request.config_dir = arguments.config_dir
    try:
        resume(folder, request)
    except ERRORS as error:
        raise explain(error) from None
