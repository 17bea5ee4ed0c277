"""`flowgp report DIR`: the comparison table and the HTML page."""

import argparse
from pathlib import Path

from flowgp.errors import FlowGPError
from flowgp.report import page, terminal
from flowgp.runs.output import Output


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp report",
        description="Print the results in DIR and draw them in DIR/report.html. "
        "A sweep need not have ended.",
    )
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="an output_dir, or a sweep's trials/NUMBER"
    )
    parser.add_argument("--all", action="store_true", help="print every row of a long table")
    arguments = parser.parse_args(argv)
    output, trial = _open(arguments.folder.expanduser())
    results = output.results() if trial is None else None
    try:
        page.write(output, results) if trial is None else page.write_fit(output, trial)
    finally:  # a folder that cannot be written to still has results to show
        if trial is None:
            print(terminal.describe_sweep(output, results, arguments.all))
        else:
            print(terminal.describe_fit(output, trial))


def _open(folder: Path) -> tuple[Output, int | None]:
    """The output that holds `folder`, and the trial to report on unless that is a whole sweep."""
    full = folder.resolve()
    if full.parent.name != "trials" or (full / "run.json").exists():
        output = Output.open(folder)
        return output, None if output.is_sweep else 0
    output = Output.open(full.parents[1])
    if not (full.is_dir() and full.name in {str(trial.number) for trial in output.trials}):
        raise FlowGPError(f"{output.shown()} has no results of a trial {full.name}.")
    return output, int(full.name)
