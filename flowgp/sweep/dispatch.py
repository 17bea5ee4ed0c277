"""What becomes of each batch, from the moment that Tune asks for one until its trials have ended.

Ray cannot be told to avoid a GPU. So a worker that lands on a bad one hands its trials back, and is
*parked*: it idles there, and keeps the GPU reserved.
"""

import collections
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from flowgp.batching import evenly
from flowgp.config.cluster import Cluster
from flowgp.data.export import printable
from flowgp.data.messages import count
from flowgp.errors import FlowGPError
from flowgp.model.devices import is_busy
from flowgp.runs import blame
from flowgp.runs.payload import Cause, Payload
from flowgp.sweep.backlog import Backlog, Room
from flowgp.sweep.batches import Batch
from flowgp.sweep.health import Failure, Health, Location
from flowgp.sweep.messages import Assigned, Checked, Checkpoint, Done, Event, Order, Ready
from flowgp.sweep.resources import ONE_CPU, ResourceRequest, waits_for_nodes
from flowgp.sweep.state import SweepState

GRACE = 1.25
"""A batch may take this many times `cluster.timeout` for each trial beyond the first, so that
trials which are merely slow end by themselves, and only a worker that hangs is killed."""
START_TIMEOUT = 900.0
"""Seconds that a worker may take to get ready. Imports from a busy network disk can be slow."""
PATIENCE = 60.0
"""Seconds for which other work makes way for a second try."""
BUSY_PAUSE = 20.0
"""Seconds after which a GPU is tried again that another process has to itself."""


class Worker(Protocol):
    """The process that Tune has started for a batch."""

    def assign(self, order: Order) -> None: ...
    def finish(self) -> None: ...
    def kill(self) -> None: ...


class Placement(NamedTuple):
    """What Tune is asked to reserve, and the nodes that it must not use."""

    amounts: dict[str, float]
    excluded: list[str]


@dataclass(eq=False)
class Slot:
    """The driver's record of one Tune trial."""

    batch: Batch
    placement: Placement
    left: list[int]
    """The trials that have not ended. It may take several orders to fit them."""
    halves: list[Sequence[int]] = field(default_factory=list)
    """The next orders, after one has lost its worker. They narrow down a trial at fault."""
    since: float = field(default_factory=lambda: time.monotonic())
    worker: Worker | None = None
    node: str | None = None
    location: Location | None = None
    """Known once the worker is ready."""
    is_reused: bool = False
    fitting: list[int] = field(default_factory=list)
    again: list[int] = field(default_factory=list)
    """The trials of the present order that have earned a second try."""
    checked: Checked | None = None
    is_parked: bool = False
    deadline: float = math.inf


class Dispatcher:
    """Hands out batches, and handles their events. `plan` puts trials in batches."""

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
        self._losses = collections.Counter[int]()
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

    def started(self, key: str, worker: Worker) -> None:
        slot = self.slots[key]
        slot.worker, slot.deadline = worker, time.monotonic() + START_TIMEOUT
        if not slot.left:
            self._finish(slot)

    def heard(self, key: str, node: str, events: Iterable[Event]) -> None:
        slot = self.slots[key]
        slot.node, slot.checked = node, None
        for event in events:
            match event if slot.worker else None:
                case str(reason):
                    self.health.exclude(Location(node), f"cannot run these trials: {reason}")
                    self._hand_back(slot)
                    self._finish(slot)
                case Ready() as ready:
                    self._ready(slot, Location(node, ready.gpus), ready)
                case Checkpoint(trial, state, curve):
                    self.state.saved(trial, state, curve)
                case Checked() as checked:
                    slot.checked = checked
                case Done(trial, payload):
                    self._done(slot, trial, payload)

    def lost(self, key: str, reason: str, node: str | None = None) -> None:
        """The worker has died, or must. Tune starts the trial again in another."""
        if (slot := self.slots[key]).worker or node:
            slot.node = slot.node or node
            self._replace_worker(slot, "lost", reason)

    def closed(self, key: str, is_pruned: bool = False) -> None:
        """The Tune trial is over. Trials that it has left go back into the queue."""
        slot = self.slots.pop(key)
        if is_pruned and slot.checked:
            self.state.pruned([*slot.left, *slot.again], slot.checked)
        else:
            self.state.handed_back(slot.fitting)
            self._hand_back(slot)

    def maintain(self) -> None:
        """Enforce the time limits, free parked workers, and raise if no usable node is left."""
        for slot in [slot for slot in self.slots.values() if slot.worker]:
            is_due = time.monotonic() > slot.deadline
            if slot.is_parked and (is_due or not self._needs_parking(slot)):
                self._replace_worker(slot, "lost", "")  # its process may have given up on the GPU
            elif is_due:
                self._replace_worker(slot, "timeout", blame.timed_out(self.settings.timeout or 0))
        for request in filter(self.health.is_hopeless, self.backlog.requests()):
            self.backlog.give_up_gpus(request, may_split=not self.state.search)
        left = self._wanted()
        may_change = waits_for_nodes(self.settings) or any(s.left for s in self.slots.values())
        if left and not may_change and all(map(self.health.is_hopeless, left)):
            reasons = self.health.excluded.values()
            raise FlowGPError("\n".join(["Nothing is left to run trials on.", *reasons]))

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

    def _avoided(self, batch: Batch) -> set[Location]:
        """Where the batch's trials have failed, if there is anywhere else."""
        tried = {location for trial in batch.trials for location in self.health.tried(trial)}
        return tried if tried and self.health.offers(batch.request, tried) else set()

    def _placement(self, batch: Batch) -> Placement:
        amounts = batch.request.amounts()
        if batch.request.GPU and any(slot.is_parked for slot in self.slots.values()):
            amounts = {"GPU": batch.request.GPU}  # a parked worker holds the CPU that it will use
        return Placement(amounts, self.health.unusable_nodes(batch.request, self._avoided(batch)))

    def _ready(self, slot: Slot, location: Location, ready: Ready) -> None:
        slot.location, slot.is_reused = location, ready.is_reused
        self.health.started(location.node)
        if ready.gpu_fault and is_busy(ready.gpu_fault):
            return self._wait_for_gpu(slot)
        if ready.gpu_fault:
            reason = f"gets no more trials, since torch cannot compute on it: {ready.gpu_fault}."
            self.health.exclude(location, reason)
        self._go_on(slot)

    def _go_on(self, slot: Slot) -> None:
        """Give a free worker its next order, or let it go."""
        location, request = slot.location, slot.batch.request
        assert slot.worker and location
        avoided = self._avoided(slot.batch._replace(trials=slot.left))
        if slot.left and location.is_within([*self.health.excluded, *avoided]):
            self._hand_back(slot)
            if location.gpus and location.node in self.health.offers(request, avoided):
                return self._park(slot, PATIENCE if avoided else math.inf)
        if not slot.left:
            return self._finish(slot)
        slot.fitting = list(slot.halves.pop(0) if slot.halves else slot.left[: slot.batch.most])
        slot.deadline = self._deadline(slot)
        self.state.started(slot.fitting, self.health.name(location))
        trials = list(map(self._assigned, slot.fitting))
        slot.worker.assign(Order(trials, request.CPU, request.GPU, self.settings.timeout))

    def _assigned(self, trial: int) -> Assigned:
        # From its checkpoint, a trial that is merely too long would finish, and its node be blamed.
        afresh = any(each.cause == "timeout" for each in self.health.failures.get(trial, []))
        checkpoint = None if afresh else self.state.checkpoint(trial)
        is_checked = bool(self.state.search and self.state.search.is_checked(trial))
        return Assigned(trial, self.state.output_dir.trials[trial].json, checkpoint, is_checked)

    def _deadline(self, slot: Slot) -> float:
        """The time by which each trial of the order will have had all of its own."""
        limit = self.settings.timeout or math.inf
        return time.monotonic() + limit * (1 + GRACE * max(0, len(slot.fitting) - 1))

    def _done(self, slot: Slot, trial: int, payload: Payload) -> None:
        assert slot.location
        error = str(payload.result.error)
        if payload.cause == "device" and is_busy(error) and self._may_retry(trial):
            return self._wait_for_gpu(slot)
        if payload.cause in ("device", "lost"):  # the process is not trusted with the others
            return self._replace_worker(slot, payload.cause, error, payload)
        if payload.cause:
            self._failed(slot, trial, payload)
        else:
            self._leave(slot, trial)
            self.state.ended(trial, payload)
            for doubted in filter(self.state.reopen, self.health.finished(trial, slot.location)):
                self._second_tries += (b._replace(is_second_try=True) for b in self.plan([doubted]))
        if slot.fitting:
            slot.deadline = self._deadline(slot)
        elif slot.again:
            self._replace_worker(slot, "lost", "")
        else:
            self._go_on(slot)

    def _replace_worker(
        self, slot: Slot, cause: Cause, error: str, payload: Payload | None = None
    ) -> None:
        """End the slot's worker. Its loss counts against a trial only if that was alone."""
        if slot.worker:
            slot.worker.kill()
        if slot.node and slot.left and not slot.location:
            self.health.crashed(slot.node, hung=cause == "timeout")
        if slot.fitting and slot.location:
            self._blame(slot, slot.location, cause, error, payload)
        if slot.again and self.health.offers(slot.batch.request, self.health.tried(slot.again[0])):
            self._hand_back(slot)
        if slot.again:  # with nowhere else to go, they come first in the new process
            slot.left, slot.halves = slot.left + slot.again, [slot.again, *slot.halves]
        slot.worker = slot.node = slot.location = None
        slot.fitting, slot.again, slot.is_parked, slot.since = [], [], False, time.monotonic()

    def _blame(
        self, slot: Slot, location: Location, cause: Cause, error: str, payload: Payload | None
    ) -> None:
        trial, *others = slot.fitting
        where = self.health.name(location)
        if others:
            # Where no trial has finished yet, one that is alone soon shows if none can.
            alone = [] if location in self.health.proven else [[trial]]
            rest = slot.fitting[len(alone) :]
            slot.halves = [*alone, *evenly(rest, math.ceil(len(rest) / 2))]
            said = f"A batch lost its worker on {where}, and goes on in smaller ones"
        elif cause == "lost" and self._may_retry(trial):
            slot.halves.insert(0, [trial])
            said = f"Trial {trial} lost its worker on {where} and will be tried again"
        else:
            config = self.state.output_dir.trials[trial].config()
            if cause == "lost":
                error = f"The worker was lost {count(self._losses[trial], 'time')}: {error}"
            payload = payload or Payload.failed(config, error, cause)
            payload.result = payload.result._replace(error=blame.with_plugins(error, config))
            return self._failed(slot, trial, payload)
        self.state.handed_back(slot.fitting, f"{said}: {printable(error)}")

    def _may_retry(self, trial: int) -> bool:
        self._losses[trial] += 1
        return self._losses[trial] <= self.settings.retries

    def _failed(self, slot: Slot, trial: int, payload: Payload) -> None:
        assert slot.location and payload.cause
        self._leave(slot, trial)
        error = printable(str(payload.result.error))
        failure = Failure(trial, slot.location, payload.cause, error, slot.since)
        if self.health.failed(failure, slot.batch.request, slot.is_reused):
            slot.again.append(trial)
            said = f"Trial {trial} is tried once more, in case {self.health.name(slot.location)}"
            return self.state.handed_back([trial], f"{said} or its worker was at fault: {error}")
        self.state.ended(trial, payload)
        if self.settings.fail_fast:
            raise FlowGPError(f"Trial {trial} failed, and cluster.fail_fast is set: {error}")
        self._stop_if_all_fail()

    def _stop_if_all_fail(self) -> None:
        """Raise if the first trials all failed with one error, and at every location in use."""
        failing, slots = self.health.failing, self.slots.values()
        if (
            (error := self.state.common_error())
            and {slot.node for slot in slots if slot.node} <= {each.node for each in failing}
            and all(slot.location in failing for slot in slots if slot.fitting)
        ):
            raise FlowGPError(
                f"The first {self.state.counts['failed']} trials all failed with the same "
                f"error, so the sweep has stopped: {error}"
            )

    def _leave(self, slot: Slot, trial: int) -> None:
        slot.fitting.remove(trial)
        slot.left.remove(trial)

    def _hand_back(self, slot: Slot) -> None:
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

    def _finish(self, slot: Slot) -> None:
        assert slot.worker
        slot.worker.finish()
        slot.worker, self.backlog.preferred = None, slot.batch.request

    def _wait_for_gpu(self, slot: Slot) -> None:
        assert slot.location
        said = (
            f"Another process has {self.health.name(slot.location)} to itself, so a worker waits."
        )
        self.state.handed_back(slot.fitting, said)
        self._hand_back(slot)
        self._park(slot, BUSY_PAUSE)

    def _park(self, slot: Slot, seconds: float) -> None:
        slot.is_parked, slot.deadline = True, time.monotonic() + seconds

    def _needs_parking(self, parked: Slot) -> bool:
        """Whether any batch might still be placed on the worker's GPU, and should not be."""
        assert parked.location
        if parked.batch.is_second_try and not parked.location.is_within(self.health.excluded):
            return not all(trial in self.state.statuses for trial in parked.batch.trials)
        return any(request.GPU for request in self._wanted())


def _requests(slots: list[Slot]) -> collections.Counter[ResourceRequest]:
    return collections.Counter(slot.batch.request for slot in slots)
