"""Whose fault a failure is: the trial's own, or that of the worker, GPU or node that ran it.

A failure that looks like the machine's earns the trial a second try elsewhere. If it fails there
too, the error is its own. If it finishes, the first place is to blame, and the trials that failed
there are run again.
"""

import collections
import re
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from flowgp.runs.outcome import Cause
from flowgp.sweep.messages import Place

STREAK, LONGEST_STREAK = 3, 100
"""So many failures in a row are suspect. Each time that an error proves to be a trial's own, it
takes twice as many of that error, so that a grid with many bad trials is not run twice."""
WITNESSES: dict[Cause, int] = {"device": 1, "error": 2, "timeout": 2, "lost": 3}
"""How many workers must have failed in one place before the place is blamed, and not just they."""
PAUSE = 60.0
"""Seconds that a place rests after a streak, while its trials are tried elsewhere."""
PATIENCE = 120.0
"""Seconds that a second try waits for a worker to start somewhere else."""


@dataclass(eq=False)
class Failure:
    trial: int
    worker: int
    place: Place
    cause: Cause
    error: str
    when: float = field(default_factory=time.monotonic)


class Verdict(NamedTuple):
    again: list[int]
    """The trials to run again. These may include ones that were written down as failed."""
    retire: bool = False
    """Whether the worker is to be replaced."""


@dataclass
class _Streak:
    """The failures of a worker or a place since it last finished a trial."""

    failures: list[Failure] = field(default_factory=list)
    unexamined: list[Failure] = field(default_factory=list)


class Health:
    def __init__(self, retries: int) -> None:
        self.retries = retries
        self.barred: dict[Place, str] = {}
        """The places that get no more trials, with the reasons."""
        self.second_tries: set[int] = set()
        """The trials that are waiting for one, or running it."""
        self._history: dict[int, list[Failure]] = collections.defaultdict(list)
        self._streaks: dict[int | Place, _Streak] = collections.defaultdict(_Streak)
        self._thresholds: dict[str, int] = {}
        self._proven: set[Place] = set()

    def bars(self, place: Place) -> bool:
        return any(
            bad.node == place.node and (not bad.gpus or set(bad.gpus) & set(place.gpus))
            for bad in self.barred
        )

    def is_failing(self, place: Place) -> bool:
        return place in self._streaks

    def doubts(self, place: Place) -> bool:
        """Whether the place should rest until its trials have had their second tries."""
        there = [f for trial in self.second_tries for f in self._history[trial] if f.place == place]
        streak = self._streaks[place].failures if there and place in self._streaks else []
        fresh = len(streak) >= STREAK and time.monotonic() < streak[-1].when + PAUSE
        return fresh or any(failure.cause == "device" for failure in there)

    def suits(self, trial: int, place: Place, manned: Collection[Place], places: int) -> bool:
        """Whether `place` is as good for a second try as any that can be had.

        `manned` are the places that have a worker, of the `places` that the cluster has.
        """
        tried = {failure.place for failure in self._against(trial)}

        def merit(candidate: Place) -> int:
            return 0 if candidate in tried else 1 if self.is_failing(candidate) else 2

        if merit(place) < max(map(merit, manned)):
            return False
        waited = time.monotonic() > self._history[trial][-1].when + PATIENCE
        return merit(place) == 2 or waited or places <= len({*manned, *tried})

    def losses(self, trial: int) -> int:
        return sum(failure.cause == "lost" for failure in self._against(trial))

    def failed(self, failure: Failure, alone: bool) -> Verdict:
        """`alone` says that the cluster has no other place for this trial."""
        trial, retire = failure.trial, failure.cause != "error"
        if self.bars(failure.place):
            return Verdict([trial], retire)
        examined = any(earlier.cause != "lost" for earlier in self._against(trial))
        self._history[trial].append(failure)
        streaks = self._streaks[failure.worker], self._streaks[failure.place]
        for streak in streaks:
            streak.failures.append(failure)
        self.second_tries.discard(trial)

        if failure.cause == "lost":
            left = self.retries - self.losses(trial)
            if left == 0 or (left > 0 and examined):  # the last try must not go the same way
                self.second_tries.add(trial)
            return Verdict([trial] * (left >= 0), retire)
        kind = kind_of(failure.error)
        threshold = self._thresholds.get(kind, STREAK)
        if examined:  # the error has followed the trial
            self._thresholds[kind] = min(2 * threshold, LONGEST_STREAK)
            return Verdict([], retire)

        for streak in streaks:
            streak.unexamined.append(failure)
        of_worker, of_place = (len(streak.unexamined) >= threshold for streak in streaks)
        untested = failure.place not in self._proven and kind not in self._thresholds
        if of_worker or (of_place and not alone):
            streak = streaks[0 if of_worker else 1]
            suspects, streak.unexamined = streak.unexamined[-STREAK:], []
        else:
            at_once = failure.cause == "device" or (
                failure.cause == "error" and untested and not alone
            )
            suspects = [failure] * at_once
        fresh = (f.trial for f in suspects if self._history.get(f.trial, [])[-1:] == [f])
        again = [number for number in fresh if number not in self.second_tries]
        self.second_tries.update(again)
        return Verdict(again, retire or of_worker)

    def finished(self, trial: int, worker: int, place: Place) -> list[int]:
        """Note a success, and bar what it shows to be at fault. Returns the trials to run again."""
        self._streaks.pop(worker, None)
        self._streaks.pop(place, None)
        self._proven.add(place)
        self.second_tries.discard(trial)
        again = []
        for failure in self._history.pop(trial, []):
            again += self._void(self._streaks.pop(failure.worker, _Streak()).failures)
            streak = self._streaks.get(failure.place, _Streak()).failures
            witnesses = {f.worker for f in streak} if failure in streak else set()
            guilty = failure.cause == "device" or len(witnesses) >= WITNESSES[failure.cause]
            if guilty and failure.place != place and not self.bars(failure.place):
                reason = f"trial {trial} failed there and finished elsewhere: {failure.error}"
                again += self.bar(failure.place, reason)
        return again

    def bar(self, place: Place, reason: str) -> list[int]:
        """Give the place no more trials. Returns the trials to run again."""
        self.barred[place] = reason
        return self._void(self._streaks.pop(place, _Streak()).failures)

    def _against(self, trial: int) -> list[Failure]:
        """The failures that may still be the trial's own."""
        return [failure for failure in self._history.get(trial, []) if not self.bars(failure.place)]

    def _void(self, failures: list[Failure]) -> list[int]:
        """Strike out failures that were not their trials' fault, and return these trials."""
        voided = []
        for failure in failures:
            if failure in (history := self._history.get(failure.trial, [])):
                if failure.trial in self.second_tries:  # it is on its way, and may yet bear witness
                    continue
                history.remove(failure)
                voided.append(failure.trial)
        return voided


def kind_of(message: str) -> str:
    """The message without its numbers and identifiers."""
    return re.sub(r"-?[\w.,]*\d[\w.,+-]*", "#", message)
