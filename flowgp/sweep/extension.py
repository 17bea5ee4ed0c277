"""`flowgp extend`: check what is asked for, and write it into the sweep's folder."""

import contextlib
import itertools
import sys

from flowgp.config.keys import Tree, assign
from flowgp.config.passwords import redact
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.data.messages import count
from flowgp.data.sources import Source
from flowgp.errors import FlowGPError, warn
from flowgp.launch import kept, tables
from flowgp.launch.request import Request
from flowgp.runs.output_dir import OutputDir, Trial, configs
from flowgp.sweep import axes, derivation, grid, presets, record
from flowgp.sweep.composer import Composer
from flowgp.sweep.grid import Plan
from flowgp.sweep.space import Space
from flowgp.user_code import Copies


def extend(
    output_dir: OutputDir, request: Request, sources: dict[str, Source], code: Copies
) -> bool:
    """Add the new trials, and their tables to `sources`. False after a dry run."""
    overrides = request.overrides or []
    shared = [line for line in overrides if grid.SHARED.match(line.lstrip("+~"))]
    settings, dry_run = _settings(output_dir, shared)
    composer = presets.composer(output_dir, request.config_dir)
    for path in presets.edited(output_dir, request.config_dir):
        warn(f"{path} has been edited, and the sweep keeps to its copy. To add it, rename it.")
    old = record.read(output_dir, composer)
    plan = _derived(old, [line for line in overrides if line not in shared], composer)
    trials, total, space = plan.trials, len(plan.trials), None
    if plan.intervals:
        space, trials = _grown_search(output_dir, old, plan, settings["search"]["samples"])
        total = settings["search"]["samples"] * len(space.repeats)

    said = f"{count(total - output_dir.total, 'new trial')}, which makes {total:,}."
    if dry_run:
        print(said)
        return False
    if plan is not old or total > output_dir.total:
        new = plan.trials[len(old.trials) :]
        sources |= tables.read(new, sources)
        kept.write(output_dir, kept.needed(configs(new), code.modules))
        presets.keep(output_dir, composer.loader)
        output_dir.change(
            trials,
            {record.FILE: record.dumps(plan)},
            keys=plan.keys,
            settings=settings,
            search=space and space.stored(),
            extensions=[*output_dir.manifest.get("extensions", []), list(map(redact, overrides))],
            **tables.record(sources, output_dir.manifest),
        )
    print(said, file=sys.stderr)
    return True


def without_moves(output_dir: OutputDir, trials: list[Trial], overrides: list[str]) -> list[str]:
    """A path to the sweep's one table says where that is now, as for `resume`, and is no axis."""
    paths = [
        line for line in overrides if line.partition("=")[0] in ("data.path", "data.test_path")
    ]
    if paths and len(output_dir.manifest["digests"]) == 1:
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


def _derived(old: Plan, overrides: list[str], composer: Composer) -> Plan:
    typed = axes.parse(overrides, composer)
    for axis in typed:
        if axis.key in old.intervals:
            raise FlowGPError(f"{axis.key} is an interval of this search, and cannot change.")
        if axis.interval:
            raise FlowGPError(f"{axis.key} cannot become an interval. Start a new search.")
    plan = derivation.derive(old, typed, composer)
    for each in plan.grids if plan is not old else ():
        if any(axis.interval != old.intervals.get(axis.key) for axis in each.axes if axis.interval):
            raise FlowGPError("That experiment has intervals of its own. Start a new search.")
    return plan


def _grown_search(
    output_dir: OutputDir, old: Plan, plan: Plan, samples: int
) -> tuple[Space, list[Trial]]:
    """The new space, and the trials so far with those that give each point all its repeats."""
    before = Space.read(output_dir.manifest["search"])
    if plan is old:
        return before, output_dir.trials
    plan.config = plan.trials[0].config()
    space = Space.of(plan)
    assert space is not None
    candidates, points = space.candidates(), output_dir.points()
    if len(candidates) > len(before.candidates()) and samples <= len(points):
        raise FlowGPError("The search has tried all its points. Raise search.samples as well.")

    def place(trial: Trial) -> str:
        return repr([trial.swept[key] for key in old.keys if key not in space.intervals])

    widened = {place(choice): choice.swept for choice in plan.trials[: len(old.trials)]}
    trials = [t._replace(swept=widened[place(t)] | t.swept) for t in output_dir.trials]
    numbers = itertools.count(len(trials))
    for point in points:
        first, done = trials[point[0]], {space.repeat(trials[number]) for number in point}
        values = {key: first.swept[key] for key in space.intervals}
        lacking = (c for c in candidates[space.candidate(first)] if space.repeat(c) not in done)
        trials += [space.trial(choice, values, next(numbers)) for choice in lacking]
    return space, trials
