"""`flowgp resume DIR`: finish a fit or a sweep."""

import argparse
from pathlib import Path

from flowgp.launch.code_snapshot import USE_EDITED_FLAG
from flowgp.launch.request import Request
from flowgp.runs.output_dir import OutputDir


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp resume",
        description="Finish the fit or sweep in DIR: run its unfinished trials, retry the failed "
        "ones, and log any that MLflow lacks. Finished trials are not run again. With "
        "cluster=slurm, or for a sweep that was started with it, this is queued as a Slurm job.",
        epilog="Example: flowgp resume night cluster.max_concurrent=4",
    )
    add_arguments(
        parser,
        "cluster or tracking settings for this run, such as cluster=slurm; or data.path=FILE if "
        "the table has moved",
    )
    arguments = parser.parse_intermixed_args(argv)
    resume(arguments.folder.expanduser(), Request.of(arguments.overrides, False, arguments.edited))


def add_arguments(parser: argparse.ArgumentParser, overrides_help: str) -> None:
    """Add the arguments that `resume` and `extend` share."""
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="the output folder (output_dir) of the earlier run"
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help=overrides_help)
    parser.add_argument(
        USE_EDITED_FLAG,
        dest="edited",
        action="store_true",
        help="run your own modules, as in flow=myflow:Shift, as they are now; by default the "
        "copies saved in DIR are run",
    )


def resume(folder: Path, request: Request) -> None:
    if OutputDir.open(folder).is_sweep:
        from flowgp.sweep import driver

        driver.resume(folder, request)
    else:
        from flowgp.launch import single

        with OutputDir.reopen(folder) as output_dir:
            single.resume(output_dir, request)
