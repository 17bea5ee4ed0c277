"""Hyperparameter search: Tune's `OptunaSearch` proposes the points, and none is fitted twice."""

import itertools
import operator
import random
import shlex
import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple

from flowgp.config import overrides
from flowgp.config.keys import Tree, flatten
from flowgp.runs.output_dir import OutputDir, Trial
from flowgp.runs.payload import FitResult
from flowgp.runs.ranking import Ranking
from flowgp.sweep.space import Space

TRIES = 10
"""After so many proposals that all repeat a point, the next is drawn at random from the rest."""
_CHOICE = "choice"
"""Optuna's name for the index of a candidate, which is one value of each list."""


class Search:
    """A running search. A *point* is a value of each interval and list, with a trial per repeat."""

    def __init__(self, output_dir: OutputDir, results: dict[int, FitResult]) -> None:
        import optuna
        from ray.tune.search.optuna import OptunaSearch

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.output_dir, self.rankings = output_dir, output_dir.search_rankings
        self.space = Space.read(output_dir.manifest["search"])
        candidates = self.space.candidates()
        self.candidates = list(candidates.values())
        self._choices = {name: index for index, name in enumerate(candidates)}
        # A resumed search must not propose its first points again.
        seed = (self.space.choices[0].config().seed + len(output_dir.trials)) % 2**32
        self._random, self._ids = random.Random(seed), map(str, itertools.count())
        self._names = [str(k) for k in range(len(self.rankings))]
        storage, modes = optuna.storages.InMemoryStorage(), ["max"] * len(self._names)
        metric, mode = (self._names, modes) if len(modes) > 1 else (self._names[0], "max")
        self.optuna = OptunaSearch(
            self._define, metric, mode, study_name="flowgp", storage=storage, seed=seed
        )
        self._study = optuna.load_study(study_name="flowgp", storage=storage)

        self.total, self._seen = output_dir.total, set[frozenset]()
        self._points: dict[int, tuple[str, list[int]]] = {}
        """For each trial: Optuna's id of its point, and all the point's trials."""
        self._results: dict[int, FitResult] = {}
        for numbers in output_dir.points():
            self._add(self._ask(self._parameters(output_dir.trials[numbers[0]])), numbers)
        for number, result in results.items():
            self.tell(number, result)

    def propose(self) -> list[Trial]:
        """The trials of a new point, or none once there are enough."""
        if (first := len(self.output_dir.trials)) >= self.total:
            return []
        for asked in self._proposals():
            if frozenset(asked[1].items()) not in self._seen:
                break
            self.optuna.on_trial_complete(asked[0], error=True)  # which Optuna then ignores
        values = {key: value for key, value in asked[1].items() if key != _CHOICE}
        choices = self.candidates[asked[1][_CHOICE]]
        trials = [self.space.trial(choice, values, k) for k, choice in enumerate(choices, first)]
        self.output_dir.add(trials)
        self._add(asked, [trial.number for trial in trials])
        return trials

    def point(self, number: int) -> list[int]:
        """The trials of the same point."""
        return self._points[number][1]

    def is_checked(self, number: int) -> bool:
        """Whether ASHA scores this trial: the first of its point, as scores differ by repeat."""
        return self.output_dir.settings["search"]["asha"] and number == self.point(number)[0]

    def tell(self, number: int, result: FitResult) -> None:
        """Record a trial's result. Optuna gets the point's mean once all its repeats have ended."""
        was_told = all(trial in self._results for trial in self.point(number))
        self._results[number], (key, numbers) = result, self._points[number]
        if not was_told and all(trial in self._results for trial in numbers):
            results = [self._results[trial] for trial in numbers]
            merits = _merits(results, self.rankings)
            has_failed = any(each.status == "failed" for each in results)
            scores = merits and dict(zip(self._names, merits, strict=True))
            self.optuna.on_trial_complete(key, scores or None, error=has_failed)

    def _define(self, trial: Any) -> None:
        """The search space, in which a candidate has only the intervals that apply to it."""
        choice = trial.suggest_categorical(_CHOICE, range(len(self.candidates)))
        for key, interval in self.space.intervals_of(self.candidates[choice][0]).items():
            suggest = trial.suggest_int if isinstance(interval["low"], int) else trial.suggest_float
            suggest(key, interval["low"], interval["high"], log=interval["log"])

    def _proposals(self) -> Iterator[tuple[str, Tree]]:
        yield from (self._ask() for _ in range(TRIES))
        while True:
            choice = self._random.randrange(len(self.candidates))
            intervals = self.space.intervals_of(self.candidates[choice][0])
            drawn = {_CHOICE: choice} | {key: self._draw(each) for key, each in intervals.items()}
            if frozenset(drawn.items()) not in self._seen:
                yield self._ask(drawn)

    def _draw(self, interval: Tree) -> float:
        draw = self._random.randint if isinstance(interval["low"], int) else self._random.uniform
        return draw(interval["low"], interval["high"])

    def _ask(self, fixed: Tree | None = None) -> tuple[str, Tree]:
        if fixed:
            self._study.enqueue_trial(fixed)
        parameters = self.optuna.suggest(key := next(self._ids))
        assert parameters is not None
        return key, flatten(parameters)

    def _parameters(self, trial: Trial) -> Tree:
        choice = self._choices[self.space.candidate(trial)]
        keys = self.space.intervals_of(self.candidates[choice][0])
        return {_CHOICE: choice} | {key: trial.swept[key] for key in keys}

    def _add(self, asked: tuple[str, Tree], numbers: list[int]) -> None:
        self._seen.add(frozenset(asked[1].items()))
        self._points |= dict.fromkeys(numbers, (asked[0], numbers))


class Best(NamedTuple):
    """A point of a search that no other beats in every metric."""

    trials: list[int]
    overrides: str
    """The overrides that refit the first of these trials, on all of its training rows."""


def best(output_dir: OutputDir, results: dict[int, FitResult]) -> list[Best]:
    """The best point or, with several metrics, the best trade-offs in the order of the first."""
    scored = [
        (merits, point)
        for point in output_dir.points()
        if results.keys() >= set(point)
        and (merits := _merits([results[n] for n in point], output_dir.search_rankings))
    ]
    front: list[tuple[list[float], list[int]]] = []
    for merits, point in sorted(scored, key=lambda pair: pair[0], reverse=True):
        if not any(all(map(operator.ge, better, merits)) for better, _ in front):
            front.append((merits, point))
    configs = [(point, output_dir.trials[point[0]].config()) for _, point in front]
    return [Best(point, shlex.join(overrides.from_config(config))) for point, config in configs]


def _merits(results: list[FitResult], rankings: list[Ranking]) -> list[float] | None:
    """The repeats' mean merits. None if one has no score, since the rest may be the easy ones."""
    steering = [ranking.steering for ranking in rankings]
    scores = [result.metrics() for result in results if result.status == "finished"]
    if len(scores) < len(results) or any(r.metric not in each for r in steering for each in scores):
        return None
    return [statistics.fmean(r.merit(each[r.metric]) for each in scores) for r in steering]
