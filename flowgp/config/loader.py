"""Hydra's composition, with what flowgp adds: sections follow their `name`, and runs repeat."""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.default_element import GroupDefault, ResultDefault
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from flowgp import registry
from flowgp.config import recipes
from flowgp.config.composed import unsupported
from flowgp.config.data import BUILT_IN, Split
from flowgp.config.keys import Tree
from flowgp.config.run import SLURM_KEYS, Cluster, RunConfig
from flowgp.config.source import SECTIONS, Installed, section
from flowgp.errors import FlowGPError, warn

PORTABLE = {
    "data": set(Split.model_fields),
    "flow": {"layers"},
    "cluster": {k for k in Cluster.model_fields if f"cluster.{k}" not in SLURM_KEYS} - {"address"},
}
"""The keys of a section that mean the same whichever name it has."""
_PACKAGES = (*SECTIONS, "cluster", "model", "train", "tracking", "search", "callbacks", "metrics")
_WORD = re.compile(r"""\+*([\w.]+)=['"]?([\w.:-]+)['"]?""")
_USERS = ("main", "command-line", "hydra.searchpath in main", "hydra.searchpath in command-line")


class Loader(ConfigLoaderImpl):
    """`adapt` gets the values of a primary config that has no defaults list, such as a fit's."""

    def __init__(
        self, search_path: ConfigSearchPath, adapt: Callable[[Tree], Tree] = lambda values: values
    ) -> None:
        super().__init__(search_path)
        self.adapt = adapt
        self.users_files: dict[str, str] = {}
        """The text of each file of the user's that has been composed, by its place in a folder."""
        self._chosen: dict[str, str] = {}
        """What the overrides choose of each group. A file's section of another name yields."""
        self._named: dict[str, str] = {}
        """What they give as a section's `name`."""
        self._primary: tuple[Tree, list[Any]] | None = None
        self._sections, self._composed = OmegaConf.create(), dict[str, str | None]()
        self._noted: set[str] = set()

    def _load_configuration_impl(  # type: ignore[override]
        self, config_name: str | None, overrides: list[str], run_mode: RunMode, **options: Any
    ) -> DictConfig:
        typed = {match[1]: match[2] for line in overrides if (match := _WORD.fullmatch(line))}
        self._chosen = {key: typed[key] for key in (*SECTIONS, "cluster") if key in typed}
        self._named = {key: typed[f"{key}.name"] for key in SECTIONS if f"{key}.name" in typed}
        lines = overrides
        if run_mode == RunMode.MULTIRUN:  # a key may exist only in the trials, which are checked
            lines = [re.sub(r"^\+*(?!hydra\.)(?=\w+\.[\w.]+=)", "++", line) for line in overrides]
        config = super()._load_configuration_impl(config_name, lines, run_mode, **options)
        names = {key: name for key in SECTIONS if (name := _name(config, key, resolve=True))}
        if any(name != self._composed.get(key) for key, name in names.items()):
            self._named = names  # given by an interpolation or in a mapping
            config = super()._load_configuration_impl(config_name, lines, run_mode, **options)
        originals = dict(zip(lines, overrides, strict=True))
        task: Any = OmegaConf.to_container(config.hydra.overrides.task)
        config.hydra.overrides.task = [originals[line] for line in task]
        return config

    def _parse_overrides_and_create_caching_repo(
        self, config_name: str | None, overrides: list[str]
    ) -> Any:
        parsed, repo = super()._parse_overrides_and_create_caching_repo(config_name, overrides)
        if config_name and (primary := repo.load_config(config_name)) and not primary.defaults_list:
            values: Any = OmegaConf.to_container(primary.config)
            self._primary = self._primary or recipes.as_overlay(self.adapt(values))
            values, defaults = self._primary
            repo.cache[f"config_path={config_name}"] = dataclasses.replace(
                primary,
                config=OmegaConf.create(values),
                defaults_list=repo.delegate._create_defaults_list(  # type: ignore[attr-defined]
                    config_name, OmegaConf.create(defaults)
                ),
            )
        return parsed, repo

    def _compose_config_from_defaults_list(
        self, defaults: list[ResultDefault], repo: Any
    ) -> DictConfig:
        self._sections = OmegaConf.create()
        config = super()._compose_config_from_defaults_list(defaults, repo)
        for key in filter(self._sections.__contains__, SECTIONS):
            usual = None if "name" in self._sections[key] else getattr(RunConfig(), key).name
            if name := self._named.get(key, usual):
                _rename(self._sections, key, name)
            config[key] = self._sections[key]
        self._composed = {key: _name(config, key) for key in SECTIONS}
        for key in filter(config.__contains__, _open_sections(self._composed["data"])):
            OmegaConf.set_struct(config[key], False)
        return config

    def _load_single_config(self, default: ResultDefault, repo: Any) -> ConfigResult:
        """Also merges the plugins' sections, which the caller's plain merge would get wrong."""
        loaded = super()._load_single_config(default, repo)
        self._inspect(default, loaded, repo)
        if not isinstance(config := loaded.config, DictConfig):
            return loaded
        for key in (*SECTIONS, "cluster"):
            if not isinstance(config._get_node(key, validate_access=False), DictConfig):
                continue
            name, own = _name(config, key), str(default.config_path).startswith(f"{key}/")
            if name and not own and self._chosen.get(key, name) != name:
                present = self._sections.get(key) or PORTABLE.get(key, ())
                portable = [k for k in PORTABLE.get(key, ()) if k != "name" and k in present]
                config = config.copy()
                config[key] = OmegaConf.masked_copy(config[key], portable)
            elif name and key in SECTIONS:
                _rename(self._sections, key, name, known=loaded.provider == "flowgp")
            if key in SECTIONS:
                self._sections.merge_with({key: config._get_node(key)})
        return dataclasses.replace(loaded, config=config)

    def _inspect(self, default: ResultDefault, loaded: ConfigResult, repo: Any) -> None:
        """Keep the text of a user's file, and say if Hydra would not do what it seems to ask."""
        place = str(default.config_path).removesuffix(".yaml") + ".yaml"
        if place.startswith("hydra/") and loaded.provider not in _USERS:
            return
        folders = [s for s in repo.get_sources() if s.provider in _USERS and s.scheme() == "file"]
        if not (path := next(filter(Path.is_file, (Path(s.path, place) for s in folders)), None)):
            return
        if loaded.provider not in _USERS:
            self._note(f"{path} is not used, since flowgp has a {place[:-5]} too. Rename it.")
            return
        self.users_files[place] = path.read_text(encoding="utf-8")
        package = str(default.package or "").partition(".")[0]
        inner = OmegaConf.select(loaded.config, package) if package else None
        nested = isinstance(inner, DictConfig) and package in inner and package != "hydra"
        if nested or package not in ("", "hydra", *_PACKAGES):
            raise FlowGPError(
                f"{path} lacks the first line `# @package _global_`, without which Hydra puts "
                f"its keys under `{package}`."
            )
        for entry in loaded.defaults_list or []:
            sweeper = isinstance(entry, GroupDefault) and str(entry.group).endswith("hydra/sweeper")
            if sweeper and entry.value not in ("tune", "basic"):  # type: ignore[attr-defined]
                raise unsupported("hydra/sweeper", entry.value)  # type: ignore[attr-defined]

    def _note(self, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            warn(message)


def _name(config: Any, key: str, resolve: bool = False) -> str | None:
    """The name that a section has, unless that is yet to be interpolated."""
    with contextlib.suppress(OmegaConfBaseException, AttributeError, TypeError):
        if resolve or not OmegaConf.is_interpolation(config[key], "name"):
            return name if isinstance(name := config[key].get("name"), str) else None
    return None


def _rename(sections: DictConfig, key: str, name: str, known: bool = False) -> None:
    """Give a section the defaults of this name. What was set on purpose stays, if it applies."""
    if (before := _name(sections, key)) == name:
        return
    values: Any = OmegaConf.to_container(sections[key]) if key in sections else {}
    if known and not values:
        return
    usual, fresh = section(key, before) if before else {}, section(key, name)
    kept = {k: v for k, v in values.items() if (k in fresh or not before) and usual.get(k) != v}
    sections[key] = fresh | kept | {"name": name}


def _open_sections(data: str | None) -> list[str]:
    """The sections that take a new key without a plus."""
    if data is None or data in BUILT_IN or not Installed.with_options:
        return ["callbacks"]
    parameters = registry.parameters("dataset", registry.load("dataset", data))
    return ["callbacks", *["data"] * any(p.kind == p.VAR_KEYWORD for p in parameters)]
