"""The updates that are not logged yet. One that fails is retried, with exponential backoff."""

import collections
import threading
import time

from flowgp.tracking.messages import Update

MAX_BACKOFF, SHORT_BACKOFF = 20.0, 1.0
"""The longest wait in seconds between retries: usually, and after `retry_soon`."""


class Backlog:
    """A queue of the latest update of each run, oldest first. No two writers get the same run."""

    def __init__(self) -> None:
        self._updates: collections.OrderedDict[int, Update] = collections.OrderedDict()
        self._busy: set[int] = set()
        self._failures, self._failed_at, self._max_backoff = 0, 0.0, MAX_BACKOFF
        self._closed = False
        self._changed = threading.Condition()

    def __len__(self) -> int:
        with self._changed:
            return len(self._updates) + sum(trial not in self._updates for trial in self._busy)

    def __contains__(self, trial: int) -> bool:
        with self._changed:
            return trial in self._updates or trial in self._busy

    def put(self, update: Update) -> None:
        with self._changed:
            self._updates[update.trial] = update
            if update.trial < 0:  # the store and the parent run go first
                self._updates.move_to_end(update.trial, last=False)
            self._changed.notify()

    def take(self) -> Update | None:
        """Wait for an update, which must then be released. Returns None once it is closed."""
        with self._changed:
            while not self._closed and (wait := self._seconds_to_wait()) != 0:
                self._changed.wait(wait)
            if self._closed:
                return None
            trial = next(trial for trial in self._updates if trial not in self._busy)
            self._busy.add(trial)
            return self._updates.pop(trial)

    def release(self, update: Update, failed: bool) -> None:
        with self._changed:
            self._busy.remove(update.trial)
            self._failures = self._failures + 1 if failed else 0
            if failed:
                self._failed_at = time.monotonic()
                self._updates.setdefault(update.trial, update)
            self._changed.notify_all()

    def retry_soon(self) -> None:
        with self._changed:
            self._max_backoff = SHORT_BACKOFF
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _seconds_to_wait(self) -> float | None:
        """Seconds until an update can be taken, or None to wait until the queue changes."""
        # Trials wait for the parent run, which each of them would otherwise try to create.
        parent_busy = any(trial < 0 for trial in self._busy)
        if parent_busy or all(trial in self._busy for trial in self._updates):
            return None
        if not self._failures:
            return 0
        backoff = min(0.02 * 2 ** min(self._failures, 20), self._max_backoff)
        return None if self._busy else max(0, self._failed_at + backoff - time.monotonic())
