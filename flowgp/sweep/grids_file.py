"""Read and write `grids.json`: the overrides behind each trial, from which `extend` goes on."""

import json
import warnings
from typing import Any

from flowgp.config import migration
from flowgp.config.keys import Tree, flatten
from flowgp.errors import FlowGPError
from flowgp.runs.output_dir import OutputDir, Trial
from flowgp.sweep import axes, grid
from flowgp.sweep.axes import Axis
from flowgp.sweep.config_cache import Choice, ConfigCache
from flowgp.sweep.grid import Grid, Plan
from flowgp.sweep.space import Space

FILE = "grids.json"


def dumps(plan: Plan) -> str:
    return json.dumps(plan.grids)


def read(output_dir: OutputDir, cache: ConfigCache) -> Plan:
    """The stored sweep's plan. For a search, the plan's trials are its discrete choices."""
    plan = Plan(keys=output_dir.keys, trials=output_dir.trials)
    if stored := output_dir.manifest.get("search"):
        space = Space.read(stored)
        plan.trials = space.choices
        plan.intervals = space.intervals
        plan.interpolations = space.interpolations
    try:
        written = json.loads((output_dir.root / FILE).read_bytes())
        plan.grids = _parsed(written)
    except FileNotFoundError:
        plan.grids = _parsed(migration.grids(_rebuilt(output_dir, plan.trials, cache)))
    except (OSError, ValueError, TypeError) as error:
        raise FlowGPError(f"{output_dir.root / FILE} cannot be read: {error}") from error
    return plan


def _parsed(written: list[Any]) -> list[Grid]:
    return [Grid(list(map(_axis, each)), trials) for each, trials in written]


def _axis(fields: list[Any]) -> Axis:
    axis = Axis(*fields)
    return axis._replace(choices=list(map(Choice._make, axis.choices)))


def _rebuilt(output_dir: OutputDir, trials: list[Trial], cache: ConfigCache) -> list[Grid]:
    """The grids of a folder of release 0.1.0, which has no `grids.json`, from its command line.

    That may expand differently by now, so each trial that it does not give gets a grid of its own.
    """
    lines = [
        line
        for line in output_dir.manifest["overrides"]
        if not grid.SHARED.match(line.lstrip("+~"))
    ]
    try:
        with warnings.catch_warnings(action="ignore"):  # they were given when the sweep began
            today = list(axes.grids(axes.parse(lines, cache), cache))
    except FlowGPError as error:
        raise FlowGPError(
            f"{error}\nIf the sweep began with --config-dir, give that again."
        ) from None
    today = [[axis for axis in each if not grid.SHARED.match(axis.key)] for each in today]
    grids = [found for each in today if (found := _matched(each, output_dir.keys, trials))]
    matched = {number for each in grids for number in each.trials}
    fixed = [axis for axis in today[0] if not axis.swept and axis.key not in output_dir.keys]
    for trial in (trial for trial in trials if trial.number not in matched):
        config = flatten(json.loads(trial.json))
        swept = [
            Axis(key, [cache.choice(key, value)], swept=True)
            for key, value in trial.swept.items()
            if value is not None or config.get(key, ...) is None
        ]
        grids.append(Grid([*fixed, *swept], [trial.number]))
    return grids


def _matched(each: list[Axis], swept: list[str], trials: list[Trial]) -> Grid | None:
    """The grid with its trials, if it has one for each point. An ignored key's value is None."""
    keys = [axis.key for axis in each if axis.key in swept]
    numbers = {repr([trial.swept[key] for key in keys]): trial for trial in reversed(trials)}

    def number(values: Tree) -> int | None:
        for ignored in ((), ("flow",), ("flow", "prior")):
            wanted = [None if key.partition(".")[0] in ignored else values[key] for key in keys]
            if (trial := numbers.get(repr(wanted))) and trial.config().unused() >= set(ignored):
                return trial.number
        return None

    found = [number({choice.key: choice.value for choice in point}) for point in grid.points(each)]
    return None if None in found else Grid(each, [n for n in found if n is not None])
