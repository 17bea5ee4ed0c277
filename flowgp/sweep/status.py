"""The live count of a sweep's trials, on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich import progress as bars
from rich.console import Console

from flowgp.errors import warn
from flowgp.sweep.ledger import Ledger

LOG_EVERY, STALLED = 10.0, 60.0


@contextlib.contextmanager
def live_count(ledger: Ledger) -> Iterator[Callable[[], None]]:
    """Yields the refresh of a bar on a terminal, or of a line now and then in a log."""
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
    task = bar.add_task("", total=ledger.total, completed=len(ledger.results))
    logged, log_due, stall_due = "", 0.0, time.monotonic() + STALLED

    def refresh() -> None:
        nonlocal logged, log_due, stall_due
        now, line = time.monotonic(), _line(ledger)
        bar.update(task, completed=len(ledger.results), description=line)
        if bar.disable and line != logged and now >= log_due:
            print(line, file=sys.stderr)
            logged, log_due = line, now + LOG_EVERY * bool(ledger.running)
        if ledger.running:
            stall_due = now + STALLED
        elif now >= stall_due:
            warn("No trial is running: the cluster has no free node that fits one. Still waiting.")
            stall_due = now + 10 * STALLED

    try:
        with bar if not bar.disable else contextlib.nullcontext():
            yield refresh
    finally:
        print(_line(ledger), file=sys.stderr)


def _line(ledger: Ledger) -> str:
    counts = ledger.counts
    stopped = f", {counts['stopped']:,} stopped" if counts["stopped"] else ""
    return (
        f"{counts['finished']:,} finished, {len(ledger.running)} running, "
        f"{counts['failed']:,} failed{stopped} of {ledger.total:,} trials"
    )
