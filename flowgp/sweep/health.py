"""The retry policy: whether a failure is the trial's fault, or its worker's, GPU's or node's.

A failure that may be the machine's earns the trial a *second try* at another location. If it fails
there too, the error is its own. If it finishes, the first location is to blame: it is *excluded*
from the sweep, and the trials that failed there are run again.

A worker that is lost with several trials shows nothing about any of them. Its location is then *on
probation*: it gets trials one at a time, whose failures do tell, until one finishes.
"""

import collections
import re
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from flowgp.runs.payload import Cause
from flowgp.sweep.messages import Location

STREAK, LONGEST_STREAK = 3, 100
"""So many failures in a row are suspect. Each time that an error proves to be a trial's own, it
takes twice as many of that error, so that a grid with many bad trials is not run twice."""
WORKERS_TO_BLAME: dict[Cause, int] = {"error": 2, "timeout": 2, "lost": 3}
"""How many workers must fail at one location before the location itself is blamed."""
SPOILS_WORKER: tuple[Cause, ...] = ("device", "lost")
"""After these failures a process is not trusted with any trial, not even those it has begun."""
PAUSE = 60.0
"""Seconds that a location gets no trials after a streak, while its trials are tried elsewhere."""
SECOND_TRY_WAIT = 120.0
"""Seconds that a second try waits for a worker to start somewhere else."""


@dataclass(eq=False)
class Failure:
    """One failed attempt at a trial."""

    trial: int
    worker: int
    location: Location
    cause: Cause
    error: str
    when: float = field(default_factory=lambda: time.monotonic())


class Verdict(NamedTuple):
    """What to do after a failure."""

    rerun: list[int]
    """The trials to run again. These may include ones that are recorded as failed."""
    retire: bool = False
    """Whether the worker is to be replaced."""


@dataclass
class _Streak:
    """The failures of a worker or a location since it last finished a trial."""

    failures: list[Failure] = field(default_factory=list)
    unexamined: list[Failure] = field(default_factory=list)
    finished_elsewhere: int = 0


class _Suitability(NamedTuple):
    """How well a location suits a second try. Tuples compare, so the first field counts most."""

    no_error_there: bool
    untried: bool
    may_work: bool
    last_trial_finished: bool


class Health:
    """Keeps the history of failures, and decides on second tries and exclusions."""

    def __init__(self, retries: int) -> None:
        self.retries = retries
        self.excluded: dict[Location, str] = {}
        """The locations that get no more trials, with the reasons."""
        self.second_tries: set[int] = set()
        """The trials that are waiting for a second try, or running it."""
        self.on_probation: set[Location] = set()
        self._history: dict[int, list[Failure]] = collections.defaultdict(list)
        self._streaks: dict[int | Location, _Streak] = collections.defaultdict(_Streak)
        self._thresholds: dict[str, int] = {}
        self._proven: set[Location] = set()
        """The locations that have finished a trial. At any other, one failure is suspect."""
        self._false_alarms = collections.Counter[Location]()
        """For each location, how many of its failures have recurred at a proven location."""

    def is_excluded(self, location: Location) -> bool:
        return any(
            bad.node == location.node and (not bad.gpus or set(bad.gpus) & set(location.gpus))
            for bad in self.excluded
        )

    def failing(self) -> set[Location]:
        """The locations whose latest trial has failed."""
        return {key for key in self._streaks if isinstance(key, Location)}

    def is_paused(self, location: Location) -> bool:
        """Whether the location gets no trials until its failed ones have had their second tries."""
        there = [
            f for trial in self.second_tries for f in self._history[trial] if f.location == location
        ]
        streak = self._streaks[location].failures if there and location in self._streaks else []
        fresh = len(streak) >= STREAK and time.monotonic() < streak[-1].when + PAUSE
        return fresh or any(failure.cause == "device" for failure in there)

    def may_take(
        self,
        trial: int,
        location: Location,
        occupied: Collection[Location],
        locations: int,
        freed: float,
    ) -> bool:
        """Whether `location` is as good for the trial's second try as any that can be had.

        The cluster has `locations` in all, and those in `occupied` have a worker. Until the time
        `freed`, trials with other resource requests were holding the rest.
        """
        failures = self._own_failures(trial)
        tried = {failure.location for failure in failures}
        raised = {failure.location for failure in failures if failure.cause != "lost"}

        def suitability(p: Location) -> _Suitability:
            clean = p not in self._streaks
            return _Suitability(p not in raised, p not in tried, clean or p in self._proven, clean)

        if (own := suitability(location)) < max(map(suitability, occupied)):
            return False
        waited = time.monotonic() > max(self._history[trial][-1].when, freed) + SECOND_TRY_WAIT
        return (own.untried and own.may_work) or waited or locations <= len(occupied)

    def has_timed_out(self, trial: int) -> bool:
        return any(failure.cause == "timeout" for failure in self._history.get(trial, []))

    def losses(self, trial: int) -> int:
        """How often the trial has lost its worker, at locations that are not excluded."""
        return sum(failure.cause == "lost" for failure in self._own_failures(trial))

    def failed(self, failure: Failure, alone: bool, at_once: bool = False) -> Verdict:
        """Record a failure, and decide which trials to run again.

        `alone` says that the cluster has no other location for this trial. If it has one, `at_once`
        asks for a second try whatever the failure looks like.
        """
        trial, retire = failure.trial, failure.cause in SPOILS_WORKER
        self.second_tries.discard(trial)
        if self.is_excluded(failure.location):
            return Verdict([trial], retire)
        earlier = [other for other in self._own_failures(trial) if other.cause != "lost"]
        self._history[trial].append(failure)
        for key in (failure.worker, failure.location):
            self._streaks[key].failures.append(failure)
        if failure.cause == "lost":
            left = self.retries - self.losses(trial)
            if left == 0 or (left > 0 and earlier):  # this try must not go the same way
                self.second_tries.add(trial)
            return Verdict([trial] * (left >= 0), retire)
        if not earlier:
            return self._select_second_tries(failure, alone, at_once)
        kind = error_signature(failure.error)  # a second failure: the error is the trial's own
        self._thresholds[kind] = min(2 * self._thresholds.get(kind, STREAK), LONGEST_STREAK)
        if failure.location in self._proven:
            self._false_alarms.update(other.location for other in earlier)
        return Verdict([], retire)

    def _select_second_tries(self, failure: Failure, alone: bool, at_once: bool) -> Verdict:
        """Decide which trials get a second try, after one has failed for the first time."""
        location = failure.location
        threshold = self._thresholds.get(error_signature(failure.error), STREAK)
        of_worker = self._streaks[failure.worker].unexamined
        of_location = self._streaks[location].unexamined
        of_worker.append(failure)
        of_location.append(failure)
        bad_worker = len(of_worker) >= threshold and failure.cause != "timeout"
        at_once = at_once or (failure.cause == "error" and self._is_untested(location, threshold))
        suspects = []
        if bad_worker or (len(of_location) >= threshold and not alone):
            streak = of_worker if bad_worker else of_location
            suspects = streak[-STREAK:]
            streak.clear()
        elif failure.cause == "device" or (at_once and not alone):
            suspects = [failure]
        latest = (f.trial for f in suspects if self._history.get(f.trial, [])[-1:] == [f])
        rerun = [trial for trial in latest if trial not in self.second_tries]
        self.second_tries.update(rerun)
        return Verdict(rerun, retire=bad_worker or failure.cause in SPOILS_WORKER)

    def finished(self, trial: int, worker: int, location: Location) -> list[int]:
        """Record a success, and exclude what it shows to be faulty. Returns the trials to rerun."""
        self._streaks.pop(worker, None)
        self._streaks.pop(location, None)
        self._proven.add(location)
        self.on_probation.discard(location)
        self.second_tries.discard(trial)
        rerun = []
        for failure in self._history.pop(trial, []):
            rerun += self._excuse(self._streaks.pop(failure.worker, _Streak()).failures)
            if (
                failure.location != location
                and not self.is_excluded(failure.location)
                and self._is_to_blame(failure)
            ):
                reason = f"trial {trial} failed there and finished elsewhere: {failure.error}"
                rerun += self.exclude(failure.location, reason)
        return rerun

    def exclude(self, location: Location, reason: str) -> list[int]:
        """Give the location no more trials. Returns the trials to run again."""
        self.excluded[location] = reason
        covered = [each for each in self.failing() if self.is_excluded(each)]
        return self._excuse([f for each in covered for f in self._streaks.pop(each).failures])

    def _is_untested(self, location: Location, threshold: int) -> bool:
        """Whether nothing yet shows that the location works, and a second try could tell."""
        informative = bool(self._proven) or threshold == STREAK  # not if the error is everywhere
        return (
            informative and location not in self._proven and self._false_alarms[location] < STREAK
        )

    def _is_to_blame(self, failure: Failure) -> bool:
        """Whether this failure, which was not its trial's, is enough to blame its location."""
        if failure.cause == "device":
            return True
        if not (streak := self._streaks.get(failure.location)) or failure not in streak.failures:
            return False  # the location has finished a trial since
        self._false_alarms.pop(failure.location, None)
        streak.finished_elsewhere += 1
        workers = {each.worker for each in streak.failures}
        return (
            len(workers) >= WORKERS_TO_BLAME[failure.cause]
            or streak.finished_elsewhere > 2 * STREAK
        )

    def _own_failures(self, trial: int) -> list[Failure]:
        """The failures that may still be the trial's own."""
        return [f for f in self._history.get(trial, []) if not self.is_excluded(f.location)]

    def _excuse(self, failures: list[Failure]) -> list[int]:
        """Forget failures that were not their trials' fault, and return those trials."""
        excused = []
        for failure in failures:
            if failure in (history := self._history.get(failure.trial, [])):
                if failure.trial in self.second_tries:  # its second try is still to tell
                    continue
                history.remove(failure)
                excused.append(failure.trial)
        return excused


def error_signature(message: str) -> str:
    """The message without its numbers and identifiers, so that like errors compare equal."""
    return re.sub(r"-?[\w.,]*\d[\w.,+-]*", "#", message)
