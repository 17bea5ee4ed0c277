"""The config of each point of a sweep. Hydra takes a tenth of a second, so it is asked seldom."""

import datetime
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import setup_globals
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from flowgp.config import overrides
from flowgp.config.composed import ERRORS, explain, to_tree
from flowgp.config.keys import Tree, assign_all, flatten
from flowgp.config.loader import Loader
from flowgp.config.source import SECTIONS


class Choice(NamedTuple):
    """One value of one override."""

    key: str
    line: str
    value: Any
    composed: bool
    """Whether Hydra must compose it. Other values are set directly."""


@dataclass
class _Base:
    """What Hydra composes for all the points that differ only in values that are set directly."""

    config: DictConfig
    tree: Tree
    links: Tree
    """The values that hold an interpolation, as they were written."""
    words: set[str]
    resolved: dict[str, Tree] = field(default_factory=dict)


class Composer:
    def __init__(self, loader: Loader, config_name: str | None, hydra_overrides: list[str]) -> None:
        self.loader, self.config_name, self.hydra_overrides = loader, config_name, hydra_overrides
        self._options: dict[str, list[str]] = {}
        self._bases: dict[tuple[str, ...], _Base] = {}
        self._names: dict[tuple[str, ...], dict[str, str]] = {}
        setup_globals()
        started = datetime.datetime.now()  # all trials see the same time
        OmegaConf.register_new_resolver("now", lambda form: started.strftime(form), replace=True)

    @classmethod
    def of(cls, loader: Loader, master: DictConfig) -> Self:
        lines: Any = OmegaConf.to_container(master.hydra.overrides.hydra)
        return cls(loader, master.hydra.job.config_name, lines)

    def options(self, key: str) -> list[str]:
        if "." in key:
            return []
        if key not in self._options:
            self._options[key] = self.loader.get_group_options(
                key, config_name=self.config_name, overrides=self.hydra_overrides
            )
        return self._options[key]

    def is_group(self, key: str) -> bool:
        return bool(self.options(key))

    def choice(self, key: str, value: Any, prefix: str = "") -> Choice:
        line = (prefix or f"{'' if self.is_group(key) else '++'}{key}=") + overrides.text(value)
        nested = isinstance(value, dict | list) or "${" in line
        return Choice(key, line, value, nested or self.is_group(key) or key.endswith(".name"))

    def config(self, point: Sequence[Choice], number: int = 0) -> DictConfig:
        """The whole config, as Hydra gives it to the job of this number."""
        config = self._compose(point, RunMode.RUN)
        config.hydra.job.num, config.hydra.job.id = number, str(number)
        return config

    def loosely(self, point: Sequence[Choice]) -> DictConfig:
        """As `config`, but a key need not exist yet."""
        return self._compose(point, RunMode.MULTIRUN)

    def tree(self, point: Sequence[Choice], number: int) -> Tree:
        """The resolved values of the trial of this number."""
        base = self._base(point)
        direct = {choice.key: choice.value for choice in point if not choice.composed}
        tree = assign_all(base.tree, direct)
        if not base.links:
            return tree
        read = {k: v for k, v in direct.items() if not base.words.isdisjoint(k.split("."))}
        if (inputs := repr([read, "hydra" in base.words and number])) not in base.resolved:
            for key, value in read.items():
                OmegaConf.update(base.config, key, value, force_add=True)
            base.resolved[inputs] = _selected(base.config, base.links, number)
        return assign_all(tree, base.resolved[inputs])

    def names(self, point: Sequence[Choice]) -> dict[str, str]:
        """The name that each section has under these choices of groups."""
        if (lines := tuple([choice.line for choice in point])) not in self._names:
            config = self.loosely(point)
            self._names[lines] = {key: OmegaConf.select(config, f"{key}.name") for key in SECTIONS}
        return self._names[lines]

    def links(self, point: Sequence[Choice]) -> Tree:
        return self._base(point).links

    def _base(self, point: Sequence[Choice]) -> _Base:
        base = self._cached(tuple([c.line if c.composed else c.key for c in point]), point)
        if not base.words.isdisjoint(("overrides", "override_dirname")):  # these hold every line
            return self._cached(tuple([choice.line for choice in point]), point)
        return base

    def _cached(self, name: tuple[str, ...], point: Sequence[Choice]) -> _Base:
        if name not in self._bases:
            config = self.config(point)
            raw: Any = OmegaConf.to_container(
                OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
            )
            links = {key: value for key, value in flatten(raw).items() if "${" in str(value)}
            words = set(re.findall(r"\w+", json.dumps(list(links.values()), default=str)))
            self._bases[name] = _Base(config, to_tree(config, config), links, words)
        return self._bases[name]

    def _compose(self, point: Sequence[Choice], mode: RunMode) -> DictConfig:
        lines = [*self.hydra_overrides, *(choice.line for choice in point)]
        try:
            return self.loader.load_configuration(self.config_name, lines, mode)
        except ERRORS as error:
            raise explain(error) from error


def interpolated(tree: Tree, links: Tree, number: int) -> Tree:
    """The value of each link among the values of `tree`, in the trial of this number."""
    setup_globals()
    return _selected(
        OmegaConf.create(assign_all(tree, links) | {"hydra": {"job": {}}}), links, number
    )


def _selected(config: DictConfig, keys: Iterable[str], number: int) -> Tree:
    config.hydra.job.num, config.hydra.job.id = number, str(number)
    HydraConfig.instance().cfg = config  # type: ignore[assignment]
    try:
        found = {key: OmegaConf.select(config, key) for key in keys}
        nested = {key: node for key, node in found.items() if OmegaConf.is_config(node)}
        return found | {k: OmegaConf.to_container(node, resolve=True) for k, node in nested.items()}
    except ERRORS as error:
        raise explain(error) from None
