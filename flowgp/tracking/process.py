"""The MLflow logger's process: it logs the tasks on its standard input until that closes.

A task that fails is retried with exponential backoff, so an outage costs nothing but time. When the
driver ends, even by SIGKILL, the input closes and the runs that are still open are marked KILLED.
"""

import collections
import contextlib
import functools
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from flowgp.config.passwords import redact
from flowgp.environment import gc_paused
from flowgp.tracking import store
from flowgp.tracking.messages import Failed, Logged, RetrySoon, Setup, Task

if TYPE_CHECKING:
    from flowgp.tracking.logger import MLflowLogger

WRITERS = 8
"""Threads that write to a server at once. SQLite takes one."""
MAX_BACKOFF, SHORT_BACKOFF = 20.0, 1.0
"""The longest wait in seconds between retries: usually, and after `RetrySoon`."""
_TIMEOUTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # a repeated request could create a second run
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "PGCONNECT_TIMEOUT": "15",
}


class Backlog:
    """A queue of the latest task of each run, oldest first. No two writers get the same run."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.max_backoff = setup, MAX_BACKOFF
        self._tasks: collections.OrderedDict[int, Task] = collections.OrderedDict()
        self._busy: set[int] = set()
        self._failures, self._failed_at, self._closed = 0, 0.0, False
        self._changed = threading.Condition()

    def put(self, message: Setup | Task | RetrySoon) -> None:
        with self._changed:
            match message:
                case Setup():
                    self.setup = message
                case RetrySoon():
                    self.max_backoff = SHORT_BACKOFF
                case Task(_, update):
                    self._tasks[update.trial] = message
                    if update.trial < 0:  # the store and the parent run go first
                        self._tasks.move_to_end(update.trial, last=False)
            self._changed.notify()

    def take(self) -> Task:
        with self._changed:
            while (wait := self._seconds_to_wait()) != 0:
                self._changed.wait(wait)
            trial = next(trial for trial in self._tasks if trial not in self._busy)
            self._busy.add(trial)
            self._changed.notify()
            return self._tasks.pop(trial)

    def release(self, task: Task, failed: bool) -> None:
        with self._changed:
            self._busy.remove(task.update.trial)
            self._failures = self._failures + 1 if failed else 0
            if failed:
                self._failed_at = time.monotonic()
                self._tasks.setdefault(task.update.trial, task)
            self._changed.notify_all() if self._closed else self._changed.notify()

    def close(self, seconds: float) -> None:
        """Hand out no more tasks, and wait a while for those that are under way."""
        with self._changed:
            self._closed = True
            self._changed.wait_for(lambda: not self._busy, seconds)

    def _seconds_to_wait(self) -> float | None:
        """Seconds until a task can be taken, or None to wait until the queue changes."""
        # Trials wait for the parent run, which each of them would otherwise try to create.
        parent_busy = any(trial < 0 for trial in self._busy)
        if self._closed or parent_busy or all(trial in self._busy for trial in self._tasks):
            return None
        if not self._failures:
            return 0
        backoff = min(0.02 * 2 ** min(self._failures, 20), self.max_backoff)
        return None if self._busy else max(0, self._failed_at + backoff - time.monotonic())


def serve() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    replies, lock = os.fdopen(os.dup(1), "wb"), threading.Lock()
    os.dup2(2, 1)
    os.environ.update(_TIMEOUTS | os.environ)

    def reply(message: Logged | Failed) -> None:
        with lock, contextlib.suppress(OSError):
            replies.write(pickle.dumps(message))
            replies.flush()

    with contextlib.suppress(Exception):  # the first task tries again, and reports it
        _logger()
    backlog = Backlog(pickle.load(sys.stdin.buffer))
    for _ in range(1 if store.sqlite_path(backlog.setup.uri) else WRITERS):
        threading.Thread(target=_write, args=(backlog, reply), daemon=True).start()
    with contextlib.suppress(EOFError, pickle.UnpicklingError):  # cut short by the driver's death
        while True:
            backlog.put(pickle.load(sys.stdin.buffer))
    signal.alarm(60)  # a store that hangs must not keep this process, and its lock, for ever
    backlog.close(seconds=20)
    with contextlib.suppress(Exception):
        _logger().abandon()
    os._exit(0)  # unloading MLflow takes as long as logging a run


def _write(backlog: Backlog, reply: Callable[[Logged | Failed], None]) -> None:
    while True:
        task = backlog.take()
        answer: Logged | Failed
        try:
            run_id = _logger().log(backlog.setup, task.update)
            answer = Logged(task.update.trial, task.serial, run_id, _logger().route)
        except Exception as error:
            reason = redact(" ".join(str(error).split()) or repr(error), backlog.setup.uri)
            answer = Failed(reason if len(reason) < 400 else f"{reason[:200]}…{reason[-200:]}")
        reply(answer)
        backlog.release(task, failed=isinstance(answer, Failed))


@functools.cache
def _logger() -> "MLflowLogger":
    with gc_paused():
        from flowgp.tracking.logger import MLflowLogger
    return MLflowLogger()


if __name__ == "__main__":
    serve()
