"""Run Ray Tune in a thread of the driver, to place and start workers and to report their exits.

A worker is one Tune trial that runs many of the sweep's trials. Tune takes time and memory for each
of its own trials and never frees them, so this keeps a trial's cost small and constant. The record
of the sweep is the output folder: Tune's snapshots, loggers and retries are off.
"""

import contextlib
import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import ray
from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.search import Searcher

from flowgp.environment import variables
from flowgp.sweep.messages import WorkerContext, WorkerGone, WorkerPlaced

_SWITCHES = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",
    "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
    "TUNE_RESULT_BUFFER_LENGTH": "1",
    "RAY_AIR_NEW_OUTPUT": "0",
}
_NO_RESTARTS = {"RAY_TRAIN_COUNT_PREEMPTION_AS_FAILURE": "1"}
"""Without this, Tune would silently restart the workers of a preempted node."""
QUIET_AFTER, QUIET_STEP = 5.0, 1.0
"""After this many seconds without a worker event, Tune polls only at this interval."""


class _Shutdown(BaseException):
    """Leaves Tune's loop at once, without the summary of all trials that it would then write."""


class Scheduler:
    """The driver's handle on Tune: `request` and `kill` workers, and read their `events`."""

    def __init__(self) -> None:
        self._requests: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._events: queue.SimpleQueue[WorkerPlaced | WorkerGone | Exception] = queue.SimpleQueue()
        self._actors: dict[int, Any] = {}
        self._wake, self._shutting_down = threading.Event(), False
        self._live_workers, self._last_event = 0, time.monotonic()

    def request(self, worker: int, resources: dict[str, float], nodes: str | None) -> None:
        """Ask for a worker. `nodes` selects among node ids, in the syntax of Ray's labels."""
        self._requests.put({"worker": worker, "resources": resources, "nodes": nodes})
        self._wake.set()

    def kill(self, worker: int) -> None:
        """End a worker at once, whatever it is doing."""
        if actor := self._actors.get(worker):
            ray.kill(actor)
            self._wake.set()

    def events(self) -> Iterator[WorkerPlaced | WorkerGone]:
        while not self._events.empty():
            if isinstance(event := self._events.get(), Exception):
                raise event
            yield event

    @contextlib.contextmanager
    def running(self, context: WorkerContext, scratch: Path) -> Iterator[None]:
        """Run Tune within the block. Each worker that it starts gets `context`."""
        trainable = tune.with_resources(
            tune.with_parameters(_trainable(), context=[ray.put(context)]),
            lambda request: tune.PlacementGroupFactory(
                [request["resources"]],
                bundle_label_selector=request["nodes"] and [{"ray.io/node-id": request["nodes"]}],
            ),
        )
        thread = threading.Thread(target=self._run, args=(trainable, scratch), daemon=True)
        logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
        # To count callbacks for its usage statistics, Tune would import MLflow and its rivals.
        with (
            variables(_SWITCHES),
            variables(_NO_RESTARTS, force=True),
            mock.patch("ray.air._internal.usage.tag_callbacks"),
        ):
            thread.start()
            try:
                yield
            finally:
                self._shutting_down = True
                self._wake.set()
                thread.join(5)

    def _run(self, trainable: Callable, scratch: Path) -> None:
        try:
            tune.run(
                trainable,
                name="flowgp",
                num_samples=-1,
                search_alg=_WorkerRequests(self),
                callbacks=[_WorkerEvents(self)],
                reuse_actors=False,  # a worker ends when there is nothing left for it, or it is bad
                storage_path=str(scratch),
                trial_dirname_creator=lambda trial: trial.trial_id,
                verbose=0,
            )
        except _Shutdown:
            pass
        except Exception as error:
            self._events.put(error)

    def _next_request(self) -> dict[str, Any] | None:
        while not (self._shutting_down or self._live_workers) and self._requests.empty():
            self._sleep()  # with no trial at all, Tune would poll more slowly
        if self._shutting_down:
            raise _Shutdown
        if self._requests.empty():
            return None
        self._live_workers, self._last_event = self._live_workers + 1, time.monotonic()
        return self._requests.get()

    def _emit(self, event: WorkerPlaced | WorkerGone) -> None:
        if isinstance(event, WorkerGone):
            self._live_workers -= 1
            self._actors.pop(event.worker, None)
        self._last_event = time.monotonic()
        self._events.put(event)

    def _sleep(self) -> None:
        if self._wake.wait(QUIET_STEP):
            self._wake.clear()
            self._last_event = time.monotonic()


class _WorkerRequests(Searcher):
    """A Tune searcher whose suggestions are the scheduler's requests for workers."""

    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self.scheduler = scheduler

    def suggest(self, trial_id: str) -> dict[str, Any] | None:
        return self.scheduler._next_request()

    def on_trial_complete(self, *_: Any, **__: Any) -> None:
        """`_WorkerEvents` handles this."""

    def get_state(self) -> dict:
        return {}

    def save(self, checkpoint_path: str) -> None:
        """There is nothing to save: resuming starts from the output folder."""


class _WorkerEvents(tune.Callback):
    """A Tune callback that turns its trials' reports and exits into the scheduler's events."""

    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler

    def on_step_end(self, iteration: int, trials: list, **_: Any) -> None:
        if self.scheduler._shutting_down:
            raise _Shutdown
        if time.monotonic() > self.scheduler._last_event + QUIET_AFTER:
            self.scheduler._sleep()

    def on_trial_result(
        self, iteration: int, trials: list, trial: TuneTrial, result: dict[str, Any], **_: Any
    ) -> None:
        if "node" in result:
            self.scheduler._actors[trial.config["worker"]] = trial.temporary_state.ray_actor
            self.scheduler._emit(WorkerPlaced(trial.config["worker"], result["node"]))

    def on_trial_complete(self, iteration: int, trials: list, trial: TuneTrial, **_: Any) -> None:
        fault = trial.last_result.get("fault")
        gone = WorkerGone(
            trial.config["worker"], fault or "its process exited.", raised=bool(fault)
        )
        self.scheduler._emit(gone)

    def on_trial_error(self, iteration: int, trials: list, trial: TuneTrial, **_: Any) -> None:
        details = str(trial.get_pickled_error() or trial.get_error() or "")
        self.scheduler._emit(
            WorkerGone(trial.config["worker"], _cause_of_death(details), False, details)
        )


def _cause_of_death(error: str) -> str:
    if "low on memory" in error or "OutOfMemory" in error:
        return "its node ran out of memory."
    return "its process or its node was killed, or crashed."


def _trainable() -> Callable[..., None]:
    def flowgp_worker(request: dict[str, Any], context: list[ray.ObjectRef]) -> None:
        """Nested, so that it is pickled by value and even a node without flowgp can report."""
        tune.report({"node": ray.get_runtime_context().get_node_id()})
        try:
            from flowgp.sweep import worker

            worker.serve(request["worker"], ray.get(context[0]))
        except ray.exceptions.RayError:
            raise
        except Exception as error:
            kind = type(error).__name__
            tune.report({"fault": str(error) if kind == "FlowGPError" else f"{kind}: {error}"})

    return flowgp_worker
