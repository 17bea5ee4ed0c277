"""`flowgp extend`: the trials that a sweep lacks, once new overrides replace or join its own.

A new trial is an old one with only that changed which the new overrides change. Hydra composes the
old trial's overrides and the new one's, and the difference is applied to the stored config. So a
default or an experiment that has changed since cancels out.
"""

import itertools
import json
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flowgp.config.data import BUILT_IN, PATHS
from flowgp.config.keys import Tree, assign_all, flatten
from flowgp.config.loader import PORTABLE
from flowgp.config.run import RunConfig
from flowgp.config.source import SECTIONS
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError
from flowgp.runs.output import Output, Trial
from flowgp.sweep import axes, grid
from flowgp.sweep.axes import Axis
from flowgp.sweep.composer import Choice, Composer
from flowgp.sweep.space import Space

Point = tuple[Choice, ...]


@dataclass
class Extension:
    keys: list[str]
    trials: list[Trial]
    """The old ones, with a value for each new key, and then the new ones."""
    space: Space | None = None


def plan(output: Output, composer: Composer, overrides: list[str]) -> Extension:
    lines = [o for o in output.manifest["overrides"] if not grid.SHARED.match(o.lstrip("+~"))]
    with warnings.catch_warnings(action="ignore"):  # they were given when the sweep began
        own = axes.parse(lines, composer)
    grids = _grids(axes.parse(overrides, composer), own, composer)
    if searched := [axis.key for each in grids for axis in each if axis.interval]:
        raise FlowGPError(f"{searched[0]} cannot become an interval. Start a new search.")
    if not output.manifest.get("search"):
        growth = _Growth(composer, own, output.keys, output.trials)
        return Extension(*growth.grown(grids))

    space = Space.read(output.manifest["search"])
    if taken := [axis.key for each in grids for axis in each if axis.key in space.intervals]:
        raise FlowGPError(f"{taken[0]} is an interval of this search, and cannot change.")
    growth = _Growth(composer, own, output.keys, space.choices)
    keys, choices = growth.grown(grids)
    if len(choices) == len(space.choices):
        return Extension(keys, output.trials, space)
    links = space.links | growth.links
    grown = Space.of(grid.Plan(choices[0].config(), keys, choices, space.intervals, links))
    assert grown is not None
    trials = [growth.with_keys(trial, keys) for trial in output.trials]
    return Extension(keys, trials + list(_missing_repeats(output, grown, trials)), grown)


def _grids(typed: list[Axis], own: list[Axis], composer: Composer) -> list[list[Axis]]:
    """The new overrides, with the axes of any experiment that they choose."""
    if not any(axis.key == "experiment" for axis in typed):
        return [typed]
    keys = {axis.key for axis in typed}
    kept = [axis for axis in own if axis.key not in keys]
    return list(axes.grids([*kept, *typed], composer))


def _missing_repeats(output: Output, space: Space, trials: list[Trial]) -> Iterator[Trial]:
    """The trials that give each point of a search all the repeats that it now has."""
    numbers, candidates = itertools.count(len(trials)), space.candidates()
    for point in output.points():
        first = trials[point[0]]
        values = {key: first.swept[key] for key in space.intervals}
        done = {space.repeat(trials[number]) for number in point}
        for choice in candidates[space.candidate(first)]:
            if space.repeat(choice) not in done:
                yield space.trial(choice, values, next(numbers))


class _Growth:
    def __init__(
        self, composer: Composer, own: list[Axis], keys: list[str], old: list[Trial]
    ) -> None:
        self.composer, self.keys, self.old = composer, keys, old
        self.own = {axis.key: axis for axis in own}
        self.links: dict[int, Tree] = {}

    def grown(self, grids: list[list[Axis]]) -> tuple[list[str], list[Trial]]:
        """The swept keys and all the trials."""
        typed = list(dict.fromkeys(axis.key for each in grids for axis in each))
        keys, fits = list(dict.fromkeys([*self.keys, *typed])), grid.Fits()
        trials = [self.with_keys(trial, keys) for trial in self.old]
        for trial in trials:
            fits.is_new(config := trial.config(), config.model_dump_json())
        for each in grids:
            for origin, before, after in self._steps(trials[: len(self.old)], each):
                tree = self._tree(origin, before, after, each, len(trials))
                config = fits.stored(validate(RunConfig, tree), tree)
                if fits.is_new(config, text := config.model_dump_json()):
                    self.links[len(trials)] = self.composer.links(after)
                    swept = grid.swept_values(keys, after, tree, config)
                    trials.append(Trial(len(trials), swept, text))
        if len(trials) == len(self.old):
            return self.keys, [self.with_keys(trial, self.keys) for trial in self.old]
        keys = [k for k in keys if k in self.keys or len({repr(t.swept[k]) for t in trials}) > 1]
        return keys, [self.with_keys(trial, keys) for trial in trials]

    def with_keys(self, trial: Trial, keys: list[str]) -> Trial:
        """The trial with these swept keys. Of one that was fixed, it shows the value it had."""
        swept = dict(trial.swept)
        if lacking := [key for key in keys if key not in swept]:
            config = trial.config()
            fixed = (self.own[key].choices[0] for key in lacking if key in self.own)
            point = tuple(choice for choice in fixed if "${" not in choice.line)
            swept |= grid.swept_values(lacking, point, config.model_dump(), config)
        return trial._replace(swept={key: swept[key] for key in keys})

    def _steps(self, old: list[Trial], typed: list[Axis]) -> Iterator[tuple[Trial, Point, Point]]:
        """Each point that the sweep lacks: the old trial most like it, its point, and the new."""
        new = [axis.key for axis in typed]
        others = [key for key in self.keys if key not in new]
        others = [] if "experiment" in new else others  # it brings its own
        groups: dict[str, list[Trial]] = {}
        for trial in self._with_ignored_keys(old, others) if "method" in new else old:
            groups.setdefault(repr([trial.swept[key] for key in others]), []).append(trial)
        grid.require_size(len(groups) * math.prod(len(axis.choices) for axis in typed))
        named = [axis.key for axis in typed if axis.choices[0].composed]
        for group in groups.values():
            present = {repr([trial.swept[key] for key in new]) for trial in group}
            kinds = {repr([trial.swept[key] for key in named]): trial for trial in reversed(group)}
            for choices in itertools.product(*(axis.choices for axis in typed)):
                if repr([choice.value for choice in choices]) in present:
                    continue
                origin = max(
                    reversed(kinds.values()),
                    key=lambda t: sum(t.swept[c.key] == c.value for c in choices),
                )
                before = self._point(origin)
                kept = [c for c in before if c.key in others or c.key not in (*self.keys, *new)]
                yield origin, before, (*kept, *choices)

    def _with_ignored_keys(self, old: list[Trial], keys: list[str]) -> Iterator[Trial]:
        """Each trial once for every value of the axes that its method has ignored."""
        rest = [key for key in keys if key.partition(".")[0] not in ("prior", "flow")]
        seen: dict[tuple[str, str], dict[str, Any]] = {}
        for trial, key in itertools.product(old, keys):
            if (value := trial.swept[key]) is not None:
                place = repr([trial.swept[other] for other in rest])
                seen.setdefault((place, key), {})[repr(value)] = value
        for trial in old:
            place, unused = repr([trial.swept[key] for key in rest]), trial.config().unused()
            values = {
                key: [*seen.get((place, key), {}).values()]
                or ([c.value for c in self.own[key].choices] if key in self.own else [None])
                for key in keys
                if key.partition(".")[0] in unused
            }
            for chosen in itertools.product(*values.values()):
                yield trial._replace(swept=trial.swept | dict(zip(values, chosen, strict=True)))

    def _point(self, trial: Trial) -> Point:
        """The overrides that have given this trial."""
        stored, point = json.loads(trial.json), []
        for key in dict.fromkeys([*self.own, *self.keys]):
            if key not in self.keys:
                point.append(self.own[key].choices[0])
            elif (value := trial.swept[key]) is not None or _is_null(stored, key):
                own = self.own[key].choices[0].line if key in self.own else ""
                prefix = f"+{key}=" if own.startswith(f"+{key}=") and "." not in key else ""
                point.append(self.composer.choice(key, value, prefix))
        groups = [choice for choice in point if self.composer.is_group(choice.key)]
        today, typed = self.composer.names(groups), {choice.key for choice in point}
        drifted = [key for key in SECTIONS if today[key] != stored[key]["name"]]
        pins = [key for key in drifted if typed.isdisjoint([key, f"{key}.name"])]
        return (*(self.composer.choice(key, stored[key]["name"]) for key in pins), *point)

    def _tree(
        self, origin: Trial, before: Point, after: Point, typed: list[Axis], number: int
    ) -> Tree:
        config = origin.config()
        stored, ignored = config.model_dump(), config.unused()
        old, new = self.composer.tree(before, origin.number), self.composer.tree(after, number)
        grid.require_shared(old, new)
        keys = {axis.key for axis in typed}
        given = flatten({c.key: c.value for c in after if c.key in keys and c.key not in SECTIONS})
        for key in SECTIONS:
            chosen = key in keys or new[key]["name"] != old[key]["name"]
            if key in ignored and any(swept.partition(".")[0] == key for swept in self.keys):
                stored = stored | {key: new[key]}
            elif chosen and new[key]["name"] != stored[key]["name"]:
                same = (k for k in PORTABLE.get(key, ()) if old[key].get(k, ...) == new[key].get(k))
                carried = {k: stored[key][k] for k in same if k in stored[key] and k in new[key]}
                stored, old = stored | {key: new[key] | carried}, old | {key: new[key]}
        was = flatten(old)
        changes = {k: v for k, v in flatten(new).items() if k in given or was.get(k, ...) != v}
        changes = {key: value for key, value in changes.items() if value != {}}
        for key in PATHS if new["data"]["name"] in BUILT_IN else ():
            if (name := f"data.{key}") in changes and name not in given:
                changes[name] = _beside(stored["data"].get(key), was.get(name), changes[name])
        return assign_all(stored, changes)


def _is_null(stored: Tree, key: str) -> bool:
    """Whether the key is set to null, and not merely absent or ignored."""
    return flatten(stored).get(key, ...) is None


def _beside(stored: str | None, typed: str | None, path: str | None) -> str | None:
    """A relative path from the folder in which `typed` has led to `stored`."""
    if not (stored and typed and path) or Path(typed).expanduser().is_absolute():
        return path
    return str(Path(*Path(stored).parts[: -len(Path(typed).parts)], Path(path).expanduser()))
