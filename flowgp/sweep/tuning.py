"""Run a `Dispatcher`'s batches as the trials of Ray Tune, which places, retries and stops them.

The record of the sweep is the output folder, so Tune's own snapshots and loggers are off.
"""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ray
from ray import tune
from ray.tune.experiment import Trial
from ray.tune.schedulers import ASHAScheduler, FIFOScheduler
from ray.tune.search import Searcher

from flowgp.environment import variables
from flowgp.errors import FlowGPError
from flowgp.runs.checks import REDUCTION
from flowgp.sweep import trainable
from flowgp.sweep.dispatch import Dispatcher
from flowgp.sweep.messages import Order, WorkerContext
from flowgp.sweep.watchdog import Watchdog

MAINTAIN_EVERY, REFRESH_EVERY = 0.5, 5.0
"""Seconds between checks of the time limits, and between refreshes of the list of nodes."""
STALLED = 120.0
"""Seconds without any worker after which Tune is started afresh. They double each time."""
MAX_FAILURES = 30
"""How often Tune retries one of its trials. What is left of the batch then becomes a new one."""
_OUT_OF_MEMORY = "its node ran out of memory."
_SWITCHES = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_FORCE_TRIAL_CLEANUP_S": "20",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",
    "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
    "TUNE_RESULT_BUFFER_LENGTH": "1",
    "RAY_AIR_NEW_OUTPUT": "0",
    "RAY_CHDIR_TO_TRIAL_DIR": "0",
}


def run(
    dispatcher: Dispatcher, context: WorkerContext, scratch: Path, interrupted: Callable[[], bool]
) -> None:
    """Run the sweep until no trial is left, or until `interrupted()`, which is called often."""
    ray.cloudpickle.register_pickle_by_value(trainable)
    logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
    state, patience = dispatcher.state, STALLED
    prunes = state.output_dir.settings["search"]["asha"]
    scheduler = _Asha("rung", "merit", "max", 10**9, 1, REDUCTION) if prunes else _Fifo()
    actor = tune.with_parameters(trainable.Batch, context=[ray.put(context)])
    while not (state.done or interrupted()):
        bridge = _Bridge(dispatcher, interrupted, patience)
        with variables(_SWITCHES, force=True), bridge.surviving():
            tune.run(
                actor,
                name="flowgp",
                num_samples=-1,
                search_alg=_Batches(bridge),
                scheduler=scheduler,
                callbacks=[bridge],
                stop=_Stopper(bridge),
                max_failures=MAX_FAILURES,
                reuse_actors=True,
                raise_on_failed_trial=False,
                storage_path=str(scratch),
                trial_dirname_creator=lambda trial: trial.trial_id,
                verbose=0,
            )
        if bridge.error:
            raise bridge.error
        for key in [] if interrupted() else list(dispatcher.slots):
            dispatcher.closed(key)
        patience = bridge.patience


class _Actor:
    """A `Worker` that is a `trainable.Batch` on Ray."""

    def __init__(self, handle: Any) -> None:
        self.handle = handle

    def assign(self, order: Order) -> None:
        self.handle.assign.remote(order)

    def finish(self) -> None:
        self.handle.finish.remote()

    def kill(self) -> None:
        ray.kill(self.handle)

    def ran_out_of_memory(self) -> bool:
        try:
            ray.get(self.handle.ping.remote(), timeout=1)
        except ray.exceptions.RayError as error:
            return isinstance(error, ray.exceptions.OutOfMemoryError)
        return False


class _Bridge(tune.Callback):
    """Passes what Tune sees to the dispatcher, for one run of Tune."""

    def __init__(
        self, dispatcher: Dispatcher, interrupted: Callable[[], bool], patience: float
    ) -> None:
        self.dispatcher, self.interrupted, self.patience = dispatcher, interrupted, patience
        self.is_over = False
        self.error: Exception | None = None
        self._actors: dict[str, _Actor] = {}
        self._watchdog, self._false_starts = Watchdog(), 0
        self._maintained = self._refreshed = self._active = time.monotonic()

    def suggest(self, key: str) -> dict[str, Any] | str | None:
        """The config of a new Tune trial. If Tune has none at all, it calls nothing but this."""
        with self._guarded():
            self._poll()
            if not self.is_over and (placement := self.dispatcher.supply.suggest(key)):
                return placement._asdict()
        return Searcher.FINISHED if self.is_over else None

    def on_trial_start(self, iteration: int, trials: list, trial: Trial, **_: Any) -> None:
        actor = self._actors[trial.trial_id] = _Actor(trial.temporary_state.ray_actor)
        self._watchdog.watch(trial.trial_id, actor.handle)
        self._false_starts = 0
        with self._guarded():
            self.dispatcher.started(trial.trial_id, actor)

    def on_trial_result(
        self, iteration: int, trials: list, trial: Trial, result: dict[str, Any], **_: Any
    ) -> None:
        self._watchdog.saw(trial.trial_id, (result["node"], result["pid"]))
        with self._guarded():
            self.dispatcher.heard(trial.trial_id, result["node"], result["events"])
        result["events"].clear()  # Tune keeps each trial's last result

    def on_trial_recover(self, iteration: int, trials: list, trial: Trial, **_: Any) -> None:
        details = str(trial.get_pickled_error() or trial.get_error() or "")
        nodes = self.dispatcher.health.nodes.values()
        named = [node.id for node in nodes if f"ip={node.address}," in details]
        with self._guarded():
            self._false_starts += self._forget(trial) is None and not self._actors
            if self._false_starts > MAX_FAILURES:
                raise FlowGPError(f"Ray cannot start a worker: {details.strip()[-500:]}")
            node = named[0] if len(named) == 1 else None
            self.dispatcher.lost(trial.trial_id, _cause_of_death(details), node)

    def on_trial_error(self, iteration: int, trials: list, trial: Trial, **_: Any) -> None:
        self.on_trial_recover(iteration, trials, trial)
        with self._guarded():
            self.dispatcher.closed(trial.trial_id)

    def on_trial_complete(self, iteration: int, trials: list, trial: Trial, **_: Any) -> None:
        self._forget(trial)
        with self._guarded():
            self.dispatcher.closed(trial.trial_id, is_pruned="merit" in trial.last_result)

    @contextlib.contextmanager
    def surviving(self) -> Iterator[None]:
        """Tune's loop breaks if Ray kills a worker for its memory. Find out which one that was."""
        try:
            yield
        except RuntimeError as error:
            if not isinstance(error.__cause__, ray.exceptions.OutOfMemoryError):
                raise
            for key in (key for key, actor in self._actors.items() if actor.ran_out_of_memory()):
                self.dispatcher.lost(key, _OUT_OF_MEMORY)
            self.end()

    def end(self) -> None:
        """Kill the workers. Tune would wait for each to answer its last call."""
        while self._actors:
            self._actors.popitem()[1].kill()

    def _forget(self, trial: Trial) -> _Actor | None:
        self._watchdog.forget(trial.trial_id)
        return self._actors.pop(trial.trial_id, None)

    def _poll(self) -> None:
        dispatcher, now = self.dispatcher, time.monotonic()
        dispatcher.state.poll()
        self.is_over |= dispatcher.state.done
        if self.is_over or now < self._maintained + MAINTAIN_EVERY:
            return
        self._maintained = now
        if now > self._refreshed + REFRESH_EVERY:
            dispatcher.health.refresh()
            self._refreshed = now
        for key in self._watchdog.frozen():
            dispatcher.lost(key, "its process had stopped responding.")
            self._actors[key].kill()
        dispatcher.maintain()
        if any(slot.left and slot.worker for slot in dispatcher.slots.values()):
            self._active = now
        patience = 2 * REFRESH_EVERY if dispatcher.supply.is_stale() else self.patience
        is_stalled = now > self._active + patience
        self.is_over = self.interrupted() or is_stalled
        if is_stalled:
            self.patience *= 2

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """Keep an error for `run` to raise. Tune would take it for one of the trial's."""
        try:
            yield
        except Exception as error:
            self.error, self.is_over = self.error or error, True


class _Batches(Searcher):
    """The searcher that hands out the next batch. A search's points come from `Search.propose`."""

    def __init__(self, bridge: _Bridge) -> None:
        super().__init__()
        self.bridge = bridge

    def suggest(self, trial_id: str) -> Any:
        return self.bridge.suggest(trial_id)

    def on_trial_complete(self, *_: Any, **__: Any) -> None:
        """`_Bridge` handles this."""

    def get_state(self) -> dict:
        return {}

    def save(self, checkpoint_path: str) -> None:
        """There is nothing to save: resuming starts from the output folder."""


class _Stopper(tune.Stopper):
    def __init__(self, bridge: _Bridge) -> None:
        self.bridge: _Bridge | None = bridge

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        assert self.bridge
        if self.bridge.is_over:
            self.bridge.end()
        return self.bridge.is_over

    def __getstate__(self) -> dict[str, None]:
        """Tune pickles its stopper into snapshots, which are never restored."""
        return {"bridge": None}


class _Fifo(FIFOScheduler):
    def choose_trial_to_run(self, tune_controller: Any) -> Trial | None:
        """A free worker goes to the newest trial. An older one may have its own on the way."""
        pending = (t for t in reversed(tune_controller.get_trials()) if t.status == Trial.PENDING)
        return next((trial for trial in pending if not trial.temporary_state.ray_actor), None)


class _Asha(ASHAScheduler, _Fifo):
    pass


def _cause_of_death(details: str) -> str:
    if "low on memory" in details or "OutOfMemory" in details:
        return _OUT_OF_MEMORY
    return "its process or its node was killed, or crashed."
