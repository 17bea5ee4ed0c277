"""Whether a failure is the trial's fault, or its process's, GPU's or node's.

A new kind of failure earns its trial a *second try* elsewhere. If it fails there too, that kind of
error is the trials' own. If it finishes, the first location is to blame: it is *excluded* from the
sweep, unless it has finished a trial meanwhile.
"""

import collections
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from flowgp.data.messages import signature
from flowgp.errors import warn
from flowgp.runs.payload import Cause
from flowgp.sweep.resources import Node, ResourceRequest

MAX_CRASHES = 10
"""A node is excluded when this many workers in a row die there before they are ready."""


class Location(NamedTuple):
    """Where a worker runs: a node, or some of its GPUs."""

    node: str
    gpus: tuple[str, ...] = ()

    def is_within(self, others: Iterable["Location"]) -> bool:
        return any(
            other.node == self.node and (not other.gpus or set(other.gpus) & set(self.gpus))
            for other in others
        )


class Failure(NamedTuple):
    """One failed attempt at a trial."""

    trial: int
    location: Location
    cause: Cause
    error: str
    worker: object
    """Equal for the failures of one worker in one Tune trial."""


class Health:
    """Knows the cluster's nodes, and what has failed and finished where."""

    def __init__(self, list_nodes: Callable[[], dict[str, Node]]) -> None:
        self._list_nodes, self._known = list_nodes, dict[str, Node]()
        self.excluded: dict[Location, str] = {}
        """The locations that get no more trials, with the reasons."""
        self.failing: dict[Location, list[Failure]] = {}
        """The failures at each location since it last finished a trial."""
        self.failures: dict[int, list[Failure]] = collections.defaultdict(list)
        self.proven: set[Location] = set()
        """The locations that have finished a trial."""
        self._own_errors: set[str] = set()
        self._blamed: dict[Location, set[object]] = collections.defaultdict(set)
        """The workers at each location whose failures have proved not to be their trials'."""
        self._false_alarms = collections.Counter[Location]()
        self._crashes = collections.Counter[str]()
        self.refresh()

    def refresh(self) -> None:
        self.nodes = self._list_nodes()
        self._known |= self.nodes

    def offers(
        self, request: ResourceRequest, avoid: Collection[Location] = ()
    ) -> dict[str, dict[str, float]]:
        """The usable resources of each live node that can meet the request."""
        return _offers(self.nodes, request, [*self.excluded, *avoid])

    def slots(self, request: ResourceRequest) -> int:
        """How many batches of this request can run at once."""
        return sum(map(request.fits, self.offers(request).values()))

    def unusable_nodes(self, request: ResourceRequest, avoid: Collection[Location]) -> list[str]:
        offers = self.offers(request, avoid)
        large = (node.id for node in self.nodes.values() if request.fits(node.resources))
        return sorted(node for node in large if node not in offers)

    def is_hopeless(self, request: ResourceRequest) -> bool:
        """Whether every node that could meet the request is faulty. One that left may return."""
        faultless = _offers(self._known, request, [])
        return bool(faultless) and not _offers(self._known, request, list(self.excluded))

    def name(self, location: Location) -> str:
        if location.node not in self._known:
            self.refresh()
        host = self._known[location.node].name if location.node in self._known else location.node
        gpus = " and ".join(location.gpus)
        return f"GPU {gpus} of {host}" if gpus else f"the node {host}"

    def exclude(self, location: Location, reason: str) -> None:
        if not location.is_within(self.excluded):
            name = self.name(location)
            self.excluded[location] = f"{name[0].upper()}{name[1:]} {reason}"
            warn(self.excluded[location])

    def crashed(self, node: str, hung: bool) -> None:
        """A worker has died on this node before it was ready, or has never got ready."""
        self._crashes[node] += 1
        if hung or self._crashes[node] >= MAX_CRASHES:
            what = "A worker hung as it" if hung else f"{MAX_CRASHES} workers died there as they"
            self.exclude(Location(node), f"cannot run these trials: {what} started.")

    def started(self, node: str) -> None:
        del self._crashes[node]

    def tried(self, trial: int) -> set[Location]:
        return {failure.location for failure in self.failures.get(trial, [])}

    def failed(self, failure: Failure, request: ResourceRequest, is_reused: bool) -> bool:
        """Record a failure, and say whether the trial gets another try.

        `is_reused` says that earlier fits may have spoilt the process.
        """
        trial, location, kind = failure.trial, failure.location, signature(failure.error)
        self.failures[trial].append(failure)
        self.failing.setdefault(location, []).append(failure)
        tried, is_first = self.tried(trial), len(self.failures[trial]) == 1
        has_elsewhere = bool(self.offers(request, tried))
        if location.is_within(self.excluded):
            return True
        if is_first:
            spoilt = failure.cause == "device" or (failure.cause == "error" and is_reused)
            is_trusted = location in self.proven or self._false_alarms[location] >= 3
            is_known = kind in self._own_errors and (is_trusted or not has_elsewhere)
            return not is_known and (has_elsewhere or spoilt)
        if has_elsewhere and not tried & self.proven:  # both locations may be bad
            return bool(self.proven)
        self._own_errors.add(kind)
        self._false_alarms.update(tried)
        return False

    def finished(self, trial: int, location: Location) -> list[int]:
        """Record a success, and exclude what it shows to be faulty.

        Returns the trials that have failed only where nothing is known to work.
        """
        is_first = not self.proven
        self.proven.add(location)
        self.failing.pop(location, None)
        self._blamed.pop(location, None)
        for failure in self.failures.pop(trial, []):
            there = failure.location
            if failure in self.failing.get(there, []):
                self._blamed[there].add(failure.worker)
                if there not in self.proven or len(self._blamed[there]) > 1:
                    reason = f"trial {trial} failed there and finished elsewhere: {failure.error}"
                    self.exclude(there, f"gets no more trials, since {reason}")
        return [other for other in self.failures if is_first and location not in self.tried(other)]


def _offers(
    nodes: dict[str, Node], request: ResourceRequest, without: list[Location]
) -> dict[str, dict[str, float]]:
    offers = {}
    for node in nodes.values():
        bad = {gpu for each in without if each.node == node.id for gpu in each.gpus}
        offer = node.resources | {"GPU": node.resources.get("GPU", 0) - len(bad)}
        if Location(node.id) not in without and request.fits(offer):
            offers[node.id] = offer
    return offers
