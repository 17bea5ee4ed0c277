"""`flowgp report DIR [DIR ...]`: the comparison table and the HTML page."""

import argparse
from pathlib import Path

from flowgp.errors import FlowGPError
from flowgp.report import page, terminal
from flowgp.report.comparison import Comparison
from flowgp.runs import kind
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.ranking import Ranking
from flowgp.runs.results import ResultsTable


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp report",
        description="Print the results of a fit or sweep, and plot them in DIR/report.html. A "
        "sweep may still be running. Several folders are compared in one table, and the page is "
        "written to the first.",
        epilog="Example: flowgp report night --by rmse",
    )
    parser.add_argument(
        "folders",
        metavar="DIR",
        nargs="+",
        type=Path,
        help="the output folder (output_dir) of a fit or sweep, or one trial, as in night/trials/7",
    )
    parser.add_argument(
        "--by",
        metavar="METRIC",
        help="rank by this column of results.csv, such as rmse or fit_seconds "
        "(default: usually lpds, or kl if the trials differ only in their inference)",
    )
    parser.add_argument(
        "--mode",
        choices=["min", "max"],
        help="whether the lowest or the highest value of --by is best (default: guessed from "
        "the metric's name)",
    )
    parser.add_argument(
        "--all",
        action="store_true",
        help=f"print every row; by default a table of more than {terminal.MOST_ROWS} is shortened",
    )
    arguments = parser.parse_intermixed_args(argv)
    if arguments.mode and not arguments.by:
        parser.error("--mode needs --by METRIC")
    folders = {folder.expanduser().resolve(): folder.expanduser() for folder in arguments.folders}
    opened = [OutputDir.containing(folder) for folder in folders.values()]
    output_dir, trial = opened[0]
    if len(opened) == 1 and not (output_dir.is_sweep and trial is None):
        if arguments.by:
            raise FlowGPError("--by ranks the trials of a sweep, or several folders.")
        try:
            page.write_fit(output_dir, trial or 0)
        finally:  # a folder that cannot be written to still has results to show
            print(terminal.describe_fit(output_dir, trial or 0))
        return
    if any(trial is not None for _, trial in opened):
        raise FlowGPError("Only whole sweeps and fits are compared. Leave out trials/NUMBER.")
    sources = [ResultsTable(output_dir) for output_dir, _ in opened]
    outputs = kind.outputs_in({name for source in sources for name in source.extra_metrics})
    by = Ranking.of(arguments.by, arguments.mode, outputs) if arguments.by else None
    found = Comparison(sources, by)
    try:
        page.write(found)
    finally:
        print(terminal.describe_sweep(found, arguments.all))
