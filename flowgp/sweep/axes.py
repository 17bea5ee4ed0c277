"""Parse a sweep's axes from its overrides, and from `hydra.sweeper` in the files they choose."""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, IntervalSweep, Override, RangeSweep
from omegaconf import DictConfig, ListConfig, OmegaConf

from flowgp import registry
from flowgp.config import overrides, references
from flowgp.config.data import Reading
from flowgp.config.keys import Tree
from flowgp.config.loader import is_hydras
from flowgp.config.named_sections import SECTIONS
from flowgp.errors import FlowGPError, warn
from flowgp.sweep.config_cache import Choice, ConfigCache
from flowgp.sweep.selection import select

MAX_TRIALS = 1_000_000
_LISTS = {"metrics", "model.mean_columns", "cluster.sbatch"}
_LISTS |= {f"data.{key}" for key, field in Reading.model_fields.items() if field.default == []}


class Axis(NamedTuple):
    """One override: a key, with one choice or, if it is swept, several.

    `grids.json` stores these fields by position, so their order is fixed.
    """

    key: str
    choices: list[Choice]
    swept: bool = False
    interval: Tree | None = None
    """The `low`, `high` and `log` of a search's interval. The only choice is then `low`."""
    declared: bool = False
    """Whether it comes from a file's `hydra.sweeper`, and not from the command line."""
    baseline: bool = False
    """Whether it comes from `hydra.sweeper.baselines`, so that no override replaces it."""
    selects: bool = False
    """Whether it was typed for a key that tells an experiment's grids apart: see `selection`."""


class _Declared(NamedTuple):
    """The overrides of each grid and of each baseline under `hydra.sweeper`."""

    grids: tuple[tuple[str, ...], ...]
    baselines: tuple[tuple[str, ...], ...]


def parse(lines: list[str], cache: ConfigCache) -> list[Axis]:
    """An axis for each override, but those of Hydra's settings. Of one key's, the last wins."""
    safe = [overrides.without_secrets(line) for line in lines if not is_hydras(line)]
    parsed = OverridesParser.create().parse_overrides(_with_open_options(safe))
    return [_axis(o, cache) for o in {(o.key_or_group, o.package): o for o in parsed}.values()]


def _with_open_options(lines: list[str]) -> list[str]:
    """The overrides, with `++` before the options of a swept group, which a choice may lack.

    Each trial's plugin then takes or refuses them, as in `flow=iaf,planar flow.hidden=8`.
    """
    swept = tuple(f"{found[1]}." for line in lines if (found := re.match(r"(\w+)=.*[,(]", line)))
    return [f"++{line}" if line.startswith(swept) else line for line in lines]


def grids(axes: list[Axis], cache: ConfigCache, applied: tuple = ()) -> Iterator[list[Axis]]:
    """The sweep's grids: `axes`, merged with each grid and baseline that the chosen files declare.

    `applied` holds the declarations that are merged already, which ends the recursion.
    """
    groups = [axis for axis in axes if cache.is_group(axis.key)]
    options = [a.choices[: 1 if a.key in SECTIONS else None] for a in groups]
    typed = [a.choices[0] for a in axes if not (a.swept or cache.is_group(a.key))]
    points = list(itertools.product(*options))
    declared = [_declared(cache.compose_multirun([*point, *typed])) for point in points]
    all_same = len(set(declared)) == 1
    for point, own in zip(points, declared[:1] if all_same else declared, strict=False):
        pins = {} if all_same else {c.key: c for c in point if c.key not in SECTIONS}
        pinned = [a._replace(choices=[pins[a.key]]) if a.key in pins else a for a in axes]
        if own in applied:
            yield pinned
            continue
        listed = [[a._replace(declared=True) for a in parse(list(g), cache)] for g in own.grids]
        for position, given in select(listed, pinned):
            from_files = listed[position]
            joined = (
                list({a.key: a for a in [*from_files, *given]}.values()) if from_files else given
            )
            nested = may_add_axes(from_files, cache)
            for grid in grids(joined, cache, (*applied, own)) if nested else [joined]:
                yield grid
                for baseline in () if pinned_scopes(grid) else own.baselines:
                    yield _with_baseline(grid, parse(list(baseline), cache))


def scope(key: str) -> str:
    """What a baseline pins by setting `key`: a whole flow, kernel or prior, or else that key."""
    return kind if (kind := key.partition(".")[0]) in registry.KINDS else key


def pinned_scopes(grid: list[Axis]) -> set[str]:
    """The scopes that no override changes in this grid. Only a baseline's grid has any."""
    return {scope(axis.key) for axis in grid if axis.baseline}


def _with_baseline(grid: list[Axis], baseline: list[Axis]) -> list[Axis]:
    own = [axis._replace(declared=True, baseline=True) for axis in baseline]
    return [axis for axis in grid if scope(axis.key) not in pinned_scopes(own)] + own


def may_add_axes(axes: list[Axis], cache: ConfigCache) -> bool:
    """Whether the axes choose an experiment, or another file that may declare axes of its own."""
    return any(cache.is_group(a.key) for a in axes if a.key not in (*SECTIONS, "recipe"))


def _declared(config: DictConfig) -> _Declared:
    def written(shared: dict[str, str], mappings: Any) -> tuple[tuple[str, ...], ...]:
        each = (shared | dict(_lines(mapping, config)) for mapping in mappings)
        return tuple(tuple(f"{key}={values}" for key, values in grid.items()) for grid in each)

    sweeper = config.hydra.sweeper
    return _Declared(
        written(dict(_lines(sweeper.get("params"), config)), sweeper.get("grids") or [None]),
        written({}, sweeper.get("baselines") or []),
    )


def _lines(params: Any, config: DictConfig, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each key under `params`, with its values in the syntax of an override."""
    if params is None:
        return
    if not isinstance(params, DictConfig):
        raise FlowGPError(
            "hydra.sweeper.params and each of its grids and baselines must map keys to values."
        )
    written: Any = OmegaConf.to_container(params)
    for name, raw in written.items():
        key = f"{prefix}{name}"
        if isinstance(raw, dict):
            yield from _lines(params[name], config, f"{key}.")
        elif isinstance(raw, list):
            yield key, _list_override(key.lstrip("+"), raw, config)
        elif isinstance(raw, str) and (_is_resolved_per_trial(raw) or _reads_a_secret(key, raw)):
            yield key, raw
        elif isinstance(value := params[name], ListConfig):
            yield key, _list_override(key.lstrip("+"), list(value), config)
        else:
            yield key, value if isinstance(value, str) else overrides.text(value)


def _is_resolved_per_trial(raw: str) -> bool:
    """Whether the text interpolates a value that may differ by trial.

    A sweep function such as `range(${n})` does not count: it needs its value now.
    """
    return bool(re.search(r"\$\{(hydra:job\.|[\w.]+\})", raw)) and not re.match(r"\w+\(", raw)


def _reads_a_secret(key: str, raw: str) -> bool:
    names = references.variables_in(raw)
    return any(references.stays(key.lstrip("+"), name) for name in names)


def _list_override(key: str, values: list[Any], config: DictConfig) -> str:
    """A YAML list as an override: a sweep over its items, unless the key itself takes a list."""
    if not any(isinstance(v, list | ListConfig) for v in values) and _takes_a_list(key, config):
        return overrides.text(values)
    if not values:
        raise FlowGPError(f"{key} under hydra.sweeper gives no values.")
    return ",".join(map(overrides.text, values))


def _takes_a_list(key: str, config: DictConfig) -> bool:
    """Whether the key takes a list, in the config or in a plugin that the sweep may choose."""
    node = OmegaConf.select(config, key, throw_on_resolution_failure=False)
    group, _, option = key.partition(".")
    if key in _LISTS or isinstance(node, ListConfig):
        return True
    if group not in SECTIONS or not option:
        return False
    kind, written = SECTIONS[group], str(OmegaConf.to_container(config.hydra.sweeper))
    words = {*re.findall(r"[\w.:-]*\w", written), OmegaConf.select(config, f"{group}.name")}
    names = (
        name for name in words if name in registry.installed(kind) or registry.is_reference(name)
    )
    factories = (registry.load(kind, name) for name in names if not registry.fault(kind, name))
    return any(
        isinstance(p.default, list | tuple)
        or re.search("list|tuple|sequence", str(p.annotation).lower())
        for factory in factories
        for p in registry.parameters(kind, factory)
        if p.name == option
    )


def _axis(override: Override, cache: ConfigCache) -> Axis:
    key, prefix = override.key_or_group, f"{override.get_key_element()}="
    if not override.is_sweep_override():
        value = None if override.is_delete() else override.value()
        return Axis(key, [Choice(key, str(override.input_line), value, needs_hydra=True)])
    if isinstance(sweep := override.value(), IntervalSweep):
        interval = {"low": sweep.start, "high": sweep.end, "log": "log" in sweep.tags}
        return Axis(key, [cache.choice(key, sweep.start, prefix)], True, interval)
    if isinstance(sweep, Glob):
        values: list[Any] = _loadable(key, sweep.filter(cache.options(key)))
    else:
        values = _values(_with_listed_ranges(override))
    if not values:
        raise FlowGPError(f"{override.input_line} gives no values.")
    return Axis(key, [cache.choice(key, value, prefix) for value in values], True)


def _values(sweep: Override) -> list[Any]:
    """The values of a list or a range. Call it once: a shuffled one differs each time."""
    if isinstance(steps := sweep.value(), RangeSweep) and not steps.step:
        raise FlowGPError(f"{sweep.input_line} needs a step other than 0.")
    return overrides.unquoted(list(itertools.islice(sweep.sweep_iterator(), MAX_TRIALS + 1)))


def _with_listed_ranges(sweep: Override) -> Override:
    """The sweep with a list for a range that it sorts or casts.

    Hydra would sort or cast the range's ends and its step, which gives other values.
    """
    parse = OverridesParser.create().parse_override

    def listed(found: re.Match[str]) -> str:
        values = _values(parse(f"{sweep.key_or_group}={found[0]}"))
        return f"choice({','.join(map(overrides.text, values))})" if values else found[0]

    line = str(sweep.input_line)
    if not (sweep.is_range_sweep() and re.search(r"\b(sort|int)\s*\(", line)):
        return sweep
    return parse(re.sub(r"\brange\s*\([^()]*\)", listed, line))


def _loadable(key: str, names: list[str]) -> list[str]:
    """The names that a glob has matched, without the installed plugins that fail to import."""
    plugins = [
        name for name in names if key in SECTIONS and name in registry.installed(SECTIONS[key])
    ]
    faults = {name: fault for name in plugins if (fault := registry.fault(SECTIONS[key], name))}
    for fault in faults.values():
        warn(f"Left out of the sweep: {fault}")
    return [name for name in names if name not in faults]
