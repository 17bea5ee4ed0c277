"""`flowgp extend`: check what is asked for, and write it into the sweep's folder."""

import sys

from flowgp.config.keys import assign
from flowgp.config.passwords import redact
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.data.messages import count
from flowgp.data.sources import Source
from flowgp.errors import FlowGPError
from flowgp.launch import kept, tables
from flowgp.launch.request import Request
from flowgp.runs.output import Output, alike
from flowgp.sweep import extension, grid, presets
from flowgp.sweep.space import Space
from flowgp.user_code import Copies


def extend(output: Output, request: Request, sources: dict[str, Source], code: Copies) -> bool:
    """Add the new trials, and their tables to `sources`. False after a dry run."""
    assert request.overrides is not None
    own = [line for line in request.overrides if grid.SHARED.match(line.lstrip("+~"))]
    settings, dry_run = _settings(output, own)
    composer = presets.composer(output, request.config_dir)
    plan = extension.plan(output, composer, [line for line in request.overrides if line not in own])
    total, old, new = len(plan.trials), len(output.trials), plan.trials[len(output.trials) :]
    if plan.space:
        before, samples = Space.read(output.manifest["search"]), settings["search"]["samples"]
        total, new = samples * len(plan.space.repeats), plan.space.choices
        if len(plan.space.candidates()) > len(before.candidates()) and samples <= len(
            output.points()
        ):
            raise FlowGPError("The search has tried all its points. Raise search.samples as well.")
    said = f"{count(total - output.total, 'new trial')}, which makes {total:,}."
    if dry_run:
        print(said)
        return False
    sources |= tables.read(new, sources)
    kept.write(output, kept.needed((config for config, _ in alike(new)), code.modules))
    presets.keep(output, composer.loader)
    if total > output.total or len(plan.trials) > old or plan.keys != output.keys or plan.space:
        history = [*output.manifest.get("extensions", []), list(map(redact, request.overrides))]
        output.update(
            keys=plan.keys,
            settings=settings,
            search=plan.space and plan.space.stored(),
            extensions=history,
            **tables.record(sources, output.manifest),
        )
        output.replace(plan.trials)
    print(said, file=sys.stderr)
    return True


def _settings(output: Output, overrides: list[str]) -> tuple[dict, bool]:
    """The folder's settings under these overrides of shared keys, and whether it is a dry run."""
    settings, before = output.settings, output.settings["search"]["samples"]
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
    return assign(output.settings, "search.samples", config.search.samples), config.dry_run
