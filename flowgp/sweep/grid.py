"""From Hydra's overrides to the list of trials."""

import itertools
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, IntervalSweep, Override
from omegaconf import DictConfig, OmegaConf

from flowgp import registry
from flowgp.config.composed import to_tree
from flowgp.config.keys import Tree, assign_all, lookup
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from flowgp.errors import FlowGPError, warn
from flowgp.model import assembly
from flowgp.runs.output import Trial

MOST_TRIALS = 1_000_000
_SHARED = re.compile(r"(output_dir|dry_run|tracking|search|cluster(?!\.\w+_per_trial))\b")


class Axis(NamedTuple):
    """One override: each of its values as Hydra would be given it, and as a Python value."""

    key: str
    lines: list[str]
    values: list[Any]
    swept: bool
    composed: bool
    """Whether Hydra must compose each value. Others are set directly, which is far faster."""


@dataclass
class Plan:
    config: RunConfig | None = None
    """The first trial's, as typed. It gives the settings that all share."""
    keys: list[str] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    intervals: dict[str, Tree] = field(default_factory=dict)
    """The keys that a search explores. The trials then hold the lower end of each."""
    duplicates: int = 0


def plan(loader: ConfigLoader, master: DictConfig, grids: list[list[str]]) -> Plan:
    """The union of the grids, each trial checked, without trials that would give the same fit."""
    found, parser = Plan(), OverridesParser.create(config_loader=loader)
    parsed = [_last_of_each_key(parser.parse_overrides(lines)) for lines in grids]
    found.intervals = {
        o.key_or_group: _interval(o) for os in parsed for o in os if o.is_interval_sweep()
    }
    all_axes = [[_axis(override, loader) for override in overrides] for overrides in parsed]
    found.keys = _swept_keys(all_axes)
    if (size := sum(math.prod(len(a.lines) for a in axes) for axes in all_axes)) > MOST_TRIALS:
        raise FlowGPError(f"This grid has {size:,} trials, and a sweep takes {MOST_TRIALS:,}.")

    seen: set[int] = set()
    checked: dict[str, Tree] = {}
    for tree, typed in (point for axes in all_axes for point in _points(axes, loader, master)):
        config = validate(RunConfig, tree)
        found.config = found.config or config
        if (plugins := repr([tree.get(key) for key in _BUILT])) not in checked:
            assembly.check(config)
            checked[plugins] = {p.kind: p for p in config.completed().plugins()}
        config, unused = config.stored(**checked[plugins]), config.unused()
        text = config.model_dump_json()
        if (identity := hash(config.model_dump_json(exclude=unused) if unused else text)) in seen:
            found.duplicates += 1
            continue
        seen.add(identity)
        values = {key: typed[key] if key in typed else lookup(tree, key) for key in found.keys}
        values |= {key: None for key in values if key.partition(".")[0] in unused}
        found.trials.append(Trial(len(found.trials), values, text))
    return found


_BUILT = ("method", "prior", "kernel", "flow", "model")


def _last_of_each_key(overrides: list[Override]) -> list[Override]:
    return list({(o.key_or_group, o.package): o for o in overrides}.values())


def _interval(override: Override) -> Tree:
    sweep = override.value()
    assert isinstance(sweep, IntervalSweep)
    return {"low": sweep.start, "high": sweep.end, "log": "log" in sweep.tags}


def _axis(override: Override, loader: ConfigLoader) -> Axis:
    key, prefix = override.key_or_group, f"{override.get_key_element()}="
    if not override.is_sweep_override():
        value = None if override.is_delete() else override.value()
        return Axis(key, [str(override.input_line)], [value], False, True)
    if override.is_interval_sweep():
        values = [_interval(override)["low"]]
        return Axis(key, [f"{prefix}{values[0]}"], values, True, False)
    # One pass only: a shuffled sweep comes out differently each time.
    raw = list(itertools.islice(override.sweep_iterator(), MOST_TRIALS + 1))
    if key in registry.KINDS and isinstance(override.value(), Glob):
        faults = {name: fault for name in raw if (fault := registry.fault(key, str(name)))}
        for fault in faults.values():
            warn(f"Left out of the sweep: {fault}")
        raw = [name for name in raw if name not in faults]
    if not raw:
        raise FlowGPError(f"{override.input_line} gives no values.")
    lines = [prefix + Override._get_value_element_as_str(value) for value in raw]
    values = [Override._convert_value(value) for value in raw]
    nested = any(isinstance(value, dict | list) or "${" in str(value) for value in values)
    return Axis(key, lines, values, True, nested or bool(loader.get_group_options(key)))


def _swept_keys(all_axes: list[list[Axis]]) -> list[str]:
    """The keys that are swept within a grid, or that differ between grids."""
    grids = [{axis.key: axis for axis in axes} for axes in all_axes]
    keys = [
        key
        for key in dict.fromkeys(itertools.chain(*grids))
        if any(key not in g or g[key].swept or g[key] != grids[0].get(key) for g in grids)
    ]
    if shared := [key for key in keys if _SHARED.match(key)]:
        raise FlowGPError(f"{shared[0]} cannot be swept: all trials of a sweep share it.")
    return keys


def _points(
    axes: list[Axis], loader: ConfigLoader, master: DictConfig
) -> Iterator[tuple[Tree, Tree]]:
    """Each point's resolved config and its overrides' values, in the order of Hydra's sweeper."""
    bases: dict[tuple[int, ...], tuple[Tree, set[int]]] = {}

    def compose(point: tuple[int, ...]) -> tuple[Tree, set[int]]:
        """Compose once for all points that differ only in axes that can be set directly."""
        if point not in bases:
            lines = [axis.lines[i] for axis, i in zip(axes, point, strict=True)]
            config = loader.load_sweep_config(master, lines)
            bases[point] = to_tree(config, config), _interpolated(config, axes)
        return bases[point]

    def with_only(point: tuple[int, ...], kept: set[int]) -> tuple[int, ...]:
        return tuple([i if k in kept else 0 for k, i in enumerate(point)])

    composed = {k for k, axis in enumerate(axes) if axis.composed}
    for point in itertools.product(*(range(len(axis.lines)) for axis in axes)):
        base, read = compose(with_only(point, composed))
        exact = composed | read
        if read - composed:
            base, _ = compose(with_only(point, exact))
        typed = {axis.key: axis.values[i] for axis, i in zip(axes, point, strict=True)}
        direct = {axis.key: typed[axis.key] for k, axis in enumerate(axes) if k not in exact}
        yield assign_all(base, direct), typed


def _interpolated(config: DictConfig, axes: list[Axis]) -> set[int]:
    """The axes that an interpolation may read, so that their values need composing after all."""
    raw = OmegaConf.to_container(config)
    assert isinstance(raw, dict)
    text = json.dumps({key: value for key, value in raw.items() if key != "hydra"}, default=str)
    read = {word for inner in re.findall(r'\$\{[^"]*', text) for word in re.findall(r"\w+", inner)}
    everything = "hydra" in read
    return {k for k, a in enumerate(axes) if everything or a.key.rpartition(".")[2] in read}
