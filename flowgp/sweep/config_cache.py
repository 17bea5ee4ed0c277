"""A cache in front of Hydra's composition, which takes a tenth of a second per config.

Hydra composes once for each combination of config groups. Plain values, such as a seed, are then
assigned to a copy of that config, and only the interpolations that read them are resolved again.
"""

import datetime
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hydra.core.utils import setup_globals
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from flowgp.config import overrides
from flowgp.config.hydra_results import ERRORS, explain, resolved, to_tree
from flowgp.config.keys import Tree, assign_all, flatten
from flowgp.config.loader import Loader, is_hydras
from flowgp.config.named_sections import SECTIONS
from flowgp.config.run import written


class Choice(NamedTuple):
    """One value of one override. A *point* of a grid is a choice from each of its axes.

    `grids.json` stores these fields by position, so their order is fixed.
    """

    key: str
    line: str
    """The override, as Hydra parses it."""
    value: Any
    needs_hydra: bool
    """Whether Hydra must compose it, as for a config group. Other values are assigned directly."""


@dataclass
class _Base:
    """A cache entry: the config of all points that differ only in directly assigned values."""

    config: DictConfig
    tree: Tree
    interpolations: Tree
    """The values that hold an interpolation, as they were written."""
    words: set[str]
    """The words in those interpolations, which tell what keys they may read."""
    resolved: dict[str, Tree] = field(default_factory=dict)
    """The interpolations' values, cached by the inputs that they read."""


class ConfigCache:
    """Gives the config of each point of a sweep, and calls Hydra only on a cache miss."""

    def __init__(self, loader: Loader, command: list[str]) -> None:
        """Of the command's overrides, those of Hydra's own settings apply to every point."""
        self.loader, self.hydra_overrides = loader, list(filter(is_hydras, command))
        self._options: dict[str, list[str]] = {}
        self._bases: dict[tuple[str, ...], _Base] = {}
        self._names: dict[tuple[str, ...], dict[str, str]] = {}
        setup_globals()
        started = datetime.datetime.now()  # all trials see the same time
        OmegaConf.register_new_resolver("now", lambda form: started.strftime(form), replace=True)

    def options(self, key: str) -> list[str]:
        """The options of the config group `key`, or none if it is not a group."""
        if "." in key:
            return []
        if key not in self._options:
            self._options[key] = self.loader.options(key, self.hydra_overrides)
        return self._options[key]

    def is_group(self, key: str) -> bool:
        return bool(self.options(key))

    def choice(self, key: str, value: Any, prefix: str = "") -> Choice:
        line = (prefix or f"{'' if self.is_group(key) else '++'}{key}=") + overrides.text(value)
        nested = isinstance(value, dict | list) or "${" in line
        return Choice(key, line, value, nested or self.is_group(key) or key.endswith(".name"))

    def compose(self, point: Sequence[Choice], number: int = 0) -> DictConfig:
        """The whole config, as Hydra gives it to the job of this number. This is not cached."""
        config = self._compose(point, RunMode.RUN)
        config.hydra.job.num, config.hydra.job.id = number, str(number)
        return config

    def compose_multirun(self, point: Sequence[Choice]) -> DictConfig:
        """As `compose`, but in multirun mode, where an overridden key need not exist yet."""
        return self._compose(point, RunMode.MULTIRUN)

    def tree(self, point: Sequence[Choice], number: int) -> Tree:
        """The point's resolved config as plain dicts, for the trial of this number."""
        base = self._base(point)
        direct = {choice.key: choice.value for choice in point if not choice.needs_hydra}
        tree = assign_all(base.tree, direct)
        if not base.interpolations:
            return tree
        read = {k: v for k, v in direct.items() if not base.words.isdisjoint(k.split("."))}
        if (inputs := repr([read, "hydra" in base.words and number])) not in base.resolved:
            for key, value in read.items():
                OmegaConf.update(base.config, key, value, force_add=True)
            base.resolved[inputs] = _resolve_keys(base.config, base.interpolations, number)
        return assign_all(tree, base.resolved[inputs])

    def section_names(self, point: Sequence[Choice]) -> dict[str, str]:
        """The `name` of each section, such as `flow.name`, under these choices of groups."""
        if (lines := tuple([choice.line for choice in point])) not in self._names:
            self.compose_multirun(point)
            self._names[lines] = {key: self.loader.catalog.names.get(key, "") for key in SECTIONS}
        return self._names[lines]

    def interpolations(self, point: Sequence[Choice]) -> Tree:
        """The unresolved text of each value in the point's config that holds an interpolation."""
        return overrides.hidden(self._base(point).interpolations, "")

    def _base(self, point: Sequence[Choice]) -> _Base:
        base = self._cached(tuple([c.line if c.needs_hydra else c.key for c in point]), point)
        if not base.words.isdisjoint(("overrides", "override_dirname")):  # these hold every line
            return self._cached(tuple([choice.line for choice in point]), point)
        return base

    def _cached(self, name: tuple[str, ...], point: Sequence[Choice]) -> _Base:
        if name not in self._bases:
            config = self.compose(point)
            raw: Any = OmegaConf.to_container(
                OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
            )
            interpolations = {
                key: value for key, value in flatten(raw).items() if "${" in str(value)
            }
            words = set(re.findall(r"\w+", json.dumps(list(interpolations.values()), default=str)))
            self._bases[name] = _Base(config, to_tree(config), interpolations, words)
        return self._bases[name]

    def _compose(self, point: Sequence[Choice], mode: RunMode) -> DictConfig:
        lines = [*self.hydra_overrides, *(choice.line for choice in point)]
        try:
            return self.loader.compose(lines, mode)
        except ERRORS as error:
            raise explain(error) from error


def resolve_interpolations(tree: Tree, interpolations: Tree, number: int) -> Tree:
    """Resolve the interpolations against the config `tree`, for the trial of this number."""
    setup_globals()
    return _resolve_keys(
        OmegaConf.create(assign_all(written(tree), interpolations) | {"hydra": {"job": {}}}),
        interpolations,
        number,
    )


def _resolve_keys(config: DictConfig, keys: Iterable[str], number: int) -> Tree:
    config.hydra.job.num, config.hydra.job.id = number, str(number)
    try:
        return {key: resolved(config, key) for key in keys}
    except ERRORS as error:
        raise explain(error) from None
