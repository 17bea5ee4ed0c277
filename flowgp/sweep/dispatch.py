"""The driver's event loop: give each free worker the next trial, and handle what comes back."""

import collections
import math
import time
from collections.abc import Callable
from pathlib import Path

from flowgp.config.run import Cluster
from flowgp.data.export import printable
from flowgp.data.messages import count
from flowgp.errors import FlowGPError, warn
from flowgp.runs.payload import Payload
from flowgp.sweep.health import Failure
from flowgp.sweep.messages import (
    Checkpoint,
    Done,
    Location,
    Message,
    Proceed,
    Ready,
    Reply,
    RunTrial,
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


class Dispatcher:
    """Queues the trials by the resources they need, and answers the workers' calls.

    A trial is assigned only when a worker is free for it, so no worker idles while a trial waits.
    `flowgp.sweep.pool` explains parked workers and lenders.
    """

    def __init__(
        self,
        state: SweepState,
        settings: Cluster,
        pool: Pool,
        request: Callable[[int], ResourceRequest],
    ) -> None:
        self.state, self.settings, self.pool, self.health = state, settings, pool, pool.health
        self.request = request
        self.queues: dict[ResourceRequest, collections.deque[int]] = collections.defaultdict(
            collections.deque
        )
        self.second_tries: dict[ResourceRequest, list[int]] = collections.defaultdict(list)
        self._last_ran: dict[ResourceRequest, float] = {}
        for trial in state.todo:
            self.queues[request(trial)].append(trial)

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
        running = collections.Counter(
            w.request for w in self.pool.workers.values() if w.trial is not None
        )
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
            if worker.trial is not None:
                config = self.state.output_dir.trials[worker.trial].config()
                self._ended(worker, Payload.failed(config, event.cause, "lost"))
            elif worker.location is None:
                self.pool.failed_to_start(worker, event)

    def _reply_to(self, worker: Worker, message: Message) -> Reply:
        match message, worker.trial:
            case Checkpoint(state, curve), int(trial):
                self.state.saved(trial, state, curve)
                return Proceed()
            case Validated(step, score), int(trial):
                assert self.state.search
                return Stop() if self.state.search.prunes(trial, step, score) else Proceed()
            case Done(payload, staged), int():
                if self._ended(worker, payload, staged):
                    return self._stop_worker(worker)
            case Ready(gpus, fault), None if worker.location is None:
                location = self.pool.ready(worker, gpus)
                if fault and not self.health.is_excluded(location):
                    reason = f"torch cannot compute on it: {fault}."
                    self._rerun(self.health.exclude(location, reason))
                    warn(self.pool.describe_excluded(location))
        return self._next_reply(worker)

    def _next_reply(self, worker: Worker) -> Reply:
        """The reply to a free worker: run a trial, wait, or stop."""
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
        if not excluded and len(self.state.running) >= self.pool.limits.max_trials:
            return Wait() if worker.parked else self._stop_worker(worker)
        trial = None if excluded else self._next_trial(worker, location)
        worker.trial, worker.parked = trial, trial is None
        if trial is None:
            return Wait()
        worker.deadline = time.monotonic() + (self.settings.timeout or math.inf)
        self.state.started(trial, location)
        # From its checkpoint, a trial that is merely too long would finish, and its node be blamed.
        from_scratch = self.health.has_timed_out(trial)
        checkpoint = None if from_scratch else self.state.output_dir.folder(trial).checkpoint()
        config = self.state.output_dir.trials[trial].json
        return RunTrial(config, request.CPU, request.GPU, checkpoint)

    def _next_trial(self, worker: Worker, location: Location) -> int | None:
        """A second try that suits this location, or else the next in the queue, or None to park."""
        request, queue = worker.request, self.queues[worker.request]
        if self.health.second_tries or worker.parked:
            occupied, locations = self._occupied(request), self.pool.count_locations(request)
            freed = max((t for other, t in self._last_ran.items() if other != request), default=0)
            for trial in self.second_tries[request]:
                if self.health.may_take(trial, location, occupied, locations, freed):
                    self.second_tries[request].remove(trial)
                    return trial
            has_lent = any(
                other.lender is worker and other.node for other in self.pool.workers_for(request)
            )
            if has_lent or (locations > 1 and self.health.is_paused(location)):
                return None
        return queue.popleft() if queue else None

    def _stop_worker(self, worker: Worker) -> Stop:
        self.pool.remove(worker)
        return Stop()

    def _time_out(self, worker: Worker) -> None:
        self.pool.scheduler.kill(worker.id)
        self.pool.remove(worker)
        if worker.trial is None:
            gone = WorkerGone(worker.id, "A worker hung as it started.", raised=True)
            self.pool.failed_to_start(worker, gone)
        else:
            config = self.state.output_dir.trials[worker.trial].config()
            self._ended(worker, Payload.timed_out(config, self.settings.timeout or 0))

    def _ended(self, worker: Worker, payload: Payload, staged: Path | None = None) -> bool:
        """Record the worker's trial, or queue it again. Returns whether to replace the worker."""
        trial, location = worker.trial, worker.location
        worker.trial, worker.deadline = None, math.inf
        assert trial is not None and location is not None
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
            self.second_tries[self.request(trial)].append(trial)
        else:
            self.queues[self.request(trial)].appendleft(trial)

    def _propose(self) -> None:
        """Queue a search's next points, but no more than can run: each result informs the next."""
        if not self.state.search:
            return
        while self.state.open_trials < min(
            self.pool.limits.max_trials, max([1, *map(self.pool.slots, self.queues)])
        ) and (trials := self.state.propose()):
            for trial in trials:
                self.queues[self.request(trial)].append(trial)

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
        left = [request for request, trials in waiting.items() if trials]
        if self.state.running or self.pool.limits.awaited_workers or not left:
            return
        if all(
            self.pool.all_nodes_are_unusable(request) and not self._occupied(request)
            for request in left
        ):
            raise FlowGPError(
                "\n".join(["Nothing is left to run trials on.", *self.pool.describe_faults()])
            )
