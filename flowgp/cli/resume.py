"""`flowgp resume DIR`: finish a fit or a sweep."""

import argparse
from pathlib import Path

from flowgp.launch.kept import FLAG
from flowgp.launch.request import Request
from flowgp.runs.output_dir import OutputDir


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp resume",
        description="Finish the fit or sweep in DIR, try its failed trials again, and fill in "
        "what MLflow lacks. Finished trials are not run again. With cluster=slurm, or for a "
        "sweep that was started so, it queues a job that does this.",
    )
    add_arguments(parser, "other cluster or tracking settings, or data.path for a table that moved")
    arguments = parser.parse_intermixed_args(argv)
    resume(arguments.folder.expanduser(), Request.of(arguments.overrides, False, arguments.edited))


def add_arguments(parser: argparse.ArgumentParser, overrides: str) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the output_dir")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help=overrides)
    parser.add_argument(
        FLAG,
        dest="edited",
        action="store_true",
        help="run your own code as it is now, and not the copy that DIR keeps",
    )


def resume(folder: Path, request: Request) -> None:
    if OutputDir.open(folder).is_sweep:
        from flowgp.sweep import driver

        driver.resume(folder, request)
    else:
        from flowgp.launch import single

        with OutputDir.reopen(folder) as output_dir:
            single.resume(output_dir, request)
