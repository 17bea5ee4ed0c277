"""From overrides, and from the `hydra.sweeper.params` that they bring in, to a sweep's axes."""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, IntervalSweep, Override
from omegaconf import DictConfig, ListConfig, OmegaConf

from flowgp import registry
from flowgp.config import overrides
from flowgp.config.data import Reading
from flowgp.config.keys import Tree
from flowgp.config.source import SECTIONS
from flowgp.errors import FlowGPError, warn
from flowgp.sweep.composer import Choice, Composer

MOST_TRIALS = 1_000_000
_LISTS = {"metrics", "model.mean_columns", "cluster.sbatch"}
_LISTS |= {f"data.{key}" for key, field in Reading.model_fields.items() if field.default == []}


class Axis(NamedTuple):
    """One override."""

    key: str
    choices: list[Choice]
    swept: bool = False
    interval: Tree | None = None
    """What a search explores. The only choice is then its lower end."""
    declared: bool = False
    """Whether it comes from a file's `hydra.sweeper`, and not from the command line."""
    baseline: bool = False
    """Whether it comes from `hydra.sweeper.baselines`, so that no override replaces it."""


class _Declared(NamedTuple):
    """The overrides of each grid and of each baseline under `hydra.sweeper`."""

    grids: tuple[tuple[str, ...], ...]
    baselines: tuple[tuple[str, ...], ...]


def parse(lines: list[str], composer: Composer) -> list[Axis]:
    """The last override of a key counts."""
    parsed = OverridesParser.create().parse_overrides(lines)
    return [_axis(o, composer) for o in {(o.key_or_group, o.package): o for o in parsed}.values()]


def grids(axes: list[Axis], composer: Composer, applied: tuple = ()) -> Iterator[list[Axis]]:
    """The axes, joined with each grid that the files which they choose declare."""
    groups = [axis for axis in axes if composer.is_group(axis.key)]
    options = [a.choices[: 1 if a.key in SECTIONS else None] for a in groups]
    typed = [a.choices[0] for a in axes if not (a.swept or composer.is_group(a.key))]
    points = list(itertools.product(*options))
    declared = [_declared(composer.loosely([*point, *typed])) for point in points]
    alike = len(set(declared)) == 1
    for point, own in zip(points, declared[:1] if alike else declared, strict=False):
        pins = {} if alike else {c.key: c for c in point if c.key not in SECTIONS}
        pinned = [a._replace(choices=[pins[a.key]]) if a.key in pins else a for a in axes]
        if own in applied:
            yield pinned
            continue
        for lines in own.grids:
            brought = [axis._replace(declared=True) for axis in parse(list(lines), composer)]
            joined = list({a.key: a for a in [*brought, *pinned]}.values()) if brought else pinned
            further = may_declare(brought, composer)
            for grid in grids(joined, composer, (*applied, own)) if further else [joined]:
                yield grid
                for baseline in () if held(grid) else own.baselines:
                    yield _with_baseline(grid, parse(list(baseline), composer))


def scope(key: str) -> str:
    """What a baseline holds by setting this key. A flow, kernel or prior goes with its options."""
    return kind if (kind := key.partition(".")[0]) in registry.KINDS else key


def held(grid: list[Axis]) -> set[str]:
    """The scopes that no override changes in this grid. Only a baseline has any."""
    return {scope(axis.key) for axis in grid if axis.baseline}


def _with_baseline(grid: list[Axis], baseline: list[Axis]) -> list[Axis]:
    own = [axis._replace(declared=True, baseline=True) for axis in baseline]
    return [axis for axis in grid if scope(axis.key) not in held(own)] + own


def may_declare(axes: list[Axis], composer: Composer) -> bool:
    """Whether they choose an experiment, or another file that may have axes of its own."""
    return any(composer.is_group(a.key) for a in axes if a.key not in (*SECTIONS, "recipe"))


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
            yield key, _listed(key.lstrip("+"), raw, config)
        elif isinstance(raw, str) and _waits_for_its_trial(raw):
            yield key, raw
        elif isinstance(value := params[name], ListConfig):
            yield key, _listed(key.lstrip("+"), list(value), config)
        else:
            yield key, value if isinstance(value, str) else overrides.text(value)


def _waits_for_its_trial(raw: str) -> bool:
    """Whether it interpolates what may differ by trial. `range(${n})` needs its value now."""
    return bool(re.search(r"\$\{(hydra:job\.|[\w.]+\})", raw)) and not re.match(r"\w+\(", raw)


def _listed(key: str, values: list[Any], config: DictConfig) -> str:
    """A list is an axis, unless it is a plain list for a key that takes one."""
    if not any(isinstance(v, list | ListConfig) for v in values) and _takes_a_list(key, config):
        return overrides.text(values)
    if not values:
        raise FlowGPError(f"{key} under hydra.sweeper gives no values.")
    return ",".join(map(overrides.text, values))


def _takes_a_list(key: str, config: DictConfig) -> bool:
    """In the config as it is, or as the option of a plugin that its axes may choose."""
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


def _axis(override: Override, composer: Composer) -> Axis:
    key, prefix = override.key_or_group, f"{override.get_key_element()}="
    if not override.is_sweep_override():
        value = None if override.is_delete() else override.value()
        return Axis(key, [Choice(key, str(override.input_line), value, composed=True)])
    if isinstance(sweep := override.value(), IntervalSweep):
        interval = {"low": sweep.start, "high": sweep.end, "log": "log" in sweep.tags}
        return Axis(key, [composer.choice(key, sweep.start, prefix)], True, interval)
    if isinstance(sweep, Glob):
        values: list[Any] = _working(key, sweep.filter(composer.options(key)))
    else:  # one pass only: a shuffled sweep comes out differently each time
        raw = itertools.islice(override.sweep_iterator(), MOST_TRIALS + 1)
        values = [Override._convert_value(value) for value in raw]
    if not values:
        raise FlowGPError(f"{override.input_line} gives no values.")
    return Axis(key, [composer.choice(key, value, prefix) for value in values], True)


def _working(key: str, names: list[str]) -> list[str]:
    """Without the installed plugins that fail to import. The others are presets, or built in."""
    plugins = [
        name for name in names if key in SECTIONS and name in registry.installed(SECTIONS[key])
    ]
    faults = {name: fault for name in plugins if (fault := registry.fault(SECTIONS[key], name))}
    for fault in faults.values():
        warn(f"Left out of the sweep: {fault}")
    return [name for name in names if name not in faults]
