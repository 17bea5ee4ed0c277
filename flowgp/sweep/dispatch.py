"""The driver's event loop: give each free worker the next batch, and handle what comes back."""

import collections
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from flowgp.batching import evenly
from flowgp.config.cluster import Cluster
from flowgp.data.export import printable
from flowgp.data.messages import count
from flowgp.errors import FlowGPError, warn
from flowgp.runs.payload import Payload
from flowgp.sweep.batches import Batch
from flowgp.sweep.health import SPOILS_WORKER, Failure
from flowgp.sweep.messages import (
    Assigned,
    Checkpoint,
    Done,
    Location,
    Message,
    Proceed,
    Ready,
    Reply,
    RunBatch,
    Stop,
    Validated,
    Wait,
    WorkerGone,
)
from flowgp.sweep.pool import Pool, Worker
from flowgp.sweep.resources import ResourceRequest
from flowgp.sweep.rpc import Server
from flowgp.sweep.state import SweepState

MAINTAIN_EVERY = 0.5
"""Seconds between calls of `Dispatcher.maintain`."""
GRACE = 1.25
"""A batch may take this many times `cluster.timeout` for each trial beyond the first, so that
trials which are merely slow end by themselves, and only a worker that hangs is killed."""


class Dispatcher:
    """Queues the batches by the resources they need, and answers the workers' calls.

    A batch is assigned only when a worker is free for it, so no worker idles while a batch waits.
    `plan` puts trials in batches. `flowgp.sweep.pool` explains parked workers and lenders.
    """

    def __init__(
        self,
        state: SweepState,
        settings: Cluster,
        pool: Pool,
        plan: Callable[[list[int]], list[Batch]],
    ) -> None:
        self.state, self.settings, self.pool, self.health = state, settings, pool, pool.health
        self.plan = plan
        self.requests: dict[int, ResourceRequest] = {}
        self.queues: dict[ResourceRequest, collections.deque[Sequence[int]]] = (
            collections.defaultdict(collections.deque)
        )
        self.second_tries: dict[ResourceRequest, list[int]] = collections.defaultdict(list)
        self._last_ran: dict[ResourceRequest, float] = {}
        self._add(state.todo)
        self._add(state.failed_before)

    def run(self, server: Server, interrupted: Callable[[], bool]) -> None:
        """Serve the workers until no trial is left, or until `interrupted()`."""
        due = 0.0
        while not self.state.done:
            call = server.receive(MAINTAIN_EVERY)
            if time.monotonic() >= due and interrupted():
                return
            self._handle_worker_events()
            if call:
                worker = self.pool.workers.get(call.worker)
                server.reply(call, self._reply_to(worker, call.message) if worker else Stop())
            self.state.poll()
            if time.monotonic() >= due:
                self.maintain()
                due = time.monotonic() + MAINTAIN_EVERY

    def maintain(self) -> None:
        """Enforce time limits, raise if no usable node is left, and request missing workers."""
        now = time.monotonic()
        for worker in [worker for worker in self.pool.workers.values() if worker.deadline < now]:
            self._time_out(worker)
        self.pool.refresh_nodes()
        self._propose()
        waiting = {request: self._waiting(request) for request in self.queues}
        self._stop_if_no_node_is_left(waiting)
        running = collections.Counter(worker.request for worker in self.pool.busy())
        self._last_ran |= dict.fromkeys(running, now)
        self.pool.scale({request: n + running[request] for request, n in waiting.items()})

    def _handle_worker_events(self) -> None:
        for event in self.pool.scheduler.events():
            if (worker := self.pool.workers.get(event.worker)) is None:
                continue
            if not isinstance(event, WorkerGone):
                self.pool.placed(worker, event.node)
                continue
            self.pool.remove(worker)
            if worker.trials:
                config = self.state.output_dir.trials[worker.trials[0]].config()
                self._lost(worker, Payload.failed(config, event.cause, "lost"))
            elif worker.location is None:
                self.pool.failed_to_start(worker, event)

    def _reply_to(self, worker: Worker, message: Message) -> Reply:
        match message:
            case Checkpoint(trial, state, curve):
                self.state.saved(trial, state, curve)
                return Proceed()
            case Validated(trial, step, score):
                assert self.state.search
                return Stop() if self.state.search.prunes(trial, step, score) else Proceed()
            case Done(_, payload) if payload.cause in SPOILS_WORKER:
                self.pool.remove(worker)
                self._lost(worker, payload)
                return Stop()
            case Done(trial, payload, staged):
                if self._ended(worker, trial, payload, staged):
                    self._hand_back(worker, payload)
                    return self._stop_worker(worker)
                if worker.trials:
                    return Proceed()
            case Ready(gpus, fault) if worker.location is None:
                location = self.pool.ready(worker, gpus)
                if fault and not self.health.is_excluded(location):
                    reason = f"torch cannot compute on it: {fault}."
                    self._rerun(self.health.exclude(location, reason))
                    warn(self.pool.describe_excluded(location))
        return self._next_reply(worker)

    def _next_reply(self, worker: Worker) -> Reply:
        """The reply to a free worker: run a batch, wait, or stop."""
        self._propose()
        request, location = worker.request, worker.location
        assert location is not None
        excluded = self.health.is_excluded(location)
        orphan = worker.lender and not worker.lender.parked
        if (
            not self._waiting(request)
            or orphan
            or (excluded and self.pool.node_is_unusable(worker))
        ):
            return self._stop_worker(worker)
        if not excluded and self._is_full():
            return Wait() if worker.parked else self._stop_worker(worker)
        worker.trials = [] if excluded else list(self._next_batch(worker, location))
        worker.parked = not worker.trials
        if worker.parked:
            return Wait()
        worker.deadline = self._deadline(worker)
        self.state.started(worker.trials, location)
        assigned = list(map(self._assigned, worker.trials))
        return RunBatch(assigned, request.CPU, request.GPU, self.settings.timeout)

    def _is_full(self) -> bool:
        most = self.pool.limits.max_batches
        return len(self.state.running) >= most and len(self.pool.busy()) >= most

    def _deadline(self, worker: Worker) -> float:
        """The time by which each of the worker's trials will have had all of its own."""
        if not (worker.trials and self.settings.timeout):
            return math.inf
        return time.monotonic() + self.settings.timeout * (1 + GRACE * (len(worker.trials) - 1))

    def _assigned(self, trial: int) -> Assigned:
        # From its checkpoint, a trial that is merely too long would finish, and its node be blamed.
        from_scratch = self.health.has_timed_out(trial)
        checkpoint = None if from_scratch else self.state.output_dir.folder(trial).checkpoint()
        return Assigned(trial, self.state.output_dir.trials[trial].json, checkpoint)

    def _next_batch(self, worker: Worker, location: Location) -> Sequence[int]:
        """A second try that suits this location, or else the next in the queue, or none to park."""
        request, queue = worker.request, self.queues[worker.request]
        if self.health.second_tries or worker.parked:
            occupied, locations = self._occupied(request), self.pool.count_locations(request)
            freed = max((t for other, t in self._last_ran.items() if other != request), default=0)
            for trial in self.second_tries[request]:
                if self.health.may_take(trial, location, occupied, locations, freed):
                    self.second_tries[request].remove(trial)
                    return [trial]
            has_lent = any(
                other.lender is worker and other.node for other in self.pool.workers_for(request)
            )
            if has_lent or (locations > 1 and self.health.is_paused(location)):
                return []
        batch = queue.popleft() if queue else []
        if location in self.health.on_probation and len(batch) > 1:
            queue.appendleft(batch[1:])
            return batch[:1]
        return batch

    def _stop_worker(self, worker: Worker) -> Stop:
        self.pool.remove(worker)
        return Stop()

    def _time_out(self, worker: Worker) -> None:
        self.pool.scheduler.kill(worker.id)
        self.pool.remove(worker)
        if not worker.trials:
            gone = WorkerGone(worker.id, "A worker hung as it started.", raised=True)
            self.pool.failed_to_start(worker, gone)
        else:
            config = self.state.output_dir.trials[worker.trials[0]].config()
            self._lost(worker, Payload.timed_out(config, self.settings.timeout or 0))

    def _lost(self, worker: Worker, payload: Payload) -> None:
        """The worker has gone, as `payload` says. That counts against a trial that was alone."""
        assert worker.location is not None
        if len(worker.trials) == 1:
            self._ended(worker, worker.trials[0], payload)
        else:
            self.health.on_probation.add(worker.location)
            self._hand_back(worker, payload)

    def _hand_back(self, worker: Worker, reason: Payload) -> None:
        """Queue the rest of a worker's batch again, in halves, to narrow down a trial at fault."""
        trials, worker.trials = worker.trials, []
        assert worker.location is not None
        error = printable(str(reason.result.error))
        self.state.handed_back(trials, worker.location, error)
        halves = evenly(trials, math.ceil(len(trials) / 2))
        self.queues[worker.request].extendleft(reversed(halves))

    def _ended(
        self, worker: Worker, trial: int, payload: Payload, staged: Path | None = None
    ) -> bool:
        """Record the trial, or queue it again. Returns whether to replace the worker."""
        location = worker.location
        assert location is not None
        worker.trials.remove(trial)
        worker.deadline = self._deadline(worker)
        if payload.cause is None:
            self.state.ended(trial, payload, staged)
            known = len(self.health.excluded)
            self._rerun(self.health.finished(trial, worker.id, location))
            for bad in list(self.health.excluded)[known:]:
                warn(self.pool.describe_excluded(bad))
            return False

        error = printable(str(payload.result.error))
        failure = Failure(trial, worker.id, location, payload.cause, error)
        alone = self.pool.count_locations(worker.request) <= 1
        verdict = self.health.failed(failure, alone, at_once=self.settings.fail_fast)
        if trial in verdict.rerun:
            self.state.requeue(failure, replaced=verdict.retire)
            self._enqueue(trial)
        else:
            if failure.cause == "lost":
                error = f"The worker was lost {count(self.health.losses(trial), 'time')}: {error}"
                payload.result = payload.result._replace(error=error)
            self.state.ended(trial, payload)
            if self.settings.fail_fast:
                raise FlowGPError(f"Trial {trial} failed, and cluster.fail_fast is set: {error}")
        self._rerun(verdict.rerun)
        self._stop_if_all_fail(worker.request)
        return verdict.retire

    def _rerun(self, trials: list[int]) -> None:
        """Queue again those of these trials that are recorded as failed."""
        for trial in filter(self.state.reopen, trials):
            self._enqueue(trial)

    def _enqueue(self, trial: int) -> None:
        if trial in self.health.second_tries:
            self.second_tries[self.requests[trial]].append(trial)
        else:
            self.queues[self.requests[trial]].appendleft([trial])

    def _add(self, trials: list[int]) -> None:
        for batch, request in self.plan(trials):
            self.requests |= dict.fromkeys(batch, request)
            self.queues[request].append(batch)

    def _propose(self) -> None:
        """Queue a search's next points, but no more than can run: each result informs the next."""
        if not self.state.search:
            return
        most = max([1, *map(self.pool.capacity, self.queues)])
        while len(self.pool.busy()) + sum(map(self._waiting, self.queues)) < most and (
            trials := self.state.propose()
        ):
            self._add(trials)

    def _waiting(self, request: ResourceRequest) -> int:
        return len(self.queues[request]) + len(self.second_tries[request])

    def _occupied(self, request: ResourceRequest) -> set[Location]:
        """The locations that have a worker for this request, and are not excluded."""
        locations = {
            worker.location for worker in self.pool.workers_for(request) if worker.location
        }
        return {location for location in locations if not self.health.is_excluded(location)}

    def _stop_if_all_fail(self, request: ResourceRequest) -> None:
        """Raise if the first trials all failed with one error, and on every location in use."""
        if error := self.state.common_error():
            failing = self.health.failing()
            nodes = {worker.node for worker in self.pool.workers_for(request) if worker.node}
            if (
                nodes <= {location.node for location in failing}
                and self._occupied(request) <= failing
            ):
                raise FlowGPError(
                    f"The first {self.state.counts['failed']} trials all failed with the same "
                    f"error, so the sweep has stopped: {error}"
                )

    def _stop_if_no_node_is_left(self, waiting: dict[ResourceRequest, int]) -> None:
        left = [request for request, batches in waiting.items() if batches]
        if self.state.running or self.pool.limits.awaited_workers or not left:
            return
        if all(
            self.pool.all_nodes_are_unusable(request) and not self._occupied(request)
            for request in left
        ):
            raise FlowGPError(
                "\n".join(["Nothing is left to run trials on.", *self.pool.describe_faults()])
            )
