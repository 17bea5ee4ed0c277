"""The config of each point of a sweep. Hydra takes a tenth of a second, so it is asked seldom."""

import datetime
import json
import re
from collections.abc import Sequence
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
        if key not in self._options:
            self._options[key] = (
                []
                if "." in key
                else self.loader.get_group_options(
                    key, config_name=self.config_name, overrides=self.hydra_overrides
                )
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
        read = [v for key, v in direct.items() if not base.words.isdisjoint(key.split("."))]
        if (inputs := repr([read, "hydra" in base.words and number])) not in base.resolved:
            base.resolved[inputs] = interpolated(tree, base.links, number, base.config)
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


def interpolated(tree: Tree, links: Tree, number: int, context: DictConfig | None = None) -> Tree:
    """The value of each link among the values of `tree`, in the trial of this number."""
    if context is None:
        setup_globals()
        context = OmegaConf.create({"hydra": {"job": {}}})
    context.hydra.job.num, context.hydra.job.id = number, str(number)
    HydraConfig.instance().cfg = context  # type: ignore[assignment]
    try:
        config = OmegaConf.create(assign_all(tree, links))
        found = {key: OmegaConf.select(config, key) for key in links}
        return {
            key: OmegaConf.to_container(value, resolve=True)
            if OmegaConf.is_config(value)
            else value
            for key, value in found.items()
        }
    except ERRORS as error:
        raise explain(error) from None
