"""Changes to the process that last only as long as a block, and the switches that keep it quiet."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator, Mapping

NO_CALLS_OUT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}


def switch_off_calls_out() -> None:
    """Call this before importing Ray or MLflow. A variable that the user has set is kept."""
    for name, value in NO_CALLS_OUT.items():
        os.environ.setdefault(name, value)


@contextlib.contextmanager
def variables(defaults: Mapping[str, str], force: bool = False) -> Iterator[None]:
    """Set those environment variables that are not set, or with `force` all of them."""
    before = {name: os.environ.get(name) for name in defaults if force or name not in os.environ}
    os.environ.update({name: defaults[name] for name in before})
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def catching(*signals: signal.Signals) -> Iterator[list[int]]:
    """Note the first of these signals in the list, so that work can stop at a good moment.

    A second Ctrl-C interrupts as usual. Outside the main thread no signal is caught.
    """
    caught: list[int] = []

    def note(number: int, frame: object) -> None:
        if caught and number == signal.SIGINT:
            raise KeyboardInterrupt
        caught.append(number)

    in_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in signals if in_main}
    try:
        yield caught
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
