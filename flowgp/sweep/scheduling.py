"""Feed a ledger's trials to Ray Tune, and its events back to the ledger.

Tune places trials, reuses workers and prunes. The record of the sweep is the output folder, so
Tune's own snapshots, loggers and retries are off.
"""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.experiment import Trial as TuneTrial
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search import Searcher

from flowgp.config.run import RunConfig
from flowgp.data.sources import Source
from flowgp.environment import variables
from flowgp.runs.outcome import Outcome
from flowgp.runs.output import Trial
from flowgp.sweep.cluster import Request
from flowgp.sweep.ledger import Ledger
from flowgp.sweep.search import SCORE
from flowgp.sweep.worker import Parcel, run_trial

_SWITCHES = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_STRICT_METRIC_CHECKING": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
    "TUNE_PRINT_ALL_TRIAL_ERRORS": "0",
    "TUNE_RESULT_BUFFER_LENGTH": "1",
    "RAY_AIR_NEW_OUTPUT": "0",
}


class _Over(BaseException):
    """Leaves Tune's loop at once, without the summary of all trials that it would then write."""


def run(
    ledger: Ledger,
    config: RunConfig,
    sources: dict[str, Source],
    request: Callable[[Trial], Request],
    slots: int,
    scratch: Path,
    tick: Callable[[], bool],
) -> None:
    """Run trials until none is left, or until `tick`, which is called often, returns True."""
    # A trial waits behind each running one, so that no worker idles. Optuna does better without.
    limit = config.cluster.max_concurrent or (slots if ledger.search else None)
    feed = _Feed(ledger, request, limit)
    asha = ASHAScheduler("step", SCORE, "max", 10**9, config.search.grace_steps, 3)
    trainable = tune.with_resources(
        tune.with_parameters(run_trial, sources=sources),
        lambda parameters: tune.PlacementGroupFactory([parameters["request"]]),
    )
    events = _Events(ledger, feed, tick)
    logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
    pending = {"TUNE_MAX_PENDING_TRIALS_PG": str(min(slots, limit or slots, 200))}
    with variables(_SWITCHES | pending), contextlib.suppress(_Over):
        tune.run(
            trainable,
            name="flowgp",
            num_samples=-1,
            search_alg=feed,
            scheduler=asha if config.search.asha else None,
            callbacks=[events],
            reuse_actors=True,
            storage_path=str(scratch),
            trial_dirname_creator=lambda trial: trial.trial_id,
            verbose=0,
        )
    if events.error:
        raise events.error


class _Feed(Searcher):
    def __init__(
        self, ledger: Ledger, request: Callable[[Trial], Request], limit: int | None
    ) -> None:
        super().__init__()
        self.ledger, self.request, self.limit = ledger, request, limit
        self.in_flight: dict[str, int] = {}

    def suggest(self, trial_id: str) -> dict[str, Any] | None:
        if len(self.in_flight) == self.limit or (trial := self.ledger.next()) is None:
            return None
        self.in_flight[trial_id] = trial.number
        wanted, checkpoint = (
            self.request(trial),
            self.ledger.output.folder(trial.number).checkpoint(),
        )
        return {"job": Parcel((trial.json, wanted.CPU, checkpoint)), "request": wanted.amounts()}

    def on_trial_complete(self, *_: Any, **__: Any) -> None:
        """`_Events` hears of that too, and with the outcome."""

    def get_state(self) -> dict:
        return {}

    def save(self, checkpoint_path: str) -> None:
        """There is nothing to save: resuming starts from the output folder."""


class _Events(tune.Callback):
    def __init__(self, ledger: Ledger, feed: _Feed, tick: Callable[[], bool]) -> None:
        self.ledger, self.in_flight, self.tick = ledger, feed.in_flight, tick
        self.error: Exception | None = None

    def on_step_end(self, iteration: int, trials: list, **_: Any) -> None:
        if self.tick() or self.ledger.done:
            raise _Over

    def on_trial_start(self, iteration: int, trials: list, trial: TuneTrial, **_: Any) -> None:
        self.ledger.started(self.in_flight[trial.trial_id])

    def on_trial_result(
        self, iteration: int, trials: list, trial: TuneTrial, result: dict[str, Any], **_: Any
    ) -> None:
        if "saved" in result:
            self._do(self.ledger.saved, self.in_flight[trial.trial_id], *result["saved"].take())
        if "outcome" in result:
            self._do(self.ledger.ended, self._release(trial), result["outcome"].take())

    def on_trial_complete(self, iteration: int, trials: list, trial: TuneTrial, **_: Any) -> None:
        if trial.trial_id not in self.in_flight:
            return
        number, last = self._release(trial), trial.last_result
        config = self.ledger.output.trials[number].config()
        if SCORE in last:  # ASHA has stopped it
            outcome = Outcome.of(config, "stopped", steps=last["step"], **{SCORE: last[SCORE]})
        else:
            outcome = Outcome.of(config, "failed", error="The trial exited without a result.")
        self._do(self.ledger.ended, number, outcome)

    def on_trial_error(self, iteration: int, trials: list, trial: TuneTrial, **_: Any) -> None:
        if trial.trial_id in self.in_flight:
            said = str(trial.get_pickled_error() or trial.get_error() or "")
            self._do(self.ledger.lost, self._release(trial), _cause(said))

    def _release(self, trial: TuneTrial) -> int:
        for config in (trial.config, trial.evaluated_params):
            config["job"].take()
        return self.in_flight.pop(trial.trial_id)

    def _do(self, action: Callable[..., None], *arguments: Any) -> None:
        """Tune would take a fault of the driver, such as a full disk, for a fault of the trial."""
        try:
            action(*arguments)
        except Exception as error:
            self.error = error
            raise _Over from None


def _cause(error: str) -> str:
    if "low on memory" in error or "OutOfMemory" in error:
        return "its node ran out of memory."
    if "ActorDiedError" in error or "died" in error or "unavailable" in error or not error:
        return "its process or its node was killed, or crashed."
    return error.strip().splitlines()[-1]
