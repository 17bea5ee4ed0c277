"""The trials that a sweep lacks, once new overrides replace or join those of its grids.

A new trial is an old one with only that changed which the new overrides change. Hydra composes the
old trial's overrides and the new one's, and the difference is applied to the stored config. So a
default that has changed since cancels out.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from flowgp.config.data import BUILT_IN, PATHS
from flowgp.config.keys import Tree, assign_all, flatten, without
from flowgp.config.run import RunConfig
from flowgp.config.sections import PORTABLE
from flowgp.config.source import SECTIONS
from flowgp.config.validation import validate
from flowgp.runs.output_dir import Trial
from flowgp.sweep import axes, grid
from flowgp.sweep.axes import Axis
from flowgp.sweep.composer import Choice, Composer
from flowgp.sweep.grid import Grid, Plan

Point = tuple[Choice, ...]


def derive(old: Plan, typed: list[Axis], composer: Composer) -> Plan:
    """The old plan with its new trials. The old ones get a value of each new key."""
    given, typed = typed, [axis for axis in typed if not all(_has(g.axes, axis) for g in old.grids)]
    left = _left_behind(old, typed) - {axis.key for axis in given}
    pairs = [(each, new) for each in old.grids for new in _joined(each.axes, typed, left, composer)]
    grid.require_size(sum(grid.size(new) for _, new in pairs))
    differing = (key for each, new in pairs for key in grid.swept_keys([each.axes, new]))
    keys = list(dict.fromkeys([*old.keys, *(axis.key for axis in typed), *differing]))
    plan = Plan(keys=keys, intervals=old.intervals, links=dict(old.links), grids=list(old.grids))
    plan.trials = _with_keys(old, keys)
    deriver = _Deriver(plan, composer, {axis.key for axis in typed})
    for each, new in pairs:
        numbers = [deriver.number(*step) for step in _steps(each, new)]
        plan.grids = [other for other in plan.grids if not _covers(new, other.axes)]
        plan.grids += [Grid(new, numbers)] * (not any(_covers(g.axes, new) for g in plan.grids))
    if len(plan.trials) == len(old.trials):
        return old
    varied = (key for key in keys if len({_hashed(t.swept[key]) for t in plan.trials}) > 1)
    plan.keys = list(dict.fromkeys([*old.keys, *varied]))
    plan.trials = [t._replace(swept={key: t.swept[key] for key in plan.keys}) for t in plan.trials]
    return plan


def _left_behind(old: Plan, typed: list[Axis]) -> set[str]:
    """A further plugin that is ranked against baselines does not take the last one's options."""
    named = {_slot(axis.key) for axis in typed} & {k for g in old.grids for k in axes.held(g.axes)}
    parts = (axis.key.partition(".") for g in old.grids for axis in g.axes)
    return {
        f"{kind}.{option}"
        for kind, _, option in parts
        if kind in named and option not in ("", "name", *PORTABLE.get(kind, ()))
    }


def _joined(
    old: list[Axis], typed: list[Axis], left: set[str], composer: Composer
) -> Iterator[list[Axis]]:
    """The grids that one becomes. Another experiment brings its own axes for those of the first."""
    anew, held = axes.may_declare(typed, composer), axes.held(old)
    if anew and held:  # the grid that this baseline belongs to brings it again
        return
    kept = [a for a in old if a.baseline or not ((anew and a.declared) or a.key in left)]
    typed = [axis for axis in typed if axes.scope(axis.key) not in held]
    joined = list({_slot(axis.key): axis for axis in [*kept, *typed]}.values())
    for each in axes.grids(joined, composer) if anew else [joined]:
        yield [axis for axis in each if not grid.SHARED.match(axis.key)]


def _steps(old: Grid, new: list[Axis]) -> Iterator[tuple[int, Point, Point]]:
    """For each new point: the trial of the old point that is most like it, that point, and it."""
    slots = {_slot(axis.key): k for k, axis in enumerate(new)}
    places = [{_hashed(c.value): i for i, c in enumerate(axis.choices)} for axis in old.axes]
    for after in grid.points(new):
        before, index = [], 0
        for axis, place in zip(old.axes, places, strict=True):
            k = slots.get(_slot(axis.key))
            i = 0 if k is None or len(place) == 1 else place.get(_hashed(after[k].value), 0)
            before.append(axis.choices[i])
            index = index * len(axis.choices) + i
        yield old.trials[index], tuple(before), after


class _Deriver:
    def __init__(self, plan: Plan, composer: Composer, typed: set[str]) -> None:
        self.plan, self.composer, self.typed, self.fits = plan, composer, typed, grid.Fits()
        self.by_values = {_hashed([*trial.swept.values()]): trial.number for trial in plan.trials}
        for trial in plan.trials:
            self.fits.first(config := trial.config(), config.model_dump_json(), trial.number)

    def number(self, origin: int, before: Point, after: Point) -> int:
        """The trial of the point `after`, which is added unless the sweep has it."""
        if before == after:
            return origin
        plan, number, trial = self.plan, len(self.plan.trials), self.plan.trials[origin]
        before, after = self._pinned(before, trial), self._pinned(after, trial, like=before)
        old, new = self.composer.tree(before, origin), self.composer.tree(after, number)
        grid.require_shared(old, new)
        tree = self._merged(trial.config(), old, new, after)
        config = self.fits.stored(validate(RunConfig, tree), tree)
        swept = grid.swept_values(plan.keys, after, tree, config)
        values, text = _hashed([*swept.values()]), config.model_dump_json()
        if values not in self.by_values:
            self.by_values[values] = self.fits.first(config, text, number)
        if self.by_values[values] == number:
            plan.trials.append(Trial(number, swept, text))
            plan.links |= {number: self.composer.links(after)} if plan.intervals else {}
        return self.by_values[values]

    def _pinned(self, point: Point, trial: Trial, like: Point | None = None) -> Point:
        """The point with the trial's choice of each group whose default has changed since."""
        groups = [choice for choice in like or point if self.composer.is_group(choice.key)]
        today, stored = self.composer.names(groups), json.loads(trial.json)
        chosen = {_slot(choice.key) for choice in point}
        drifted = (k for k in SECTIONS if k not in chosen and today[k] != stored[k]["name"])
        return (*(self.composer.choice(key, stored[key]["name"]) for key in drifted), *point)

    def _merged(self, origin: RunConfig, old: Tree, new: Tree, after: Point) -> Tree:
        stored, varied = origin.model_dump(), {*self.typed, *self.plan.keys}
        for key in SECTIONS:
            chosen = new[key]["name"] != old[key]["name"] or key in map(_slot, self.typed)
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
    """The trials with these keys. Of one that was fixed, each shows the value that it had."""
    lacking, trials = [key for key in keys if key not in plan.keys], list(plan.trials)
    for each in reversed(plan.grids) if lacking else ():
        point = tuple(axis.choices[0] for axis in each.axes if axis.key in lacking)
        for number in set(each.trials):
            config = (trial := plan.trials[number]).config()
            had = grid.swept_values(lacking, point, config.model_dump(), config)
            trials[trial.number] = trial._replace(swept=trial.swept | had)
    return trials


def _has(each: list[Axis], axis: Axis) -> bool:
    """Whether typing it changes nothing: the grid has this very override, or holds its key."""
    if axes.scope(axis.key) in axes.held(each):
        return True
    lines = [choice.line.lstrip("+") for choice in axis.choices]
    return any([choice.line.lstrip("+") for choice in own.choices] == lines for own in each)


def _covers(larger: list[Axis], smaller: list[Axis]) -> bool:
    one, other = ({a.key: {c.line for c in a.choices} for a in each} for each in (larger, smaller))
    alike = one.keys() == other.keys() and axes.held(larger) == axes.held(smaller)
    return alike and all(other[key] <= one[key] for key in one)


def _slot(key: str) -> str:
    """`prior` and `prior.name` make the same choice."""
    return group if (group := key.removesuffix(".name")) in SECTIONS else key


def _hashed(value: Any) -> Any:
    """Equal for equal values, 1 and 1.0 among them."""
    if isinstance(value, list):
        return tuple(map(_hashed, value))
    return repr(value) if isinstance(value, dict) else value


def _rebased(path: str | None, typed: str | None, stored: str | None) -> str | None:
    """A relative path from the folder in which `typed` has led to `stored`."""
    if not (stored and typed and path) or Path(typed).expanduser().is_absolute():
        return path
    if path == typed:
        return stored
    return str(Path(*Path(stored).parts[: -len(Path(typed).parts)], Path(path).expanduser()))
