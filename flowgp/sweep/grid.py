"""From a sweep's axes to its list of trials, each of them checked."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flowgp.config.data import seed_matters
from flowgp.config.keys import Tree, flatten, lookup
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.data.messages import count
from flowgp.errors import FlowGPError, warn
from flowgp.launch.start import check
from flowgp.runs.output_dir import Trial
from flowgp.sweep import axes
from flowgp.sweep.axes import MOST_TRIALS, Axis
from flowgp.sweep.composer import Choice, Composer

SHARED = re.compile(r"(output_dir|dry_run|tracking|search|cluster(?!\.\w+_per_trial))\b")
"""Matches the keys that all trials of a sweep have in common."""
_SHARED_SECTIONS = ("output_dir", "dry_run", "tracking", "search", "cluster")
_BUILT = ("method", "prior", "kernel", "flow", "model", "metrics", "callbacks")


class Grid(NamedTuple):
    axes: list[Axis]
    """Without the keys that all trials share."""
    trials: list[int]
    """The trial that gives each point's fit."""


@dataclass
class Plan:
    config: RunConfig | None = None
    """The first trial's, as typed. It gives the settings that all share."""
    keys: list[str] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    intervals: dict[str, Tree] = field(default_factory=dict)
    """The keys that a search explores. The trials then hold the lower end of each."""
    links: dict[int, Tree] = field(default_factory=dict)
    """The interpolations of each trial, which a search has to resolve again."""
    grids: list[Grid] = field(default_factory=list)


class Fits:
    """Checks configs, and tells which of them would repeat a fit."""

    def __init__(self) -> None:
        self._seen: dict[int, int] = {}
        self._checked: dict[str, Tree] = {}
        self._repeats = self._idle_seeds = 0

    def stored(self, config: RunConfig, tree: Tree) -> RunConfig:
        """The config as it is written down, with its plugins' defaults."""
        data = sorted(tree["data"]), config.data.name, config.data.model_extra
        if (built := repr([data, *map(tree.get, _BUILT)])) not in self._checked:
            check(config)
            self._checked[built] = {p.key: p for p in config.fit_settings().completed().plugins()}
        return config.stored(**self._checked[built])

    def first(self, config: RunConfig, text: str, number: int, noted: bool = True) -> int:
        """The first trial that gives this config's fit, or else `number`. `text` is its JSON."""
        unused: dict[str, Any] = dict.fromkeys(config.unused(), True)
        if idle := not (config.search.samples or seed_matters(vars(config.data))):
            unused["data"] = {"seed"}
        identity = hash(config.model_dump_json(exclude=unused) if unused else text)
        if (first := self._seen.setdefault(identity, number)) != number and noted:
            self._repeats, self._idle_seeds = self._repeats + 1, self._idle_seeds + idle
        return first

    def note_repeats(self, keys: list[str]) -> None:
        why = " data.seed changes nothing where the rows are not split at random."
        why *= bool(self._idle_seeds and "data.seed" in keys)
        if self._repeats:
            warn(f"Left out {count(self._repeats, 'trial')} that would repeat another's fit.{why}")


def plan(composer: Composer, overrides: list[str]) -> Plan:
    """The union of the grids, without trials that would give the same fit."""
    grids = list(axes.grids(axes.parse(overrides, composer), composer))
    found, fits, first = Plan(keys=swept_keys(grids), intervals=_intervals(grids)), Fits(), None
    if shared := [key for key in found.keys if SHARED.match(key)]:
        raise FlowGPError(f"{shared[0]} cannot be swept: all trials of a sweep share it.")
    require_size(sum(map(size, grids)))
    for each in grids:
        found.grids.append(Grid([axis for axis in each if not SHARED.match(axis.key)], []))
        noted = not axes.held(each)  # a baseline is expected to meet the trials of its grid
        for point in points(each):
            number = len(found.trials)
            tree = composer.tree(point, number)
            config = validate(RunConfig, tree)
            found.config, first = found.config or config, first or tree
            require_shared(first, tree)
            config = fits.stored(config, tree)
            found.grids[-1].trials.append(
                fits.first(config, text := config.model_dump_json(), number, noted)
            )
            if found.grids[-1].trials[-1] == number:
                swept = swept_values(found.keys, point, tree, config)
                found.trials.append(Trial(number, swept, text))
                found.links |= {number: composer.links(point)} if found.intervals else {}
    fits.note_repeats(found.keys)
    return found


def points(grid: list[Axis]) -> Iterator[tuple[Choice, ...]]:
    """In the order of Hydra's own sweeper."""
    return itertools.product(*(axis.choices for axis in grid))


def size(grid: list[Axis]) -> int:
    return math.prod(len(axis.choices) for axis in grid)


def require_size(trials: int) -> None:
    if trials > MOST_TRIALS:
        raise FlowGPError(f"This grid has {trials:,} trials, and a sweep takes {MOST_TRIALS:,}.")


def require_shared(first: Tree, tree: Tree) -> None:
    """An interpolation or an experiment can make such a key differ, although it is not swept."""
    for section in (name for name in _SHARED_SECTIONS if tree.get(name) != first.get(name)):
        one, other = (flatten({section: each.get(section)}) for each in (first, tree))
        for key in filter(SHARED.match, one | other):
            if one.get(key) != other.get(key):
                raise FlowGPError(
                    f"{key} cannot differ between trials, as {one.get(key)} and {other.get(key)} "
                    "do: all trials of a sweep share it. Give it one value, or start a sweep for "
                    "each."
                )


def swept_keys(grids: list[list[Axis]]) -> list[str]:
    """The keys that are swept within a grid, or that differ between grids."""
    each = [{axis.key: axis for axis in grid} for grid in grids]
    return [
        key
        for key in dict.fromkeys(itertools.chain(*each))
        if any(key not in g or g[key].swept or g[key].choices != each[0][key].choices for g in each)
    ]


def swept_values(keys: list[str], point: tuple[Choice, ...], tree: Tree, config: RunConfig) -> Tree:
    """As typed, or else as composed, and None where the method ignores the key."""
    typed, unused = {choice.key: choice.value for choice in point}, config.unused()
    values = {key: typed[key] if key in typed else lookup(tree, key) for key in keys}
    return values | {key: None for key in keys if key.partition(".")[0] in unused}


def _intervals(grids: list[list[Axis]]) -> dict[str, Tree]:
    first, *others = ({a.key: a.interval for a in grid if a.interval} for grid in grids)
    if any(other != first for other in others):
        raise FlowGPError("A search needs the same intervals in all of its grids and experiments.")
    return first
