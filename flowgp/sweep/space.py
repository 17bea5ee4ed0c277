"""The search space: intervals, discrete choices, and the repeats that each point runs."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

from flowgp.config.fit import VARIATIONAL
from flowgp.config.keys import Tree, assign_all, without
from flowgp.config.migration import REMOVED
from flowgp.config.plugin import Generated
from flowgp.config.run import RunConfig
from flowgp.config.search import OWN_FIGURES, Search
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError
from flowgp.launch import vetting
from flowgp.launch.start import check
from flowgp.report import posteriors
from flowgp.runs import kind, points, ranking
from flowgp.runs.output_dir import REPEATS, Trial
from flowgp.sweep.config_cache import resolve_interpolations
from flowgp.sweep.grid import Plan, require_shared


@dataclass
class Space:
    """A search space, as the manifest's entry `search` stores it."""

    intervals: dict[str, Tree]
    choices: list[Trial]
    """The grid of the discrete axes and the repeats, at the lower end of each interval."""
    interpolations: dict[int, Tree]
    """For each choice, the interpolations that depend on an interval or on the trial's number."""
    repeats: list[Tree]
    """Each combination of the swept `REPEATS` keys, such as `data.seed`."""
    outputs: list[str]
    """If the search's metric scores one of several outputs, that output's suffix."""

    @classmethod
    def of(cls, plan: Plan) -> Self | None:
        """The plan's search space, or None for a grid. Raises if it cannot be searched."""
        assert plan.config is not None
        search = plan.config.search
        if plan.intervals and not search.samples:
            key = next(iter(plan.intervals))
            raise FlowGPError(f"{key} is an interval, so say how many to try: search.samples=20.")
        if not search.samples:
            if search.asha or search.mode or search.metric != "lpds":
                raise FlowGPError(
                    "The search settings need search.samples, the number of points to try. "
                    "A grid runs every trial to its end."
                )
            return None
        if not plan.intervals and set(plan.keys) <= set(REPEATS):
            raise FlowGPError(
                "A search needs something to choose among: a list such as flow=iaf,planar, or an "
                "interval such as prior.a='tag(log, interval(0.05, 1))'."
            )
        pairs = zip(search.metrics, search.modes, strict=True)
        outputs = [end for name, mode in pairs for end in _checked_metric(plan.config, name, mode)]
        for key, interval in plan.intervals.items():
            if key in REPEATS:
                raise FlowGPError(f"{key} cannot be searched. List its values, to average them.")
            if all(trial.swept[key] is None for trial in plan.trials):
                raise FlowGPError(f"{key} cannot be searched: the method does not use it.")
            low, high = interval["low"], interval["high"]
            if not low < high or (interval["log"] and low <= 0):
                raise FlowGPError(
                    f"The interval of {key} needs low < high, and low > 0 on a log scale."
                )
        keys = [key for key in plan.keys if key in REPEATS]
        repeats = {repr(found := {k: t.swept[k] for k in keys}): found for t in plan.trials}
        interpolations = {
            number: _varying(each, plan.intervals) for number, each in plan.interpolations.items()
        }
        space = cls(plan.intervals, plan.trials, interpolations, list(repeats.values()), outputs)
        firsts = [first for first, *_ in space.candidates().values()]
        vetting.require_right([each for first in firsts for each in space._check_intervals(first)])
        space._require_same_rows()
        for metric in search.metrics:
            space._require_same_kind(metric)
            if metric in ("kl", "elbo"):
                space._require_one_posterior(metric)
        if search.asha:
            space._require_a_check(search)
        return space

    @classmethod
    def read(cls, stored: Tree) -> Self:
        choices = [
            Trial(k, each["swept"], each["config"]) for k, each in enumerate(stored["choices"])
        ]
        links = {k: each["links"] for k, each in enumerate(stored["choices"])}
        return cls(stored["intervals"], choices, links, stored["repeats"], stored["outputs"])

    def stored(self) -> Tree:
        choices = [
            {
                "swept": choice.swept,
                "config": choice.json,
                "links": self.interpolations.get(choice.number, {}),
            }
            for choice in self.choices
        ]
        stored = {"intervals": self.intervals, "choices": choices, "repeats": self.repeats}
        return stored | {"outputs": self.outputs}

    def total(self, samples: int, trials: Sequence[Trial] = ()) -> int:
        """How many trials the search will have, given those that it has."""
        return points.total(self.stored(), samples, [trial.swept for trial in trials])

    def intervals_of(self, choice: Trial) -> dict[str, Tree]:
        """The intervals that apply to the choice, unlike the options of another flow."""
        return {key: each for key, each in self.intervals.items() if choice.swept[key] is not None}

    def candidates(self) -> dict[str, list[Trial]]:
        """The choices, grouped by `candidate`: those of a group differ only in their repeats."""
        groups: dict[str, list[Trial]] = {}
        for choice in self.choices:
            groups.setdefault(self.candidate(choice), []).append(choice)
        return groups

    def candidate(self, trial: Trial) -> str:
        """A key made of the trial's values of the discrete axes."""
        others = self.intervals.keys() | self.repeats[0].keys()
        return repr(sorted(item for item in trial.swept.items() if item[0] not in others))

    def repeat(self, trial: Trial) -> int:
        """The index of the trial's repeat in `repeats`."""
        return self.repeats.index({key: trial.swept[key] for key in self.repeats[0]})

    def trial(self, choice: Trial, values: Tree, number: int) -> Trial:
        """The choice at these values of the intervals."""
        values = {key: values[key] for key in self.intervals_of(choice)}
        config = validate(RunConfig, self._tree(choice, values, number)).stored()
        return Trial(number, choice.swept | values, config.model_dump_json())

    def _tree(self, choice: Trial, values: Tree, number: int) -> Tree:
        tree = assign_all(choice.config().model_dump(), values)
        if interpolations := self.interpolations.get(choice.number):
            tree = assign_all(tree, resolve_interpolations(tree, interpolations, number))
        return without(tree, REMOVED)  # a stored search may have an interval of one

    def _check_intervals(self, choice: Trial) -> list[RunConfig]:
        """Validate the config at the upper end and inside of each interval.

        Returns those of these configs that give a plugin other options than the choice does.
        """
        own, varied = choice.config(), []
        base = own.model_dump()
        for key, interval in self.intervals_of(choice).items():
            for inside in (interval["high"], _middle(interval)):
                tree = self._tree(choice, {key: inside}, choice.number + 1)
                check(config := validate(RunConfig, tree))
                require_shared(base, config.stored().model_dump())
                if (rows := config.stored().data.model_dump()) != base["data"]:
                    raise _other_rows(rows, base["data"])
                if config.plugins() != own.plugins():
                    varied.append(config)
        return varied

    def _require_same_rows(self) -> None:
        first, *others = (
            {self.repeat(choice): choice.config().data.model_dump() for choice in choices}
            for choices in self.candidates().values()
        )
        for other in others:
            if other.keys() != first.keys():
                raise FlowGPError("A search needs the same repeats for each of its choices.")
            for repeat in (repeat for repeat in first if first[repeat] != other[repeat]):
                raise _other_rows(first[repeat], other[repeat])

    def _extremes(self, choice: Trial) -> Iterator[RunConfig]:
        """The choice at the lower ends of all its intervals, and at the upper end of each."""
        yield choice.config()
        for key, interval in self.intervals_of(choice).items():
            yield validate(RunConfig, self._tree(choice, {key: interval["high"]}, choice.number))

    def _require_one_posterior(self, metric: str) -> None:
        refusal, firsts = f"search.metric={metric} needs", dict[int, Tree]()
        for choice in self.choices:
            for config in self._extremes(choice):
                if config.method not in VARIATIONAL:
                    raise FlowGPError(f"{refusal} an ELBO, which method={config.method} lacks.")
                own = posteriors.settings(config.model_dump())
                first = firsts.setdefault(self.repeat(choice), own)
                for key in (key for key in own | first if own.get(key) != first.get(key)):
                    raise FlowGPError(
                        f"{refusal} points that share one posterior, and "
                        f"{key.removesuffix('.name')} changes it. Search by lpds instead."
                    )

    def _require_a_check(self, search: Search) -> None:
        """Refuse a first check of ASHA's that comes after the fits have ended."""
        from flowgp.inference.schedule import Schedule

        configs = [c for choice in self.choices for c in self._extremes(choice)]
        trains = [config.train for config in configs if config.method in VARIATIONAL]
        if not trains or search.metrics == ["fit_seconds"]:
            raise FlowGPError("search.asha=true needs a flow or mean field, and a score to go by.")
        steps = max(Schedule(train, train.subsets).total(0) for train in trains)
        if search.grace_steps >= steps:
            raise FlowGPError(
                f"No fit would reach ASHA's first check: search.grace_steps is "
                f"{search.grace_steps}, and they end by about step {steps}. Lower it, or leave "
                "search.asha out."
            )

    def _require_same_kind(self, metric: str) -> None:
        first, *others = (choice.kind() for choice in self.choices)
        named = {choice.config().model.likelihood for choice in self.choices}
        if "auto" in named and len(named) > 1 and not first.drawn:
            raise FlowGPError(
                "This search cannot vary model.likelihood with auto among its values: that may "
                "choose one whose scores do not compare. Name each."
            )
        for other in others:
            if other.positive_class != first.positive_class:
                key, why = "positive_class", "each is another target"
            elif other.drawn != first.drawn:
                key, why = "likelihood", "each draws other data, unless data.outcome is set"
            elif other.scale(metric) != first.scale(metric):
                key = "likelihood"
                why = f"{first.likelihood} and {other.likelihood} do not compare by {metric}"
            else:
                continue
            raise FlowGPError(f"This search cannot vary model.{key}: {why}.")


def _checked_metric(config: RunConfig, name: str, mode: str | None) -> list[str]:
    """Validate a metric of the search. Returns the suffix of the output that it scores, if any.

    The names that a user's metric or data give are known only once a trial has called them.
    """
    if name in ("lpds", *OWN_FIGURES):
        return []
    from flowgp.runs import metrics

    known, (_, end) = metrics.names(config), kind.split(name)
    ends = [end] if end and (name in known or isinstance(config.data, Generated)) else []
    if not (name in known or ends or config.metrics):
        raise FlowGPError(
            f"search.metric={name} is not known. The choices are: {', '.join(known)}, and "
            "what the functions in metrics=[...] give."
        )
    modes = {ranking.usual_mode(name, ends)}
    if config.metrics and name not in known:  # it may be the user's, and no output's
        modes.add(ranking.usual_mode(name))
    if not mode and (None in modes or len(modes) > 1):
        raise FlowGPError(f"Say whether a low or a high {name} is better: search.mode=min or max.")
    return ends


def _other_rows(one: Tree, other: Tree) -> FlowGPError:
    key = next(key for key in one | other if one.get(key) != other.get(key))
    return FlowGPError(
        f"A search cannot vary data.{key} between its points: scores on different rows do not "
        "rank. It can average over data.seed and data.fold."
    )


def _varying(interpolations: Tree, intervals: Tree) -> Tree:
    """The interpolations that depend on an interval or on the trial's number, even indirectly.

    The others keep their resolved values, since they may read what a resumed search lacks.
    """
    words = {"num", "id", *(key.rpartition(".")[2] for key in intervals)}
    varying: Tree = {}
    while more := {
        k: v for k, v in interpolations.items() if k not in varying and _reads(v, words)
    }:
        varying |= more
        words |= {key.rpartition(".")[2] for key in more}
    return varying


def _reads(interpolation: object, words: set[str]) -> bool:
    return not words.isdisjoint(re.findall(r"(\w+)\s*[},]", str(interpolation)))


def _middle(interval: Tree) -> float:
    """A value inside the interval that is not round, so that an integer key refuses a real one."""
    low, high = interval["low"], interval["high"]
    return low if isinstance(low, int) else low + (high - low) / math.pi
