"""`flowgp extend`: validate the new overrides, and add their trials to the sweep's folder."""

import contextlib
import itertools
import sys

from flowgp.config.keys import Tree, assign
from flowgp.config.overrides import stored
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.data.messages import count
from flowgp.data.sources import Source, source_key
from flowgp.errors import FlowGPError, warn
from flowgp.launch import code_snapshot, dry_run, tables, vetting
from flowgp.launch.request import Request
from flowgp.runs.output_dir import OutputDir, Trial, distinct_configs
from flowgp.sweep import axes, derivation, grid, grids_file, presets
from flowgp.sweep.config_cache import ConfigCache
from flowgp.sweep.grid import Plan
from flowgp.sweep.space import Space
from flowgp.user_code import Snapshot


def extend(
    output_dir: OutputDir, request: Request, sources: dict[str, Source], code: Snapshot
) -> bool:
    """Add the new trials to the folder, and their tables to `sources`. False for a dry run."""
    overrides = request.overrides or []
    shared = [line for line in overrides if grid.SHARED.match(line.lstrip("+~"))]
    settings, is_dry_run = _settings(output_dir, shared)
    cache = presets.config_cache(output_dir, request.config_dir)
    for path in presets.edited(output_dir, request.config_dir):
        warn(f"{path} has been edited, and the sweep keeps to its copy. To add it, rename it.")
    old = grids_file.read(output_dir, cache)
    plan = _derived(old, [line for line in overrides if line not in shared], cache)
    trials, total, space = plan.trials, len(plan.trials), None
    if output_dir.manifest.get("search"):
        space, trials = _extended_search(output_dir, old, plan, settings["search"]["samples"])
        total = space.total(settings["search"]["samples"], trials)

    message = f"{count(total - output_dir.total, 'new trial')}, which makes {total:,}."
    new = plan.trials[len(old.trials) :]
    vetting.require_right(distinct_configs(new))
    if is_dry_run:
        dry_run.check(new)
        print(message)
        return False
    if plan is not old or total > output_dir.total:
        sources |= tables.read(new, sources)
        code_snapshot.write(output_dir, code_snapshot.needed(distinct_configs(new), code.modules))
        presets.copy_into(output_dir, cache.loader)
        output_dir.change(
            trials,
            {grids_file.FILE: grids_file.dumps(plan)},
            keys=plan.keys,
            settings=settings,
            search=space and space.stored(),
            extensions=[*output_dir.manifest.get("extensions", []), list(map(stored, overrides))],
            **tables.record(sources, output_dir.manifest),
        )
    print(message, file=sys.stderr)
    return True


def without_moved_tables(
    output_dir: OutputDir, trials: list[Trial], overrides: list[str]
) -> list[str]:
    """The overrides, without a `data.path` that only says where the sweep's one table has moved.

    The new path is recorded, as by `resume`, instead of becoming an axis.
    """
    paths = [
        line for line in overrides if line.partition("=")[0] in ("data.path", "data.test_path")
    ]
    if paths and len({source_key(each.data) for each in distinct_configs(trials)}) == 1:
        with contextlib.suppress(FlowGPError):
            tables.read_again(output_dir, trials, Request.of(paths, extends=False).tables)
            return [line for line in overrides if line not in paths]
    return overrides


def _settings(output_dir: OutputDir, overrides: list[str]) -> tuple[Tree, bool]:
    """The folder's settings under these overrides of shared keys, and whether it is a dry run."""
    settings, before = output_dir.settings, output_dir.settings["search"]["samples"]
    for line in overrides:
        key, _, text = line.lstrip("+").partition("=")
        if key == "search.samples" and not before:
            raise FlowGPError("search.samples extends a search, and this sweep is a grid.")
        if key not in ("search.samples", "dry_run"):
            raise FlowGPError(f"{line} is refused: all trials of a sweep share {key}.")
        settings = assign(settings, key, text)
    config = validate(RunConfig, settings)
    if before and (config.search.samples or 0) < before:
        raise FlowGPError(f"search.samples is {before} already, and can only grow.")
    return assign(output_dir.settings, "search.samples", config.search.samples), config.dry_run


def _derived(old: Plan, overrides: list[str], cache: ConfigCache) -> Plan:
    typed = axes.parse(overrides, cache)
    for axis in typed:
        if axis.key in old.intervals:
            raise FlowGPError(f"{axis.key} is an interval of this search, and cannot change.")
        if axis.interval:
            raise FlowGPError(f"{axis.key} cannot become an interval. Start a new search.")
    plan = derivation.derive(old, typed, cache)
    for each in plan.grids if plan is not old else ():
        if any(axis.interval != old.intervals.get(axis.key) for axis in each.axes if axis.interval):
            raise FlowGPError("That experiment has intervals of its own. Start a new search.")
    return plan


def _extended_search(
    output_dir: OutputDir, old: Plan, plan: Plan, samples: int
) -> tuple[Space, list[Trial]]:
    """The new search space, and the trials so far plus the repeats that their points now lack."""
    before = Space.read(output_dir.manifest["search"])
    if plan is old:
        return before, output_dir.trials
    plan.config = plan.trials[0].config()
    space = Space.of(plan)
    assert space is not None
    candidates, points = space.candidates(), output_dir.points()
    if len(candidates) > len(before.candidates()) and samples <= len(points):
        raise FlowGPError("The search has tried all its points. Raise search.samples as well.")

    def discrete_values(trial: Trial) -> str:
        return repr([trial.swept[key] for key in old.keys if key not in space.intervals])

    widened = {discrete_values(choice): choice.swept for choice in plan.trials[: len(old.trials)]}
    trials = [t._replace(swept=widened[discrete_values(t)] | t.swept) for t in output_dir.trials]
    numbers = itertools.count(len(trials))
    for point in points:
        first, done = trials[point[0]], {space.repeat(trials[number]) for number in point}
        values = {key: first.swept[key] for key in space.intervals}
        lacking = (c for c in candidates[space.candidate(first)] if space.repeat(c) not in done)
        trials += [space.trial(choice, values, next(numbers)) for choice in lacking]
    return space, trials
