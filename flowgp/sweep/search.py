"""Hyperparameter search: Optuna proposes points, ASHA prunes, and validation scores rank them."""

import logging
import shlex
import statistics
from types import SimpleNamespace
from typing import Any, NamedTuple

from flowgp.config import overrides
from flowgp.config.keys import Tree
from flowgp.runs.output_dir import OutputDir, Trial
from flowgp.runs.payload import FitResult
from flowgp.runs.ranking import Ranking
from flowgp.sweep.space import Space

_MERIT = "merit"


class Search:
    """A running search over intervals.

    A *point* is a value of each interval and each discrete axis. It has one trial per repeat.
    """

    def __init__(self, output_dir: OutputDir, results: dict[int, FitResult]) -> None:
        import optuna
        from ray import tune
        from ray.tune.schedulers import ASHAScheduler
        from ray.tune.search.optuna import OptunaSearch

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        logging.getLogger("ray.tune").setLevel(logging.CRITICAL)
        self.output_dir, self.settings = output_dir, output_dir.settings["search"]
        self.space = Space.read(output_dir.manifest["search"])
        self.ranking = output_dir.search_ranking
        self.candidates = self.space.candidates()
        domains: Tree = {"choice": tune.choice(range(len(self.candidates)))}
        for key, interval in self.space.intervals.items():
            low, high, log = interval["low"], interval["high"], interval["log"]
            if isinstance(low, int):
                domains[key] = (tune.lograndint if log else tune.randint)(low, high + 1)
            else:
                domains[key] = (tune.loguniform if log else tune.uniform)(low, high)
        # A resumed search must not propose its first points again.
        seed = (self.space.choices[0].config().seed + len(output_dir.trials)) % 2**32
        self.optuna = OptunaSearch(domains, _MERIT, "max", seed=seed)
        grace = self.settings["grace_steps"]
        self.ashas = [  # scores compare only within a repeat
            ASHAScheduler("step", _MERIT, "max", 10**9, grace, reduction_factor=3)
            for _ in self.space.repeats
        ]
        self.points = output_dir.points()
        self._point = {number: k for k, numbers in enumerate(self.points) for number in numbers}
        self._results: dict[int, FitResult] = {}
        self._verdicts: dict[tuple[int, int], bool] = {}
        self._asked: set[int] = set()
        for number, result in results.items():
            self.tell(number, result)

    def propose(self) -> list[Trial]:
        """The trials of a new point, or none once there are `search.samples` points."""
        point, first = len(self.points), len(self.output_dir.trials)
        if point >= self.settings["samples"]:
            return []
        values = self.optuna.suggest(str(point))
        assert values is not None
        self._asked.add(point)
        choices = list(self.candidates.values())[values.pop("choice")]
        trials = [self.space.trial(choice, values, k) for k, choice in enumerate(choices, first)]
        self.output_dir.add(trials)
        self.points.append([trial.number for trial in trials])
        self._point |= dict.fromkeys(self.points[-1], point)
        return trials

    def prunes(self, number: int, step: int, score: float) -> bool:
        """Whether ASHA drops the trial, which has this validation score at this step.

        The first of a point's trials to get there decides for all of them.
        """
        asha = self.ashas[self.space.repeat(self.output_dir.trials[number])]
        trial: Any = SimpleNamespace(trial_id=str(number))  # all that ASHA asks of a Tune trial
        controller: Any = None
        asha.on_trial_add(controller, trial)
        report = {"step": step, _MERIT: self.ranking.merit(score)}
        stops = asha.on_trial_result(controller, trial, report) == asha.STOP
        point = self._point[number]
        for ended in (self._results[n] for n in self.points[point] if n in self._results):
            if ended.status != "failed":  # perhaps under an earlier driver
                return ended.status == "stopped" and step >= (ended.steps or 0)
        return self._verdicts.setdefault((point, step), stops)

    def tell(self, number: int, result: FitResult) -> None:
        """Record a trial's result. Optuna gets the point's mean once all its repeats have ended."""
        self._results[number], point = result, self._point[number]
        if not all(trial in self._results for trial in self.points[point]):
            return
        merit = _merit([self._results[trial] for trial in self.points[point]], self.ranking)
        if point in self._asked:
            self._asked.remove(point)
            scored = None if merit is None else {_MERIT: merit}
            self.optuna.on_trial_complete(str(point), scored, error=merit is None)
        elif merit is not None:
            trial = self.output_dir.trials[number]
            values = {key: trial.swept[key] for key in self.space.intervals}
            choice = list(self.candidates).index(self.space.candidate(trial))
            self.optuna.add_evaluated_point(values | {"choice": choice}, merit)


class Best(NamedTuple):
    """The best point of a search."""

    trials: list[int]
    overrides: str
    """The overrides that refit the first of these trials, on all of its training rows."""


def best(output_dir: OutputDir, results: dict[int, FitResult]) -> Best | None:
    """The best of the points that have finished all their repeats. A grid has none."""
    finished = {number for number, result in results.items() if result.status == "finished"}
    merits = [
        (merit, point)
        for point in output_dir.points()
        if finished.issuperset(point)
        and (merit := _merit([results[n] for n in point], output_dir.search_ranking)) is not None
    ]
    if not merits:
        return None
    _, point = max(merits, key=lambda pair: pair[0])
    return Best(point, shlex.join(overrides.from_config(output_dir.trials[point[0]].config())))


def _merit(results: list[FitResult], ranking: Ranking) -> float | None:
    """The repeats' mean merit. None if one has no score, since the rest may be the easy ones."""
    scores = [result.metrics().get(ranking.metric) for result in results]
    return None if None in scores else statistics.fmean(map(ranking.merit, scores))
