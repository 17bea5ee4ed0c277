"""Which batch Tune gets next, and what it should reserve for it."""

import collections
import math
import time
from collections.abc import Callable

from flowgp.config.cluster import Cluster
from flowgp.errors import FlowGPError
from flowgp.sweep.backlog import Backlog, Room
from flowgp.sweep.batches import Batch
from flowgp.sweep.health import Health, Location
from flowgp.sweep.resources import ONE_CPU, ResourceRequest, waits_for_nodes
from flowgp.sweep.slots import Placement, Slot
from flowgp.sweep.state import SweepState

PATIENCE = 60.0
"""Seconds for which other work makes way for a second try."""


class Supply:
    """Hands out a batch whenever the cluster has room for one. `plan` puts trials in batches."""

    def __init__(
        self,
        state: SweepState,
        settings: Cluster,
        health: Health,
        plan: Callable[[list[int]], list[Batch]],
    ) -> None:
        self.state, self.settings, self.health, self.plan = state, settings, health, plan
        self.slots: dict[str, Slot] = {}
        """By the id of the Tune trial."""
        self.backlog, self._second_tries = Backlog(), collections.deque[Batch]()
        self._last_point = Batch([], ONE_CPU, 1)
        for trials in (state.todo, state.failed_before):
            self.backlog.add(plan(trials))

    def suggest(self, key: str) -> Placement | None:
        """Start a Tune trial with the next batch, if there is one and the cluster has room."""
        working = [slot for slot in self.slots.values() if slot.left]
        if len(working) >= (self.settings.max_concurrent or math.inf):
            return None
        if batch := self._next_batch(working):
            self.slots[key] = Slot(batch, self._placement(batch), list(batch.trials))
            return self.slots[key].placement
        return None

    def hand_back(self, slot: Slot) -> None:
        """Queue the slot's trials again, for another Tune trial."""
        if slot.again:
            self._second_tries.append(slot.batch._replace(trials=slot.again, is_second_try=True))
        halved = {trial for half in slot.halves for trial in half}
        put_back = (
            self._second_tries.appendleft if slot.batch.is_second_try else self.backlog.put_back
        )
        for part in filter(None, [[k for k in slot.left if k not in halved], *slot.halves]):
            put_back(slot.batch._replace(trials=part))
        slot.left, slot.fitting, slot.again, slot.halves = [], [], [], []

    def try_again(self, trials: list[int]) -> None:
        self._second_tries += (batch._replace(is_second_try=True) for batch in self.plan(trials))

    def require_nodes(self) -> None:
        """Move batches to the CPUs if no GPU is left, and raise if nothing is left to run on."""
        for request in filter(self.health.is_hopeless, self.backlog.requests()):
            self.backlog.give_up_gpus(request, may_split=not self.state.search)
        left = self._wanted()
        may_change = waits_for_nodes(self.settings) or any(s.left for s in self.slots.values())
        if left and not may_change and all(map(self.health.is_hopeless, left)):
            reasons = self.health.excluded.values()
            raise FlowGPError("\n".join(["Nothing is left to run trials on.", *reasons]))

    def needs_parking(self, parked: Slot) -> bool:
        """Whether any batch might still be placed on the worker's GPU, and should not be."""
        assert parked.location
        if parked.batch.is_second_try and not parked.location.is_within(self.health.excluded):
            return not all(trial in self.state.statuses for trial in parked.batch.trials)
        return any(request.GPU for request in self._wanted())

    def is_stale(self) -> bool:
        """Whether all batches wait for Tune, and one would be better placed if it asked anew."""
        working = [slot for slot in self.slots.values() if slot.left]
        return not any(slot.worker for slot in working) and any(
            slot.placement.excluded != self._placement(slot.batch).excluded for slot in working
        )

    def _wanted(self) -> set[ResourceRequest]:
        """The requests of the batches that have not ended."""
        batches = [*self._second_tries, *(s.batch for s in self.slots.values() if s.left)]
        return {*self.backlog.requests(), *(batch.request for batch in batches)}

    def _next_batch(self, working: list[Slot]) -> Batch | None:
        now = time.monotonic()
        unplaced = [slot for slot in working if slot.batch.is_second_try and not slot.worker]
        holding = [s for s in working if s not in unplaced or now < s.since + PATIENCE]

        def has_room(request: ResourceRequest) -> bool:
            return self._has_room(request, _requests(holding))

        while self._second_tries and self.health.is_hopeless(self._second_tries[0].request):
            self.backlog.put_back(self._second_tries.popleft())
        if self._second_tries and (not unplaced or has_room(self._second_tries[0].request)):
            return self._second_tries.popleft()
        if set(unplaced) & set(holding):
            return None
        if self.state.search:
            return self._next_point(has_room)
        return self._take_for_cpu(holding) or self.backlog.take(has_room)

    def _next_point(self, has_room: Room) -> Batch | None:
        """A search proposes no more points than can run, since each result informs the next."""
        last = self._last_point
        if not self.backlog.requests() and any(map(has_room, last.requests())):
            self.backlog.add(points := self.plan(self.state.propose()))
            self._last_point = last = points[0] if points else last
        later = (self.state.total - len(self.state.output_dir.trials)) / max(1, len(last.trials))
        gpus = self._free_slots(last.request)
        return self.backlog.take(has_room) or self.backlog.take_point(has_room, gpus, later)

    def _take_for_cpu(self, holding: list[Slot]) -> Batch | None:
        """Trials that would wait longer for a GPU, if CPUs are free beyond those that GPUs need."""
        requests = self.backlog.requests()
        if not (requests and all(request.GPU for request in requests)):
            return None
        gpus, used = self._free_slots(requests[0]), _requests(holding)
        used[requests[0]] += max(0, gpus - sum(n for each, n in used.items() if each.GPU))
        return self.backlog.take_from_gpus(lambda request: self._has_room(request, used), gpus)

    def _has_room(
        self, request: ResourceRequest, used: collections.Counter[ResourceRequest]
    ) -> bool:
        """Whether the cluster's totals allow another batch. Which node it fits on is Tune's job."""
        if waits_for_nodes(self.settings) and (self.settings.max_concurrent or not used):
            return True  # a batch that cannot be placed makes an autoscaler add a node
        offers = self.health.offers(ONE_CPU).values()
        return used[request] < self._free_slots(request) and all(
            amount + sum(getattr(each, name) * n for each, n in used.items())
            <= sum(offer.get(name, 0) for offer in offers) + 1e-9
            for name, amount in request.amounts().items()
        )

    def _free_slots(self, request: ResourceRequest) -> int:
        parked = (s.location for s in self.slots.values() if s.is_parked and request.GPU)
        paused = sum(not each.is_within(self.health.excluded) for each in parked if each)
        return max(0, self.health.slots(request) - paused)

    def avoided(self, batch: Batch) -> set[Location]:
        """Where the batch's trials have failed, if there is anywhere else."""
        tried = {location for trial in batch.trials for location in self.health.tried(trial)}
        return tried if tried and self.health.offers(batch.request, tried) else set()

    def _placement(self, batch: Batch) -> Placement:
        amounts = batch.request.amounts()
        if batch.request.GPU and any(slot.is_parked for slot in self.slots.values()):
            amounts = {"GPU": batch.request.GPU}  # a parked worker holds the CPU that it will use
        return Placement(amounts, self.health.unusable_nodes(batch.request, self.avoided(batch)))


def _requests(slots: list[Slot]) -> collections.Counter[ResourceRequest]:
    return collections.Counter(slot.batch.request for slot in slots)
