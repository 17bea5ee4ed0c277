"""Derive the trials that `flowgp extend` adds, when new overrides replace or join a sweep's own.

A new trial is a copy of an old one, with only the changes that the new overrides make. Hydra
composes the old trial's overrides and the new one's, and the difference is applied to the stored
config. So a default that has changed since the sweep began cancels out.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flowgp.config.data import BUILT_IN, PATHS
from flowgp.config.keys import Tree, assign_all, flatten, without
from flowgp.config.named_sections import PORTABLE, SECTIONS
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.runs.output_dir import Trial
from flowgp.sweep import axes, grid
from flowgp.sweep.axes import Axis
from flowgp.sweep.config_cache import Choice, ConfigCache
from flowgp.sweep.grid import Grid, Plan
from flowgp.sweep.selection import select

Point = tuple[Choice, ...]


def derive(old: Plan, typed: list[Axis], cache: ConfigCache) -> Plan:
    """The plan `old` plus the trials that the `typed` axes add, or `old` itself if none."""
    given = typed
    typed = [axis for axis in typed if not all(_is_redundant(g.axes, axis) for g in old.grids)]
    dropped = _dropped_options(old, typed) - {axis.key for axis in given}
    pairs = [
        (each, new)
        for each, share in _shares(old.grids, typed)
        for new in _joined(each.axes, share, dropped, cache)
    ]
    grid.require_size(sum(grid.size(new) for _, new in pairs))
    differing = (key for each, new in pairs for key in grid.swept_keys([each.axes, new]))
    keys = list(dict.fromkeys([*old.keys, *(axis.key for axis in typed), *differing]))
    plan = Plan(
        keys=keys,
        intervals=old.intervals,
        interpolations=dict(old.interpolations),
        grids=list(old.grids),
    )
    plan.trials = _with_keys(old, keys)
    deriver = _Deriver(plan, cache, {axis.key for axis in typed})
    for each, new in pairs:
        numbers = [deriver.number(*step) for step in _nearest_old_points(each, new)]
        plan.grids = [other for other in plan.grids if not _covers(new, other.axes)]
        plan.grids += [Grid(new, numbers)] * (not any(_covers(g.axes, new) for g in plan.grids))
    if len(plan.trials) == len(old.trials):
        return old
    varied = (key for key in keys if len({_hashable(t.swept[key]) for t in plan.trials}) > 1)
    plan.keys = list(dict.fromkeys([*old.keys, *varied]))
    plan.trials = [t._replace(swept={key: t.swept[key] for key in plan.keys}) for t in plan.trials]
    return plan


def _shares(grids: list[Grid], typed: list[Axis]) -> Iterator[tuple[Grid, list[Axis]]]:
    """Each grid with its share of the typed values. An experiment's grids `select` theirs."""
    experiments: dict[str, list[Grid]] = {}
    for each in grids:
        common = [axis for axis in each.axes if not (axis.declared or axis.selects)]
        experiments.setdefault(repr(common), []).append(each)
    for own in experiments.values():
        listed = [
            [a for a in each.axes if a.selects or (a.declared and not a.baseline)] for each in own
        ]
        yield from ((own[position], share) for position, share in select(listed, typed))


def _dropped_options(old: Plan, typed: list[Axis]) -> set[str]:
    """The last plugin's option keys, which a new plugin that joins baselines must not inherit."""
    named = {_canonical_key(axis.key) for axis in typed} & {
        k for g in old.grids for k in axes.pinned_scopes(g.axes)
    }
    parts = (axis.key.partition(".") for g in old.grids for axis in g.axes)
    return {
        f"{kind}.{option}"
        for kind, _, option in parts
        if kind in named and option not in ("", "name", *PORTABLE.get(kind, ()))
    }


def _joined(
    old: list[Axis], typed: list[Axis], dropped: set[str], cache: ConfigCache
) -> Iterator[list[Axis]]:
    """The grids that `old` becomes under `typed`. A new experiment replaces the old one's axes."""
    new_files, pinned = axes.may_add_axes(typed, cache), axes.pinned_scopes(old)
    if new_files and pinned:  # the grid that this baseline belongs to brings it again
        return
    kept = [a for a in old if a.baseline or not ((new_files and a.declared) or a.key in dropped)]
    typed = [axis for axis in typed if axes.scope(axis.key) not in pinned]
    joined = list({_canonical_key(axis.key): axis for axis in [*kept, *typed]}.values())
    for each in axes.grids(joined, cache) if new_files else [joined]:
        yield [axis for axis in each if not grid.SHARED.match(axis.key)]


def _nearest_old_points(old: Grid, new: list[Axis]) -> Iterator[tuple[int, Point, Point]]:
    """For each point of `new`: the most similar old point's trial, that old point, and the new."""
    positions = {_canonical_key(axis.key): k for k, axis in enumerate(new)}
    indices = [{_hashable(c.value): i for i, c in enumerate(axis.choices)} for axis in old.axes]
    for after in grid.points(new):
        before, index = [], 0
        for axis, index_of in zip(old.axes, indices, strict=True):
            k = positions.get(_canonical_key(axis.key))
            i = 0 if k is None or len(index_of) == 1 else index_of.get(_hashable(after[k].value), 0)
            before.append(axis.choices[i])
            index = index * len(axis.choices) + i
        yield old.trials[index], tuple(before), after


class _Deriver:
    def __init__(self, plan: Plan, cache: ConfigCache, typed: set[str]) -> None:
        self.plan, self.cache, self.typed, self.checker = plan, cache, typed, grid.ConfigChecker()
        self.by_values = {_hashable([*trial.swept.values()]): trial.number for trial in plan.trials}
        for trial in plan.trials:
            self.checker.first(config := trial.config(), config.model_dump_json(), trial.number)

    def number(self, origin: int, before: Point, after: Point) -> int:
        """The number of the trial at the point `after`, which is added if the plan lacks it.

        `origin` is the trial to copy, and `before` is its point.
        """
        if before == after:
            return origin
        plan, number, trial = self.plan, len(self.plan.trials), self.plan.trials[origin]
        before, after = self._pinned(before, trial), self._pinned(after, trial, like=before)
        old, new = self.cache.tree(before, origin), self.cache.tree(after, number)
        grid.require_shared(old, new)
        tree = self._merged(trial.config(), old, new, after)
        config = self.checker.stored(validate(RunConfig, tree), tree)
        swept = grid.swept_values(plan.keys, after, tree, config)
        values, text = _hashable([*swept.values()]), config.model_dump_json()
        if values not in self.by_values:
            self.by_values[values] = self.checker.first(config, text, number)
        if self.by_values[values] == number:
            plan.trials.append(Trial(number, swept, text))
            plan.interpolations |= (
                {number: self.cache.interpolations(after)} if config.search.samples else {}
            )
        return self.by_values[values]

    def _pinned(self, point: Point, trial: Trial, like: Point | None = None) -> Point:
        """The point with the trial's choice of each group whose default has changed since."""
        groups = [choice for choice in like or point if self.cache.is_group(choice.key)]
        today, stored = self.cache.section_names(groups), json.loads(trial.json)
        chosen = {_canonical_key(choice.key) for choice in point}
        changed_defaults = (
            k for k in SECTIONS if k not in chosen and today[k] != stored[k]["name"]
        )
        return (*(self.cache.choice(key, stored[key]["name"]) for key in changed_defaults), *point)

    def _merged(self, origin: RunConfig, old: Tree, new: Tree, after: Point) -> Tree:
        """The stored config `origin`, with the changes that lead from `old` to `new`."""
        stored, varied = origin.model_dump(), {*self.typed, *self.plan.keys}
        for key in SECTIONS:
            chosen = new[key]["name"] != old[key]["name"] or key in map(_canonical_key, self.typed)
            if key in origin.unused() and any(k.partition(".")[0] == key for k in varied):
                stored = stored | {key: new[key]}  # the old trial stands for all of these
            elif chosen and new[key]["name"] != stored[key]["name"]:
                shared = PORTABLE.get(key, set()) & stored[key].keys() & new[key].keys()
                kept = {k: stored[key][k] for k in shared if old[key].get(k) == new[key][k]}
                stored, old = stored | {key: new[key] | kept}, old | {key: new[key]}
        was, now = flatten(old), flatten(new)
        given = flatten({c.key: c.value for c in after if c.key in varied})
        changes = {k: v for k, v in now.items() if k in given or was.get(k, ...) != v}
        for key in (f"data.{key}" for key in PATHS if new["data"]["name"] in BUILT_IN):
            if key in changes and key not in self.typed:
                changes[key] = _rebased(changes[key], was.get(key), flatten(stored).get(key))
        return assign_all(without(stored, was.keys() - now.keys()), changes)


def _with_keys(plan: Plan, keys: list[str]) -> list[Trial]:
    """The plan's trials with a swept value for each of `keys`: for a new key, its fixed value."""
    lacking, trials = [key for key in keys if key not in plan.keys], list(plan.trials)
    for each in reversed(plan.grids) if lacking else ():
        point = tuple(axis.choices[0] for axis in each.axes if axis.key in lacking)
        for number in set(each.trials):
            config = (trial := plan.trials[number]).config()
            had = grid.swept_values(lacking, point, config.model_dump(), config)
            trials[trial.number] = trial._replace(swept=trial.swept | had)
    return trials


def _is_redundant(each: list[Axis], axis: Axis) -> bool:
    """Whether `axis` leaves the grid as it is: the grid has this very override, or pins its key."""
    if axes.scope(axis.key) in axes.pinned_scopes(each):
        return True
    lines = [choice.line.lstrip("+") for choice in axis.choices]
    return any([choice.line.lstrip("+") for choice in own.choices] == lines for own in each)


def _covers(larger: list[Axis], smaller: list[Axis]) -> bool:
    """Whether every point of the grid `smaller` is a point of `larger`."""
    one, other = ({a.key: {c.line for c in a.choices} for a in each} for each in (larger, smaller))
    same_keys = one.keys() == other.keys() and axes.pinned_scopes(larger) == axes.pinned_scopes(
        smaller
    )
    return same_keys and all(other[key] <= one[key] for key in one)


def _canonical_key(key: str) -> str:
    """`prior` for `prior.name` and so on, since both keys make the same choice."""
    return group if (group := key.removesuffix(".name")) in SECTIONS else key


def _hashable(value: Any) -> Any:
    """A hashable form that is equal for equal values, such as 1 and 1.0."""
    if isinstance(value, list):
        return tuple(map(_hashable, value))
    return repr(value) if isinstance(value, dict) else value


def _rebased(path: str | None, typed: str | None, stored: str | None) -> str | None:
    """Resolve a relative `path` from the directory in which `typed` had resolved to `stored`."""
    if not (stored and typed and path) or Path(typed).expanduser().is_absolute():
        return path
    if path == typed:
        return stored
    return str(Path(*Path(stored).parts[: -len(Path(typed).parts)], Path(path).expanduser()))
