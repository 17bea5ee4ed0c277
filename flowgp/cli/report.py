"""`flowgp report DIR [DIR ...]`: the comparison table and the HTML page."""

import argparse
import sys
from pathlib import Path

from flowgp.errors import FlowGPError
from flowgp.files import make_folder
from flowgp.launch import tables
from flowgp.report import export, page, terminal
from flowgp.report.comparison import Comparison
from flowgp.runs import kind
from flowgp.runs.folder import FitFolder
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
    parser.add_argument(
        "--output",
        "-o",
        metavar="FILE",
        type=lambda text: Path(text).expanduser(),
        help="write this in place of DIR/report.html: the page (.html), the comparison or a fit's "
        "covariates (.tex, .md, .csv), or the first chart, with the others beside it (.pdf, .svg)",
    )
    arguments = parser.parse_intermixed_args(argv)
    if arguments.mode and not arguments.by:
        parser.error("--mode needs --by METRIC")
    folders = {folder.expanduser().resolve(): folder.expanduser() for folder in arguments.folders}
    opened = [OutputDir.containing(folder) for folder in folders.values()]
    (output_dir, trial), path = opened[0], arguments.output
    if path:
        _require_suitable(path, [each for each, _ in opened])
    if len(opened) == 1 and not (output_dir.is_sweep and trial is None):
        if arguments.by:
            raise FlowGPError("--by ranks the trials of a sweep, or several folders.")
        try:
            if path and path.suffix.lower() in export.TABLES:
                export.covariates(output_dir.folder(trial or 0), path)
            else:
                _draw(page.of_fit(output_dir, trial or 0, path))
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
        if path and path.suffix.lower() in export.TABLES:
            export.comparison(found, path)
        else:
            _draw(page.of_sweeps(found, path))
    finally:
        print(terminal.describe_sweep(found, arguments.all))


def _require_suitable(path: Path, output_dirs: list[OutputDir]) -> None:
    if path.suffix.lower() not in (kinds := (".html", *export.TABLES, *export.CHARTS)):
        raise FlowGPError(f"--output {path} must end in one of {', '.join(kinds)}.")
    is_data = any(
        path.resolve() == table.resolve()
        for each in output_dirs
        for table in tables.paths(each.trials)
    )
    is_results = path.name == "results.csv" and path.with_name("run.json").exists()
    is_fits = (
        path.with_name("result.json").exists() and path.name in FitFolder(path.parent).info().sizes
    )
    if is_data or is_results or is_fits:
        raise FlowGPError(f"--output {path} would replace a table of a run. Choose another name.")
    make_folder(path.parent)


def _draw(found: page.Page) -> None:
    if found.path.suffix.lower() in export.CHARTS:
        print("Wrote", *export.charts(found), sep="\n  ", file=sys.stderr)
    else:
        found.write()
