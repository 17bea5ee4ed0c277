"""The driver's loop: give each free worker the next trial, and act on what comes back."""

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
from flowgp.sweep.mailbox import Mailbox
from flowgp.sweep.messages import (
    Checkpoint,
    Done,
    Gone,
    Job,
    Message,
    Place,
    Proceed,
    Ready,
    Reply,
    Stop,
    Validated,
    Wait,
)
from flowgp.sweep.pool import Pool, Worker
from flowgp.sweep.resources import Request
from flowgp.sweep.state import SweepState

TEND_EVERY = 0.5
"""Seconds between looks at all that no letter prompts."""


class Dispatcher:
    """A trial is handed out only when a worker is free for it, so none idles while one waits."""

    def __init__(
        self, state: SweepState, settings: Cluster, pool: Pool, request: Callable[[int], Request]
    ) -> None:
        self.state, self.settings, self.pool, self.health = state, settings, pool, pool.health
        self.request = request
        self.queues: dict[Request, collections.deque[int]] = collections.defaultdict(
            collections.deque
        )
        self.second_tries: dict[Request, list[int]] = collections.defaultdict(list)
        self._last_ran: dict[Request, float] = {}
        for trial in state.todo:
            self.queues[request(trial)].append(trial)

    def run(self, mailbox: Mailbox, interrupted: Callable[[], bool]) -> None:
        """Until no trial is left, or `interrupted`, which is asked often, says so."""
        due = 0.0
        while not self.state.done:
            letter = mailbox.receive(TEND_EVERY)
            if time.monotonic() >= due and interrupted():
                return
            self._hear_of_workers()
            if letter:
                worker = self.pool.workers.get(letter.worker)
                mailbox.reply(letter, self._answer(worker, letter.message) if worker else Stop())
            self.state.settle()
            if time.monotonic() >= due:
                self.tend()
                due = time.monotonic() + TEND_EVERY

    def tend(self) -> None:
        """Look after time limits, dead ends and missing workers."""
        now = time.monotonic()
        for worker in [worker for worker in self.pool.workers.values() if worker.deadline < now]:
            self._time_out(worker)
        self.pool.look()
        self._propose()
        waiting = {request: self._waiting(request) for request in self.queues}
        self._stop_if_no_node_is_left(waiting)
        running = collections.Counter(
            w.request for w in self.pool.workers.values() if w.trial is not None
        )
        self._last_ran |= dict.fromkeys(running, now)
        self.pool.staff({request: n + running[request] for request, n in waiting.items()})

    def _hear_of_workers(self) -> None:
        for event in self.pool.scheduler.events():
            if (worker := self.pool.workers.get(event.worker)) is None:
                continue
            if not isinstance(event, Gone):
                self.pool.placed(worker, event.node)
                continue
            self.pool.remove(worker)
            if worker.trial is not None:
                config = self.state.output_dir.trials[worker.trial].config()
                self._ended(worker, Payload.failed(config, event.cause, "lost"))
            elif worker.place is None:
                self.pool.failed_to_start(worker, event)

    def _answer(self, worker: Worker, message: Message) -> Reply:
        match message, worker.trial:
            case Checkpoint(state, curve), int(trial):
                self.state.saved(trial, state, curve)
                return Proceed()
            case Validated(step, score), int(trial):
                assert self.state.search
                return Stop() if self.state.search.prunes(trial, step, score) else Proceed()
            case Done(payload, staged), int():
                if self._ended(worker, payload, staged):
                    return self._dismiss(worker)
            case Ready(gpus, fault), None if worker.place is None:
                place = self.pool.ready(worker, gpus)
                if fault and not self.health.bars(place):
                    self._again(self.health.bar(place, f"torch cannot compute on it: {fault}."))
                    warn(self.pool.barred(place))
        return self._next(worker)

    def _next(self, worker: Worker) -> Reply:
        self._propose()
        request, place = worker.request, worker.place
        assert place is not None
        barred, orphan = self.health.bars(place), worker.lender and not worker.lender.parked
        if not self._waiting(request) or orphan or (barred and self.pool.node_is_closed(worker)):
            return self._dismiss(worker)
        if not barred and len(self.state.running) >= self.pool.limits.max_trials:
            return Wait() if worker.parked else self._dismiss(worker)
        trial = None if barred else self._pick(worker, place)
        worker.trial, worker.parked = trial, trial is None
        if trial is None:
            return Wait()
        worker.deadline = time.monotonic() + (self.settings.timeout or math.inf)
        self.state.started(trial, place)
        # From its checkpoint, a trial that is merely too long would finish, and its node be blamed.
        afresh = self.health.has_timed_out(trial)
        checkpoint = None if afresh else self.state.output_dir.folder(trial).checkpoint()
        return Job(self.state.output_dir.trials[trial].json, request.CPU, request.GPU, checkpoint)

    def _pick(self, worker: Worker, place: Place) -> int | None:
        request, queue = worker.request, self.queues[worker.request]
        if self.health.second_tries or worker.parked:
            occupied, places = self._occupied(request), self.pool.places(request)
            freed = max((t for other, t in self._last_ran.items() if other != request), default=0)
            for trial in self.second_tries[request]:
                if self.health.may_take(trial, place, occupied, places, freed):
                    self.second_tries[request].remove(trial)
                    return trial
            has_lent = any(
                other.lender is worker and other.node for other in self.pool.crew(request)
            )
            if has_lent or (places > 1 and self.health.should_rest(place)):
                return None
        return queue.popleft() if queue else None

    def _dismiss(self, worker: Worker) -> Stop:
        self.pool.remove(worker)
        return Stop()

    def _time_out(self, worker: Worker) -> None:
        self.pool.scheduler.kill(worker.id)
        self.pool.remove(worker)
        if worker.trial is None:
            self.pool.failed_to_start(worker, Gone(worker.id, "A worker hung as it started.", True))
        else:
            config = self.state.output_dir.trials[worker.trial].config()
            self._ended(worker, Payload.timed_out(config, self.settings.timeout or 0))

    def _ended(self, worker: Worker, payload: Payload, staged: Path | None = None) -> bool:
        """Record how the worker's trial has ended, or try it again. True retires the worker."""
        trial, place, worker.trial, worker.deadline = worker.trial, worker.place, None, math.inf
        assert trial is not None and place is not None
        if payload.cause is None:
            self.state.ended(trial, payload, staged)
            known = len(self.health.barred)
            self._again(self.health.finished(trial, worker.id, place))
            for bad in list(self.health.barred)[known:]:
                warn(self.pool.barred(bad))
            return False

        error = printable(str(payload.result.error))
        failure = Failure(trial, worker.id, place, payload.cause, error)
        alone = self.pool.places(worker.request) <= 1
        verdict = self.health.failed(failure, alone, at_once=self.settings.fail_fast)
        if trial in verdict.again:
            self.state.put_back(failure, replaced=verdict.retire)
            self._enqueue(trial)
        else:
            if failure.cause == "lost":
                error = f"The worker was lost {count(self.health.losses(trial), 'time')}: {error}"
                payload.result = payload.result._replace(error=error)
            self.state.ended(trial, payload)
            if self.settings.fail_fast:
                raise FlowGPError(f"Trial {trial} failed, and cluster.fail_fast is set: {error}")
        self._again(verdict.again)
        self._stop_if_all_fail(worker.request)
        return verdict.retire

    def _again(self, trials: list[int]) -> None:
        """Run again those of these trials that stand as failed."""
        for trial in filter(self.state.reopen, trials):
            self._enqueue(trial)

    def _enqueue(self, trial: int) -> None:
        if trial in self.health.second_tries:
            self.second_tries[self.request(trial)].append(trial)
        else:
            self.queues[self.request(trial)].appendleft(trial)

    def _propose(self) -> None:
        """A search proposes no more than can run, since each result improves the next point."""
        if not self.state.search:
            return
        while self.state.open_trials < min(
            self.pool.limits.max_trials, max([1, *map(self.pool.slots, self.queues)])
        ) and (trials := self.state.propose()):
            for trial in trials:
                self.queues[self.request(trial)].append(trial)

    def _waiting(self, request: Request) -> int:
        return len(self.queues[request]) + len(self.second_tries[request])

    def _occupied(self, request: Request) -> set[Place]:
        places = {worker.place for worker in self.pool.crew(request) if worker.place}
        return {place for place in places if not self.health.bars(place)}

    def _stop_if_all_fail(self, request: Request) -> None:
        """Stop if the first trials all failed alike, and every place has had its chance."""
        if error := self.state.common_error():
            failing = self.health.failing()
            nodes = {worker.node for worker in self.pool.crew(request) if worker.node}
            if nodes <= {place.node for place in failing} and self._occupied(request) <= failing:
                raise FlowGPError(
                    f"The first {self.state.counts['failed']} trials all failed alike, so the "
                    f"sweep has stopped: {error}"
                )

    def _stop_if_no_node_is_left(self, waiting: dict[Request, int]) -> None:
        left = [request for request, trials in waiting.items() if trials]
        if self.state.running or self.pool.limits.awaited_workers or not left:
            return
        if all(
            self.pool.all_nodes_are_closed(request) and not self._occupied(request)
            for request in left
        ):
            raise FlowGPError("\n".join(["Nothing is left to run trials on.", *self.pool.faults()]))
