"""What a sweep prints: its progress on standard error, and then its table of results."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich import progress as bars
from rich.console import Console

from flowgp.config.search import OWN_FIGURES
from flowgp.errors import warn
from flowgp.report import terminal
from flowgp.report.comparison import Comparison
from flowgp.sweep import search
from flowgp.sweep.state import SweepState

LOG_EVERY, STALLED = 10.0, 60.0
"""Seconds between lines of progress in a log, and without a running trial before a warning."""


@contextlib.contextmanager
def live_progress(state: SweepState) -> Iterator[Callable[[], None]]:
    """Yields a function that refreshes the progress: a bar on a terminal, or else log lines."""
    bar = bars.Progress(
        bars.BarColumn(),
        "{task.description}",
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=2,
        disable=not sys.stderr.isatty(),
    )
    task = bar.add_task("", total=state.total, completed=len(state.statuses))
    logged, log_due, stall_due = "", 0.0, time.monotonic() + STALLED

    def refresh() -> None:
        nonlocal logged, log_due, stall_due
        now, line = time.monotonic(), _line(state)
        bar.update(task, completed=len(state.statuses), description=line)
        if bar.disable and line != logged and now >= log_due:
            print(line, file=sys.stderr)
            logged, log_due = line, now + LOG_EVERY * bool(state.running)
        if state.running:
            stall_due = now + STALLED
        elif now >= stall_due:
            warn("No trial is running: workers are slow to start, or no free node fits one.")
            stall_due = now + 10 * STALLED

    try:
        with bar if not bar.disable else contextlib.nullcontext():
            yield refresh
    finally:
        print(_line(state), file=sys.stderr)


def summary(found: Comparison) -> str:
    """The sweep's comparison table and, for a search, the commands that refit its best points."""
    text, (results,) = terminal.describe_sweep(found), found.sources
    rankings, best = (
        results.output_dir.search_rankings,
        search.best(results.output_dir, results.found),
    )
    if best and len(rankings) > 1:
        text += "\n\nThe best trade-offs, which no other point beats in every metric:"
        for point in best:
            row = found.rows.set_index("trial").loc[point.trials[0]]
            means = (f"{r.metric} {row[found.column(r.metric)]:.4g}" for r in rankings)
            text += f"\nWith {' and '.join(means)}, {_trials(point)}:\n  flowgp {point.overrides}"
    elif best:
        label, metric = "Best" if found.rows["best"].any() else "In the lead", rankings[0].metric
        how = f"by {metric}" if metric in OWN_FIGURES else "on the validation rows"
        text += f"\n\n{label} {how} is {_trials(best[0])}:\n  flowgp {best[0].overrides}"
    return text


def _trials(point: search.Best) -> str:
    first, *others = point.trials
    return f"trial {first}" + f" with its {len(point.trials)} repeats" * bool(others)


def _line(state: SweepState) -> str:
    counts = state.counts
    stopped = f", {counts['stopped']:,} stopped" if counts["stopped"] else ""
    return (
        f"{counts['finished']:,} finished, {len(state.running)} running, "
        f"{counts['failed']:,} failed{stopped} of {state.total:,} trials"
    )
