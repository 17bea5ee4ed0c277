"""A search over intervals: Optuna proposes trials, and the validation LPDS judges them."""

import json
import math
import shlex
from types import SimpleNamespace
from typing import Any

from flowgp.config.keys import Tree, assign_all
from flowgp.config.passwords import HIDDEN
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError
from flowgp.model import assembly
from flowgp.runs.outcome import Result
from flowgp.runs.output import Output, Trial
from flowgp.sweep.grid import Plan

SCORE = "validation_lpds"


def space(plan: Plan) -> Tree | None:
    """What a search needs to go on later, or None for a grid. Refuses what cannot be searched."""
    assert plan.config is not None
    search = plan.config.search
    if plan.intervals and not search.samples:
        key = next(iter(plan.intervals))
        raise FlowGPError(f"{key} is an interval, so say how many to try: search.samples=20.")
    if not plan.intervals:
        if search.samples or search.asha:
            raise FlowGPError(
                "search.samples and search.asha need an interval, such as "
                "prior.a='tag(log, interval(0.05, 1))'. A grid runs every trial to its end."
            )
        return None
    if data := [key for key in plan.keys if key.partition(".")[0] == "data"]:
        raise FlowGPError(f"A search cannot sweep {data[0]}: scores on different rows do not rank.")
    for key, interval in plan.intervals.items():
        if not interval["low"] < interval["high"] or (interval["log"] and interval["low"] <= 0):
            raise FlowGPError(f"The interval of {key} must rise, and lie above 0 on a log scale.")
        for trial in plan.trials:
            for inside in (interval["high"], _middle(interval)):
                assembly.check(_filled(trial, {key: inside}))
    choices = [{"swept": trial.swept, "config": trial.json} for trial in plan.trials]
    return {"intervals": plan.intervals, "choices": choices}


def choices(space: Tree) -> list[Trial]:
    """The points of the discrete axes."""
    return [Trial(k, c["swept"], c["config"]) for k, c in enumerate(space["choices"])]


class Search:
    def __init__(self, output: Output, samples: int, results: dict[int, Result]) -> None:
        import optuna
        from ray import tune
        from ray.tune.schedulers import ASHAScheduler
        from ray.tune.search.optuna import OptunaSearch

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.output, self.samples = output, samples
        self.intervals = output.manifest["search"]["intervals"]
        self.choices = choices(output.manifest["search"])
        domains: Tree = {"choice": tune.choice(range(len(self.choices)))}
        for key, interval in self.intervals.items():
            low, high, log = interval["low"], interval["high"], interval["log"]
            if isinstance(low, int):
                domains[key] = (tune.lograndint if log else tune.randint)(low, high + 1)
            else:
                domains[key] = (tune.loguniform if log else tune.uniform)(low, high)
        # A resumed search must not propose its first points again.
        seed = (self.choices[0].config().seed + len(output.trials)) % 2**32
        self.optuna = OptunaSearch(domains, SCORE, "max", seed=seed)
        grace = output.settings["search"]["grace_steps"]
        self.asha = ASHAScheduler("step", SCORE, "max", 10**9, grace, reduction_factor=3)
        self.asked: set[int] = set()
        for number, result in results.items():
            self.tell(number, result)

    def propose(self) -> Trial | None:
        number = len(self.output.trials)
        if number >= self.samples:
            return None
        point = self.optuna.suggest(str(number))
        assert point is not None
        self.asked.add(number)
        choice = self.choices[point.pop("choice")]
        trial = Trial(number, choice.swept | point, _filled(choice, point).model_dump_json())
        self.output.add([trial])
        return trial

    def prunes(self, number: int, step: int, score: float) -> bool:
        """Whether ASHA drops the trial, which has this validation score at this step."""
        trial: Any = SimpleNamespace(trial_id=str(number))  # all that ASHA asks of a Tune trial
        controller: Any = None
        self.asha.on_trial_add(controller, trial)
        verdict = self.asha.on_trial_result(controller, trial, {"step": step, SCORE: score})
        return verdict == self.asha.STOP

    def tell(self, number: int, result: Result) -> None:
        score = result.validation_lpds
        if number in self.asked:
            self.asked.remove(number)
            scored = None if score is None else {SCORE: score}
            self.optuna.on_trial_complete(str(number), scored, error=score is None)
        elif score is not None:
            swept = self.output.trials[number].swept
            point = {key: swept[key] for key in self.intervals}
            choice = next(c.number for c in self.choices if c.swept | point == swept)
            self.optuna.add_evaluated_point(point | {"choice": choice}, score)


def best(output: Output, results: dict[int, Result]) -> tuple[int, str] | None:
    """The finished trial with the best validation score, and the overrides for its config.

    A grid has none.
    """
    finished = {n: r.validation_lpds for n, r in results.items() if r.status == "finished"}
    scores = {number: score for number, score in finished.items() if score is not None}
    if not scores:
        return None
    number = max(scores, key=scores.__getitem__)
    dropped = (*(f"{key}=" for key in output.keys), "search.", "output_dir=", "cluster", "hydra")
    kept = [
        line for line in output.manifest["overrides"] if not line.lstrip("+").startswith(dropped)
    ]
    swept = output.trials[number].swept.items()
    chosen = [f"{key}={_typed(value)}" for key, value in swept if value is not None]
    return number, shlex.join([*(line for line in kept if HIDDEN not in line), *chosen])


def _filled(choice: Trial, point: Tree) -> RunConfig:
    return validate(RunConfig, assign_all(json.loads(choice.json), point))


def _middle(interval: Tree) -> float:
    """A typical value, which shows up a real interval over a key that takes whole numbers."""
    low, high = interval["low"], interval["high"]
    return low if isinstance(low, int) else low + (high - low) / math.pi


def _typed(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
