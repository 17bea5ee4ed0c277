"""The driver's client of the MLflow logger's process. Sending an update never blocks."""

import contextlib
import dataclasses
import itertools
import os
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Self

from flowgp.config.passwords import redact
from flowgp.config.tracking import Tracking
from flowgp.environment import switch_off_calls_out
from flowgp.errors import NotStarted
from flowgp.tracking import spawn, store
from flowgp.tracking.messages import STORE, Connect, Failed, Logged, RetrySoon, Setup, Task, Update

MAX_RESTARTS = 4
"""How often in a row the process is restarted, when it dies without logging anything."""
EXIT_TIMEOUT = 5.0
"""Seconds that the driver waits for the process to close its runs before it exits itself."""


class Tracker:
    """Passes updates to an `MLflowLogger` in another process, or nowhere if tracking is off.

    A process that dies is replaced, and its successor gets all that has not been logged.
    """

    def __init__(self, settings: Tracking) -> None:
        self.enabled = settings.enabled
        self.uri = store.resolve(settings.uri) if settings.enabled else ""
        self.run_ids: dict[int, str] = {}
        self.link: str | None = None
        """The URL of the sweep's ranked trials, if it has ended and the store is a server."""
        self._setup = Setup(self.uri, settings.experiment, settings.log_model)
        self._pending: dict[int, Task] = {}
        self._serials = itertools.count()
        self._outbox: queue.SimpleQueue[Setup | Task | RetrySoon | None] = queue.SimpleQueue()
        self._new_runs: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._changed = threading.Condition()
        self._error: str | None = None
        self._failed_at = self._logged_at = 0.0
        self._closing = self._retry_soon = self._warned = False
        self._supervisor = threading.Thread(target=self._supervise, daemon=True)
        if self.enabled:
            switch_off_calls_out()
            self._cwd, self._environment = Path.cwd(), dict(os.environ)  # starting Ray changes both
            self.send(Connect())
            self._supervisor.start()
        else:
            spawn.discard_prestarted()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closing = True
            self._outbox.put(None)
        if self.enabled:
            self._supervisor.join(EXIT_TIMEOUT)

    @property
    def is_open(self) -> bool:
        return self.enabled and self._setup.root is not None

    @property
    def backlog(self) -> int:
        """The number of runs with an update that is not logged yet."""
        return len(self._pending)

    def wait_until_connected(self, should_stop: Callable[[], bool] = lambda: False) -> None:
        """Wait until the store has proved usable, or `should_stop()`. Raises if it is unusable."""
        if error := self._wait(lambda: STORE not in self._pending or should_stop(), patience=1):
            raise NotStarted(
                f"Cannot use the tracking store {redact(self.uri)}: {error}\n"
                "Set tracking.uri to one that works, or tracking.enabled=false."
            )

    def open(self, root: Path, resumed: bool) -> None:
        """Tell the logger which output folder to mirror."""
        with self._changed:
            self._setup = dataclasses.replace(self._setup, root=root, resumed=resumed)
            self._outbox.put(self._setup)

    def send(self, update: Update) -> None:
        if self.enabled:
            with self._changed:
                task = self._pending[update.trial] = Task(next(self._serials), update)
                self._outbox.put(task)

    def new_runs(self) -> Iterator[int]:
        """The trials whose entry in `run_ids` is new since the last call."""
        while not self._new_runs.empty():
            yield self._new_runs.get()

    def wait(self, should_stop: Callable[[], bool], trial: int | None = None) -> str | None:
        """Wait until every update is logged, or one trial's, or until `should_stop()`.

        Returns the last error if the store has refused everything for ten seconds.
        """
        with self._changed:
            self._retry_soon = True
            self._outbox.put(RetrySoon())
        pending = (
            (lambda: bool(self._pending)) if trial is None else (lambda: trial in self._pending)
        )
        return self._wait(lambda: not pending() or should_stop(), patience=10)

    def _wait(self, done: Callable[[], bool], patience: float) -> str | None:
        began = time.monotonic()
        while not done():
            with self._changed:
                stuck = self._failed_at >= max(began, self._logged_at) + patience
                if stuck or not self._supervisor.is_alive():
                    return self._error
                self._changed.wait(0.1)
        return None

    def _supervise(self) -> None:
        """Run the logger's process, and restart it with the pending tasks whenever it dies."""
        deaths = 0
        while deaths <= MAX_RESTARTS:
            began = time.monotonic()
            with self._changed:
                if self._closing:
                    return
                self._outbox.put(None)
                outbox = self._outbox = queue.SimpleQueue()
                outbox.put(self._setup)
                for task in self._pending.values():
                    outbox.put(task)
                if self._retry_soon:
                    outbox.put(RetrySoon())
            code = self._run(outbox)
            deaths = 1 if self._logged_at > began else deaths + 1
            self._error = f"the process that logs to MLflow ended with code {code}"
            with self._changed:
                self._setup = dataclasses.replace(self._setup, resumed=True)
                self._pending = {STORE: Task(next(self._serials), Connect())} | self._pending

    def _run(self, outbox: queue.SimpleQueue) -> int:
        """Run one process until it exits, and return its exit code."""
        process = spawn.start(self._cwd, self._environment)
        threading.Thread(target=_feed, args=(outbox, process.stdin), daemon=True).start()
        assert process.stdout
        with process.stdout, contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._handle_reply(pickle.load(process.stdout))
        return process.wait()

    def _handle_reply(self, reply: Logged | Failed) -> None:
        with self._changed:
            if isinstance(reply, Failed):
                if not (self._warned or self._retry_soon or STORE in self._pending):
                    self._warned = True
                    note = f"Note: MLflow cannot be written to ({reply.reason}). The work goes on."
                    print(note, file=sys.stderr)
                self._error, self._failed_at = reply.reason, time.monotonic()
                return
            self._logged_at = time.monotonic()
            if reply.run_id and reply.run_id != self.run_ids.get(reply.trial):
                self.run_ids[reply.trial] = reply.run_id
                self._new_runs.put(reply.trial)
            if reply.route:
                self.link = store.server_link(self.uri, reply.route)
            if (task := self._pending.get(reply.trial)) and task.serial == reply.serial:
                del self._pending[reply.trial]
            if reply.trial < 0 or not self._pending:
                self._changed.notify_all()


def _feed(outbox: queue.SimpleQueue, pipe: IO[bytes]) -> None:
    """Write the outbox to the pipe. It runs in a thread, so a stalled process blocks no driver."""
    with contextlib.suppress(OSError), pipe:
        while (message := outbox.get()) is not None:
            pipe.write(pickle.dumps(message))
            if outbox.empty():
                pipe.flush()
