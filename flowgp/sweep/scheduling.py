"""Ray Tune, in a thread of the driver. It places each worker, starts it, and notices its end.

A worker is one Tune trial that runs many of the sweep's trials. Tune takes time and memory for
each of its own trials and never forgets one, so this keeps a trial's cost small and level. The
record of the sweep is the output folder: Tune's snapshots, loggers and retries are off.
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
from flowgp.sweep.messages import Briefing, Gone, Placed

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
"""Or else Tune would start a preempted node's workers again without a word."""
QUIET_AFTER, QUIET_STEP = 5.0, 1.0
"""Once no worker has come or gone for this long, Tune looks this seldom."""


class _Over(BaseException):
    """Leaves Tune's loop at once, without the summary of all trials that it would then write."""


class Scheduler:
    def __init__(self) -> None:
        self._orders: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._events: queue.SimpleQueue[Placed | Gone | Exception] = queue.SimpleQueue()
        self._actors: dict[int, Any] = {}
        self._wake, self._over = threading.Event(), False
        self._unended, self._eventful = 0, time.monotonic()

    def request(self, worker: int, resources: dict[str, float], nodes: str | None) -> None:
        """Ask for a worker. `nodes` selects among node ids, in the syntax of Ray's labels."""
        self._orders.put({"worker": worker, "resources": resources, "nodes": nodes})
        self._wake.set()

    def kill(self, worker: int) -> None:
        """End a worker at once, whatever it is doing."""
        if actor := self._actors.get(worker):
            ray.kill(actor)
            self._wake.set()

    def events(self) -> Iterator[Placed | Gone]:
        while not self._events.empty():
            if isinstance(event := self._events.get(), Exception):
                raise event
            yield event

    @contextlib.contextmanager
    def running(self, briefing: Briefing, scratch: Path) -> Iterator[None]:
        trainable = tune.with_resources(
            tune.with_parameters(_trainable(), briefing=[ray.put(briefing)]),
            lambda order: tune.PlacementGroupFactory(
                [order["resources"]],
                bundle_label_selector=order["nodes"] and [{"ray.io/node-id": order["nodes"]}],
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
                self._over = True
                self._wake.set()
                thread.join(5)

    def _run(self, trainable: Callable, scratch: Path) -> None:
        try:
            tune.run(
                trainable,
                name="flowgp",
                num_samples=-1,
                search_alg=_Orders(self),
                callbacks=[_Events(self)],
                reuse_actors=False,  # a worker ends when there is nothing left for it, or it is bad
                storage_path=str(scratch),
                trial_dirname_creator=lambda trial: trial.trial_id,
                verbose=0,
            )
        except _Over:
            pass
        except Exception as error:
            self._events.put(error)

    def _next_order(self) -> dict[str, Any] | None:
        while not (self._over or self._unended) and self._orders.empty():
            self._rest()  # with no trial at all, Tune would poll more slowly
        if self._over:
            raise _Over
        if self._orders.empty():
            return None
        self._unended, self._eventful = self._unended + 1, time.monotonic()
        return self._orders.get()

    def _tell(self, event: Placed | Gone) -> None:
        if isinstance(event, Gone):
            self._unended -= 1
            self._actors.pop(event.worker, None)
        self._eventful = time.monotonic()
        self._events.put(event)

    def _rest(self) -> None:
        if self._wake.wait(QUIET_STEP):
            self._wake.clear()
            self._eventful = time.monotonic()


class _Orders(Searcher):
    def __init__(self, scheduler: Scheduler) -> None:
        super().__init__()
        self.scheduler = scheduler

    def suggest(self, trial_id: str) -> dict[str, Any] | None:
        return self.scheduler._next_order()

    def on_trial_complete(self, *_: Any, **__: Any) -> None:
        """`_Events` hears of that too."""

    def get_state(self) -> dict:
        return {}

    def save(self, checkpoint_path: str) -> None:
        """There is nothing to save: resuming starts from the output folder."""


class _Events(tune.Callback):
    def __init__(self, scheduler: Scheduler) -> None:
        self.scheduler = scheduler

    def on_step_end(self, iteration: int, trials: list, **_: Any) -> None:
        if self.scheduler._over:
            raise _Over
        if time.monotonic() > self.scheduler._eventful + QUIET_AFTER:
            self.scheduler._rest()

    def on_trial_result(
        self, iteration: int, trials: list, trial: TuneTrial, result: dict[str, Any], **_: Any
    ) -> None:
        if "node" in result:
            self.scheduler._actors[trial.config["worker"]] = trial.temporary_state.ray_actor
            self.scheduler._tell(Placed(trial.config["worker"], result["node"]))

    def on_trial_complete(self, iteration: int, trials: list, trial: TuneTrial, **_: Any) -> None:
        fault = trial.last_result.get("fault")
        gone = Gone(trial.config["worker"], fault or "its process exited.", raised=bool(fault))
        self.scheduler._tell(gone)

    def on_trial_error(self, iteration: int, trials: list, trial: TuneTrial, **_: Any) -> None:
        said = str(trial.get_pickled_error() or trial.get_error() or "")
        self.scheduler._tell(Gone(trial.config["worker"], _death(said), False, said))


def _death(error: str) -> str:
    if "low on memory" in error or "OutOfMemory" in error:
        return "its node ran out of memory."
    return "its process or its node was killed, or crashed."


def _trainable() -> Callable[..., None]:
    def flowgp_worker(order: dict[str, Any], briefing: list[ray.ObjectRef]) -> None:
        """Nested, it travels as code. So even a node that lacks flowgp says which one it is."""
        tune.report({"node": ray.get_runtime_context().get_node_id()})
        try:
            from flowgp.sweep import worker

            worker.serve(order["worker"], ray.get(briefing[0]))
        except ray.exceptions.RayError:
            raise
        except Exception as error:
            kind = type(error).__name__
            tune.report({"fault": str(error) if kind == "FlowGPError" else f"{kind}: {error}"})

    return flowgp_worker
