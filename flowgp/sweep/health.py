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

from flowgp.runs.payload import Cause
from flowgp.sweep.messages import Place

STREAK, LONGEST_STREAK = 3, 100
"""So many failures in a row are suspect. Each time that an error proves to be a trial's own, it
takes twice as many of that error, so that a grid with many bad trials is not run twice."""
WORKERS_TO_BLAME: dict[Cause, int] = {"error": 2, "timeout": 2, "lost": 3}
"""How many workers must have failed in one place before the place is blamed, and not just they."""
PAUSE = 60.0
"""Seconds that a place rests after a streak, while its trials are tried elsewhere."""
SECOND_TRY_WAIT = 120.0
"""Seconds that a second try waits for a worker to start somewhere else."""


@dataclass(eq=False)
class Failure:
    trial: int
    worker: int
    place: Place
    cause: Cause
    error: str
    when: float = field(default_factory=lambda: time.monotonic())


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
    finished_elsewhere: int = 0


class _Merits(NamedTuple):
    """Of a place for a trial's second try, the most important first."""

    no_error_there: bool
    untried: bool
    may_work: bool
    last_trial_finished: bool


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
        """The places that have finished a trial. Until then, one failure is suspect."""
        self._false_alarms = collections.Counter[Place]()
        """How many of a place's failures have followed their trials to a place that works."""

    def bars(self, place: Place) -> bool:
        return any(
            bad.node == place.node and (not bad.gpus or set(bad.gpus) & set(place.gpus))
            for bad in self.barred
        )

    def failing(self) -> set[Place]:
        """The places whose latest trial has failed."""
        return {key for key in self._streaks if isinstance(key, Place)}

    def should_rest(self, place: Place) -> bool:
        """Whether the place should rest until its trials have had their second tries."""
        there = [f for trial in self.second_tries for f in self._history[trial] if f.place == place]
        streak = self._streaks[place].failures if there and place in self._streaks else []
        fresh = len(streak) >= STREAK and time.monotonic() < streak[-1].when + PAUSE
        return fresh or any(failure.cause == "device" for failure in there)

    def may_take(
        self, trial: int, place: Place, occupied: Collection[Place], places: int, freed: float
    ) -> bool:
        """Whether `place` is as good for a second try as any that can be had.

        `occupied` are the places that have a worker, of the `places` that the cluster has. Until
        the time `freed`, the others were taken by different trials of the sweep.
        """
        failures = self._counted(trial)
        tried = {failure.place for failure in failures}
        raised = {failure.place for failure in failures if failure.cause != "lost"}

        def merits(p: Place) -> _Merits:
            clean = p not in self._streaks
            return _Merits(p not in raised, p not in tried, clean or p in self._proven, clean)

        if (own := merits(place)) < max(map(merits, occupied)):
            return False
        waited = time.monotonic() > max(self._history[trial][-1].when, freed) + SECOND_TRY_WAIT
        return (own.untried and own.may_work) or waited or places <= len(occupied)

    def has_timed_out(self, trial: int) -> bool:
        return any(failure.cause == "timeout" for failure in self._history.get(trial, []))

    def losses(self, trial: int) -> int:
        return sum(failure.cause == "lost" for failure in self._counted(trial))

    def failed(self, failure: Failure, alone: bool, at_once: bool = False) -> Verdict:
        """`alone` says that the cluster has no other place for this trial.

        If it has, `at_once` asks for a second try whatever the failure looks like.
        """
        trial, retire = failure.trial, failure.cause != "error"
        self.second_tries.discard(trial)
        if self.bars(failure.place):
            return Verdict([trial], retire)
        earlier = [other for other in self._counted(trial) if other.cause != "lost"]
        self._history[trial].append(failure)
        for key in (failure.worker, failure.place):
            self._streaks[key].failures.append(failure)
        if failure.cause == "lost":
            left = self.retries - self.losses(trial)
            if left == 0 or (left > 0 and earlier):  # this try must not go the same way
                self.second_tries.add(trial)
            return Verdict([trial] * (left >= 0), retire)
        if not earlier:
            return self._examine(failure, alone, at_once)
        kind = kind_of(failure.error)  # it has followed the trial
        self._thresholds[kind] = min(2 * self._thresholds.get(kind, STREAK), LONGEST_STREAK)
        if failure.place in self._proven:
            self._false_alarms.update(other.place for other in earlier)
        return Verdict([], retire)

    def _examine(self, failure: Failure, alone: bool, at_once: bool) -> Verdict:
        """Decide which trials get a second try, after one has failed for the first time."""
        place, threshold = failure.place, self._thresholds.get(kind_of(failure.error), STREAK)
        of_worker, of_place = (self._streaks[key].unexamined for key in (failure.worker, place))
        of_worker.append(failure)
        of_place.append(failure)
        bad_worker = len(of_worker) >= threshold
        at_once = at_once or (failure.cause == "error" and self._is_untested(place, threshold))
        suspects = []
        if bad_worker or (len(of_place) >= threshold and not alone):
            streak = of_worker if bad_worker else of_place
            suspects = streak[-STREAK:]
            streak.clear()
        elif failure.cause == "device" or (at_once and not alone):
            suspects = [failure]
        latest = (f.trial for f in suspects if self._history.get(f.trial, [])[-1:] == [f])
        again = [trial for trial in latest if trial not in self.second_tries]
        self.second_tries.update(again)
        return Verdict(again, retire=bad_worker or failure.cause != "error")

    def finished(self, trial: int, worker: int, place: Place) -> list[int]:
        """Note a success, and bar what it shows to be at fault. Returns the trials to run again."""
        self._streaks.pop(worker, None)
        self._streaks.pop(place, None)
        self._proven.add(place)
        self.second_tries.discard(trial)
        again = []
        for failure in self._history.pop(trial, []):
            again += self._strike_out(self._streaks.pop(failure.worker, _Streak()).failures)
            if (
                failure.place != place
                and not self.bars(failure.place)
                and self._is_to_blame(failure)
            ):
                reason = f"trial {trial} failed there and finished elsewhere: {failure.error}"
                again += self.bar(failure.place, reason)
        return again

    def bar(self, place: Place, reason: str) -> list[int]:
        """Give the place no more trials. Returns the trials to run again."""
        self.barred[place] = reason
        covered = [each for each in self.failing() if self.bars(each)]
        return self._strike_out([f for each in covered for f in self._streaks.pop(each).failures])

    def _is_untested(self, place: Place, threshold: int) -> bool:
        """Whether nothing yet shows that the place works, and a second try could tell."""
        informative = bool(self._proven) or threshold == STREAK  # not if the error is everywhere
        return informative and place not in self._proven and self._false_alarms[place] < STREAK

    def _is_to_blame(self, failure: Failure) -> bool:
        """Whether this failure, which was not its trial's, is enough to blame its place."""
        if failure.cause == "device":
            return True
        if not (streak := self._streaks.get(failure.place)) or failure not in streak.failures:
            return False  # the place has finished a trial since
        self._false_alarms.pop(failure.place, None)
        streak.finished_elsewhere += 1
        workers = {each.worker for each in streak.failures}
        return (
            len(workers) >= WORKERS_TO_BLAME[failure.cause]
            or streak.finished_elsewhere > 2 * STREAK
        )

    def _counted(self, trial: int) -> list[Failure]:
        """The failures that may still be the trial's own."""
        return [failure for failure in self._history.get(trial, []) if not self.bars(failure.place)]

    def _strike_out(self, failures: list[Failure]) -> list[int]:
        """Strike out failures that were not their trials' fault, and return these trials."""
        struck = []
        for failure in failures:
            if failure in (history := self._history.get(failure.trial, [])):
                if failure.trial in self.second_tries:  # its second try is still to tell
                    continue
                history.remove(failure)
                struck.append(failure.trial)
        return struck


def kind_of(message: str) -> str:
    """The message without its numbers and identifiers."""
    return re.sub(r"-?[\w.,]*\d[\w.,+-]*", "#", message)
