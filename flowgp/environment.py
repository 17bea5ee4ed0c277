"""Context managers for process-wide state (variables, seeds, signals), and telemetry switches."""

import contextlib
import faulthandler
import os
import random
import signal
import sys
import threading
from collections.abc import Iterator, Mapping

NO_CALLS_OUT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}
"""The environment variables that turn off Ray's and MLflow's telemetry."""
USER_HOME = "FLOWGP_USER_HOME"
"""The variable that holds the user's real `HOME` while Ray's processes have a private one."""


class TimedOut(BaseException):
    """Raised by `time_limit`. It is not an `Exception`, so that no plugin can swallow it."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


def switch_off_calls_out() -> None:
    """Turn off telemetry, before Ray or MLflow is imported. The user's own variables win."""
    for name, value in NO_CALLS_OUT.items():
        os.environ.setdefault(name, value)


@contextlib.contextmanager
def variables(defaults: Mapping[str, str], force: bool = False) -> Iterator[None]:
    """Within the block, set the environment variables that are unset, or with `force` all."""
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
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch, and restore them afterwards."""
    import numpy as np

    states = random.getstate(), np.random.get_state()
    torch = sys.modules.get("torch")
    with torch.random.fork_rng(devices=[]) if torch else contextlib.nullcontext():
        random.seed(seed)
        np.random.seed(seed)
        if torch:
            torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


@contextlib.contextmanager
def quick_thread_switches() -> Iterator[None]:
    """Within the block, a thread that computes holds up another for 0.2 ms at a time, and not 5."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(2e-4)
    try:
        yield
    finally:
        sys.setswitchinterval(before)


@contextlib.contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Raise `TimedOut` in the block after `seconds`.

    Code that hangs in C never sees that, so 5 s later the process prints its stack and exits.
    """
    if seconds is None:
        yield
        return

    def expire(number: int, frame: object) -> None:
        raise TimedOut(seconds)

    before = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    faulthandler.dump_traceback_later(seconds + 5, file=2, exit=True)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@contextlib.contextmanager
def catching(*signals: signal.Signals) -> Iterator[list[int]]:
    """Catch these signals and append them to the yielded list, so that work can stop cleanly.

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
