"""The last step of a fit or a sweep: wait until the backlog of MLflow updates is logged."""

import sys
import time
from collections.abc import Callable

from flowgp.data.messages import count
from flowgp.errors import FlowGPError, Interrupted
from flowgp.runs.output_dir import OutputDir
from flowgp.tracking.tracker import Tracker

FIRST_LINE, LINE_EVERY = 2.0, 5.0
"""Seconds before the first line of progress, and between lines."""
GRACE = 2.0
"""Seconds that logging may go on after a signal."""


def wait_for_mlflow(
    tracker: Tracker,
    output_dir: OutputDir,
    caught: list[int],
    poll: Callable[[], None] = lambda: None,
    trial: int | None = None,
) -> FlowGPError | None:
    """Wait until MLflow has every update, or one trial's. Returns the error if it gave up.

    Meanwhile it prints the progress and calls `poll` often. `caught` lists the signals received.
    """
    began, total, deadline = time.monotonic(), tracker.backlog, None
    due = began + FIRST_LINE

    def should_stop() -> bool:
        nonlocal due, deadline
        poll()
        if (now := time.monotonic()) >= due and output_dir.is_sweep:
            left, due = tracker.backlog, now + LINE_EVERY
            pace = f", about {(now - began) * left / (total - left):,.0f} s" if left < total else ""
            print(f"Logging to MLflow: {count(left, 'run')} left{pace}", file=sys.stderr)
        deadline = deadline or (now + GRACE if caught else None)
        return deadline is not None and now >= deadline

    sys.stdout.flush()
    error = tracker.wait(should_stop, trial)
    poll()
    if caught and tracker.backlog:
        return Interrupted(caught[0], output_dir.shown())
    if error is None:
        return None
    return FlowGPError(
        f"The results are safe on disk, but MLflow lacks some of them: {error}\n"
        f"Log them with: flowgp resume {output_dir.shown()}"
    )
