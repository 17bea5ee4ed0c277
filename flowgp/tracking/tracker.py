"""The driver's handle on the process that writes to MLflow. Only `connected` and `wait` block."""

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
from flowgp.config.run import Tracking
from flowgp.environment import switch_off_calls_out
from flowgp.errors import NotStarted
from flowgp.tracking import spawn, store
from flowgp.tracking.messages import STORE, Connect, Failed, Hurry, Logged, Setup, Task, Update

RESTARTS = 4
"""How often in a row the process is started again, when it dies without logging anything."""
PARTING = 5.0
"""Seconds to wait for the process to close its runs. It then goes on alone."""


class Tracker:
    """Passes updates to an `MLflowLogger` in another process, or nowhere if tracking is off.

    A process that dies is replaced, and its successor gets all that has not been logged.
    """

    def __init__(self, settings: Tracking) -> None:
        self.enabled = settings.enabled
        self.uri = store.resolve(settings.uri) if settings.enabled else ""
        self.run_ids: dict[int, str] = {}
        self.link: str | None = None
        """To the sweep's ranked trials, if it has ended and the store is a server."""
        self._setup = Setup(self.uri, settings.experiment, settings.log_model)
        self._owed: dict[int, Task] = {}
        self._serials = itertools.count()
        self._outbox: queue.SimpleQueue[Setup | Task | Hurry | None] = queue.SimpleQueue()
        self._new_runs: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._changed = threading.Condition()
        self._error: str | None = None
        self._failed_at = self._logged_at = 0.0
        self._closing = self._hurried = self._told = False
        self._keeper = threading.Thread(target=self._keep_running, daemon=True)
        if self.enabled:
            switch_off_calls_out()
            self._cwd, self._environment = Path.cwd(), dict(os.environ)  # starting Ray changes both
            self.send(Connect())
            self._keeper.start()
        else:
            spawn.dismiss()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._closing = True
            self._outbox.put(None)
        if self.enabled:
            self._keeper.join(PARTING)

    @property
    def is_open(self) -> bool:
        return self.enabled and self._setup.root is not None

    @property
    def backlog(self) -> int:
        return len(self._owed)

    def connected(self, enough: Callable[[], bool] = lambda: False) -> None:
        """Wait until the store has proved usable, or `enough` says so. Raises if it is not."""
        if error := self._wait(lambda: STORE not in self._owed or enough(), patience=1):
            raise NotStarted(
                f"Cannot use the tracking store {redact(self.uri)}: {error}\n"
                "Set tracking.uri to one that works, or tracking.enabled=false."
            )

    def open(self, root: Path, resumed: bool) -> None:
        with self._changed:
            self._setup = dataclasses.replace(self._setup, root=root, resumed=resumed)
            self._outbox.put(self._setup)

    def send(self, update: Update) -> None:
        if self.enabled:
            with self._changed:
                task = self._owed[update.trial] = Task(next(self._serials), update)
                self._outbox.put(task)

    def new_runs(self) -> Iterator[int]:
        """The trials whose entry in `run_ids` is new since the last call."""
        while not self._new_runs.empty():
            yield self._new_runs.get()

    def wait(
        self, enough: Callable[[], bool], trial: int | None = None, patience: float = 10
    ) -> str | None:
        """Wait until all is logged, or one trial is, or `enough`, which is asked often, says so.

        Returns the reason if the store has taken nothing for `patience` seconds.
        """
        with self._changed:
            self._hurried = True
            self._outbox.put(Hurry())
        owed = (lambda: bool(self._owed)) if trial is None else (lambda: trial in self._owed)
        return self._wait(lambda: not owed() or enough(), patience)

    def _wait(self, over: Callable[[], bool], patience: float) -> str | None:
        began = time.monotonic()
        while not over():
            with self._changed:
                stuck = self._failed_at >= max(began, self._logged_at) + patience
                if stuck or not self._keeper.is_alive():
                    return self._error
                self._changed.wait(0.1)
        return None

    def _keep_running(self) -> None:
        deaths = 0
        while deaths <= RESTARTS:
            began = time.monotonic()
            with self._changed:
                if self._closing:
                    return
                self._outbox.put(None)
                outbox = self._outbox = queue.SimpleQueue()
                outbox.put(self._setup)
                for task in self._owed.values():
                    outbox.put(task)
                if self._hurried:
                    outbox.put(Hurry())
            code = self._run(outbox)
            deaths = 1 if self._logged_at > began else deaths + 1
            self._error = f"the process that logs to MLflow ended with code {code}"
            with self._changed:
                self._setup = dataclasses.replace(self._setup, resumed=True)
                self._owed = {STORE: Task(next(self._serials), Connect())} | self._owed

    def _run(self, outbox: queue.SimpleQueue) -> int:
        """Run one process to its end."""
        process = spawn.logger(self._cwd, self._environment)
        threading.Thread(target=_feed, args=(outbox, process.stdin), daemon=True).start()
        assert process.stdout
        with process.stdout, contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._hear(pickle.load(process.stdout))
        return process.wait()

    def _hear(self, reply: Logged | Failed) -> None:
        with self._changed:
            if isinstance(reply, Failed):
                if not (self._told or self._hurried or STORE in self._owed):
                    self._told = True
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
            if (task := self._owed.get(reply.trial)) and task.serial == reply.serial:
                del self._owed[reply.trial]
            if reply.trial < 0 or not self._owed:
                self._changed.notify_all()


def _feed(outbox: queue.SimpleQueue, pipe: IO[bytes]) -> None:
    """In a thread of its own, so that a process that has stalled cannot block the driver."""
    with contextlib.suppress(OSError), pipe:
        while (message := outbox.get()) is not None:
            pipe.write(pickle.dumps(message))
            if outbox.empty():
                pipe.flush()
