"""Expand a sweep's axes to its list of trials, each validated, without duplicates."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flowgp import registry
from flowgp.config.data import seed_matters
from flowgp.config.keys import Tree, flatten, lookup
from flowgp.config.plugin import Plugin
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.data.messages import count
from flowgp.errors import FlowGPError, warn
from flowgp.launch.start import check
from flowgp.runs.output_dir import Trial
from flowgp.sweep import axes
from flowgp.sweep.axes import MAX_TRIALS, Axis
from flowgp.sweep.config_cache import Choice, ConfigCache

SHARED = re.compile(r"(output_dir|dry_run|tracking|search|cluster(?!\.\w+_per_trial))\b")
"""Matches the keys that all trials of a sweep have in common."""
_SHARED_SECTIONS = ("output_dir", "dry_run", "tracking", "search", "cluster")
_CHECKED_SECTIONS = ("method", "prior", "kernel", "flow", "model", "metrics", "callbacks")


class Grid(NamedTuple):
    """The Cartesian product of some axes. A sweep is a union of grids."""

    axes: list[Axis]
    """Its axes, without those of keys that all trials share."""
    trials: list[int]
    """The trial number of each point. Points that give the same fit share a trial."""


@dataclass
class Plan:
    """A sweep's trials, and the grids that they came from."""

    config: RunConfig | None = None
    """The first trial's config, which gives the settings that all trials share."""
    keys: list[str] = field(default_factory=list)
    """The swept keys."""
    trials: list[Trial] = field(default_factory=list)
    intervals: dict[str, Tree] = field(default_factory=dict)
    """The keys that a search explores. The trials then hold the lower end of each."""
    interpolations: dict[int, Tree] = field(default_factory=dict)
    """The interpolations of each trial, which a search has to resolve again."""
    grids: list[Grid] = field(default_factory=list)


class ConfigChecker:
    """Checks the plugins of configs, once for each combination, and detects duplicate fits."""

    def __init__(self) -> None:
        self._seen: dict[int, int] = {}
        self._checked: dict[str, Tree] = {}
        self._duplicates = self._unused_seeds = 0
        self._known, self._foreign = set[str](), dict[str, Plugin]()

    def stored(self, config: RunConfig, tree: Tree) -> RunConfig:
        """Check the config, and return it as it is stored, with its plugins' defaults.

        In a search, each plugin gets only the options that it has.
        """
        data = sorted(tree["data"]), config.data.name, config.data.model_extra
        if (built := repr([data, *map(tree.get, _CHECKED_SECTIONS)])) not in self._checked:
            own = self._with_own_options(config) if config.search.samples else config
            check(own)
            self._checked[built] = {p.key: p for p in own.fit_settings().completed().plugins()}
        return config.stored(**self._checked[built])

    def require_known_options(self) -> None:
        """Raise if none of the sweep's plugins has had one of the options."""
        for key in self._foreign.keys() - self._known:
            self._foreign[key].options()

    def _with_own_options(self, config: RunConfig) -> RunConfig:
        sections = {}
        for plugin in config.fit_settings().plugins():
            parameters = registry.parameters(plugin.kind, plugin.load())
            takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)
            given, names = set(plugin.model_extra or ()), {p.name for p in parameters}
            foreign = set() if takes_any else given - names
            self._known |= {f"{plugin.key}.{name}" for name in given - foreign}
            self._foreign |= {f"{plugin.key}.{name}": plugin for name in foreign}
            sections[plugin.key] = type(plugin)(**plugin.model_dump(exclude=foreign))
        return config.model_copy(update=sections)

    def first(self, config: RunConfig, text: str, number: int, report: bool = True) -> int:
        """The number of the first trial that gives the same fit as `config`, or else `number`.

        `text` is the config's JSON. With `report`, a duplicate counts for `warn_of_duplicates`.
        """
        unused: dict[str, Any] = dict.fromkeys(config.unused(), True)
        if seed_unused := not (config.search.holds_out or seed_matters(vars(config.data))):
            unused["data"] = {"seed"}
        identity = hash(config.model_dump_json(exclude=unused) if unused else text)
        if (first := self._seen.setdefault(identity, number)) != number and report:
            self._duplicates += 1
            self._unused_seeds += seed_unused
        return first

    def warn_of_duplicates(self, keys: list[str]) -> None:
        why = " data.seed changes nothing where the rows are not split at random."
        why *= bool(self._unused_seeds and "data.seed" in keys)
        if self._duplicates:
            warn(
                f"Left out {count(self._duplicates, 'trial')} that would repeat another's fit.{why}"
            )


def plan(cache: ConfigCache, overrides: list[str]) -> Plan:
    """The trials of these overrides: the union of their grids, without duplicate fits."""
    grids = list(axes.grids(axes.parse(overrides, cache), cache))
    found = Plan(keys=swept_keys(grids), intervals=_intervals(grids))
    checker = ConfigChecker()
    first = None
    if shared := [key for key in found.keys if SHARED.match(key)]:
        raise FlowGPError(f"{shared[0]} cannot be swept: all trials of a sweep share it.")
    require_size(sum(map(size, grids)))
    for each in grids:
        found.grids.append(Grid([axis for axis in each if not SHARED.match(axis.key)], []))
        report = not axes.pinned_scopes(each)  # a baseline may well repeat a trial of its grid
        for point in points(each):
            number = len(found.trials)
            tree = cache.tree(point, number)
            config = validate(RunConfig, tree)
            found.config, first = found.config or config, first or tree
            require_shared(first, tree)
            config = checker.stored(config, tree)
            found.grids[-1].trials.append(
                checker.first(config, text := config.model_dump_json(), number, report)
            )
            if found.grids[-1].trials[-1] == number:
                swept = swept_values(found.keys, point, tree, config)
                found.trials.append(Trial(number, swept, text))
                found.interpolations |= (
                    {number: cache.interpolations(point)} if config.search.samples else {}
                )
    checker.require_known_options()
    checker.warn_of_duplicates(found.keys)
    return found


def points(grid: list[Axis]) -> Iterator[tuple[Choice, ...]]:
    """The grid's points, in the order of Hydra's own sweeper."""
    return itertools.product(*(axis.choices for axis in grid))


def size(grid: list[Axis]) -> int:
    return math.prod(len(axis.choices) for axis in grid)


def require_size(trials: int) -> None:
    if trials > MAX_TRIALS:
        raise FlowGPError(f"This grid has {trials:,} trials, and the limit is {MAX_TRIALS:,}.")


def require_shared(first: Tree, tree: Tree) -> None:
    """Raise if two configs differ in a `SHARED` key, as an interpolation or an experiment may."""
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
    """The point's value of each key, as typed or else as composed. None if it is unused."""
    typed, unused = {choice.key: choice.value for choice in point}, config.unused()
    values = {key: typed[key] if key in typed else lookup(tree, key) for key in keys}
    return values | {key: None for key in keys if _is_ignored(key, unused, config)}


def _is_ignored(key: str, unused: set[str], config: RunConfig) -> bool:
    """Whether the key is of a section that the method ignores, or an option of another plugin."""
    section, _, option = key.partition(".")
    is_option = section in registry.KINDS and option
    return section in unused or bool(
        is_option and not hasattr(getattr(config, section), option.partition(".")[0])
    )


def _intervals(grids: list[list[Axis]]) -> dict[str, Tree]:
    first, *others = ({a.key: a.interval for a in grid if a.interval} for grid in grids)
    if any(other != first for other in others):
        raise FlowGPError("A search needs the same intervals in all of its grids and experiments.")
    return first
