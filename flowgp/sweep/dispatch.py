"""What becomes of each batch, from the moment that Tune starts it until its trials have ended.

Ray cannot be told to avoid a GPU. So a worker that lands on a bad one hands its trials back, and is
*parked*: it idles there, and keeps the GPU reserved.
"""

import collections
import math
import time
from collections.abc import Iterable

from flowgp.batching import evenly
from flowgp.data.export import printable
from flowgp.data.messages import count
from flowgp.errors import FlowGPError
from flowgp.model.devices import is_busy
from flowgp.runs import blame
from flowgp.runs.payload import Cause, Payload
from flowgp.sweep.health import Failure, Location
from flowgp.sweep.messages import Assigned, Checked, Checkpoint, Done, Event, Order, Ready
from flowgp.sweep.slots import Slot, Worker
from flowgp.sweep.supply import PATIENCE, Supply

GRACE, SLACK = 1.25, 10.0
"""A batch may take this many times `cluster.timeout` for each trial, and so many seconds more. So
trials which are merely slow end by themselves, and only a worker that hangs is killed."""
START_TIMEOUT = 900.0
"""Seconds that a worker may take to get ready. Imports from a busy network disk can be slow."""
BUSY_PAUSE = 20.0
"""Seconds after which a GPU is tried again that another process has to itself."""


class Dispatcher:
    """Handles the events of the batches that `supply` has given to Tune."""

    def __init__(self, supply: Supply) -> None:
        self.supply, self.slots = supply, supply.slots
        self.state, self.settings, self.health = supply.state, supply.settings, supply.health
        self._losses = collections.Counter[int]()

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
                    self.supply.hand_back(slot)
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
            self.supply.hand_back(slot)

    def maintain(self) -> None:
        """Enforce the time limits, free parked workers, and raise if no usable node is left."""
        for slot in [slot for slot in self.slots.values() if slot.worker]:
            is_due = time.monotonic() > slot.deadline
            if slot.is_parked and (is_due or not self.supply.needs_parking(slot)):
                self._replace_worker(slot, "lost", "")  # its process may have given up on the GPU
            elif is_due:
                self._replace_worker(slot, "timeout", blame.timed_out(self.settings.timeout or 0))
        self.supply.require_nodes()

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
        avoided = self.supply.avoided(slot.batch._replace(trials=slot.left))
        if slot.left and location.is_within([*self.health.excluded, *avoided]):
            self.supply.hand_back(slot)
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
        folder = self.state.output_dir
        return Assigned(
            trial, folder.trials[trial].json, folder.title(trial), checkpoint, is_checked
        )

    def _deadline(self, slot: Slot) -> float:
        """The time by which each trial of the order will have had all of its own."""
        limit = self.settings.timeout or math.inf
        return time.monotonic() + GRACE * limit * len(slot.fitting) + SLACK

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
            if doubted := self.health.finished(trial, slot.location):
                self.supply.try_again(list(filter(self.state.reopen, doubted)))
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
            self.supply.hand_back(slot)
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

    def _finish(self, slot: Slot) -> None:
        assert slot.worker
        slot.worker.finish()
        slot.worker, self.supply.backlog.preferred = None, slot.batch.request

    def _wait_for_gpu(self, slot: Slot) -> None:
        assert slot.location
        said = (
            f"Another process has {self.health.name(slot.location)} to itself, so a worker waits."
        )
        self.state.handed_back(slot.fitting, said)
        self.supply.hand_back(slot)
        self._park(slot, BUSY_PAUSE)

    def _park(self, slot: Slot, seconds: float) -> None:
        slot.is_parked, slot.deadline = True, time.monotonic() + seconds
