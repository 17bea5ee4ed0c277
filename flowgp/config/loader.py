"""Hydra's config loader, with flowgp's additions.

A section's defaults follow its `name`, a fit's config.yaml accepts every override, and common
mistakes in a user's YAML files are reported.
"""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.default_element import GroupDefault, ResultDefault
from hydra.core.override_parser.types import Override
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from flowgp import registry
from flowgp.config import migration, recipes
from flowgp.config.data import BUILT_IN
from flowgp.config.hydra_results import unsupported
from flowgp.config.keys import Tree
from flowgp.config.named_sections import NAMED, NamedSection, plain_name
from flowgp.config.source import CONF, SECTIONS, Installed
from flowgp.errors import FlowGPError, warn

_PACKAGES = (*NAMED, "model", "train", "tracking", "search", "callbacks", "metrics")
"""The top-level keys under which a user's file may put its values."""
_WORD = re.compile(r"""\+*([\w.]+)=['"]?([\w.:-]+)['"]?""")
"""Matches an override that sets a key to a single word."""
_USERS = ("main", "command-line", "hydra.searchpath in main", "hydra.searchpath in command-line")
"""The providers that Hydra gives to the user's own folders on its search path."""


class Loader(ConfigLoaderImpl):
    """Composes the command's config.

    `adapt` may rewrite the values of a primary config without a defaults list, such as a fit's.
    """

    def __init__(
        self, search_path: ConfigSearchPath, adapt: Callable[[Tree], Tree] = lambda values: values
    ) -> None:
        super().__init__(search_path)
        self.adapt = adapt
        self.users_files: dict[str, str] = {}
        """The text of each of the user's files that was composed, by its path in its folder."""
        self._chosen: dict[str, str] = {}
        """The overrides `GROUP=NAME`. They win over another name in a file."""
        self._named: dict[str, str] = {}
        """The overrides `GROUP.name=NAME`."""
        self._primary: tuple[Tree, list[Any]] | None = None
        self._sections: dict[str, NamedSection] = {}
        self._warned: set[str] = set()

    def _load_configuration_impl(  # type: ignore[override]
        self, config_name: str | None, overrides: list[str], run_mode: RunMode, **options: Any
    ) -> DictConfig:
        typed = {match[1]: match[2] for line in overrides if (match := _WORD.fullmatch(line))}
        self._chosen = {key: typed[key] for key in NAMED if key in typed}
        self._named = {key: typed[f"{key}.name"] for key in SECTIONS if f"{key}.name" in typed}
        lines = overrides
        if run_mode == RunMode.MULTIRUN:  # allow any key here: each trial is validated later
            lines = [re.sub(r"^\+*(?!hydra\.)(?=\w+\.[\w.]+=)", "++", line) for line in overrides]
        config = super()._load_configuration_impl(config_name, lines, run_mode, **options)
        names = {key: name for key in SECTIONS if (name := _resolved_name(config, key))}
        if any(s.name != names.get(key, s.name) for key, s in self._sections.items()):
            self._named = names  # a name came from an interpolation or a mapping: compose again
            config = super()._load_configuration_impl(config_name, lines, run_mode, **options)
        originals = dict(zip(lines, overrides, strict=True))
        task: Any = OmegaConf.to_container(config.hydra.overrides.task)
        config.hydra.overrides.task = [originals[line] for line in task]
        return config

    def _parse_overrides_and_create_caching_repo(
        self, config_name: str | None, overrides: list[str]
    ) -> Any:
        parsed, repo = super()._parse_overrides_and_create_caching_repo(config_name, overrides)
        for override in parsed:
            if repo.group_exists(override.key_or_group):
                _require_name(override, repo)
        if config_name and (primary := repo.load_config(config_name)) and not primary.defaults_list:
            values: Any = OmegaConf.to_container(primary.config)
            self._primary = self._primary or _as_overlay(self.adapt(values))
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
        self._sections = {}
        config = super()._compose_config_from_defaults_list(defaults, repo)
        for key, section in self._sections.items():
            if key in self._named:
                section.rename(self._named[key])
            if not OmegaConf.is_interpolation(config, key) and OmegaConf.is_dict(config[key]):
                config[key] = section.values()
        data = self._sections["data"].name if "data" in self._sections else None
        for key in _open_sections(data):
            if OmegaConf.is_dict(config.get(key)):
                OmegaConf.set_struct(config[key], False)
        return config

    def _load_single_config(self, default: ResultDefault, repo: Any) -> ConfigResult:
        """Also merges each named section. Hydra's own merge would mix the options of two names."""
        loaded = super()._load_single_config(default, repo)
        self._check_users_file(default, loaded, repo)
        for key in NAMED if isinstance(loaded.config, DictConfig) else ():
            node = loaded.config._get_node(key, validate_access=False)
            values: Any = OmegaConf.to_container(node) if OmegaConf.is_dict(node) else None
            if not isinstance(values, dict):
                continue
            section, name = self._sections.setdefault(key, NamedSection(key)), plain_name(values)
            from_group = str(default.config_path).startswith(f"{key}/")
            wanted = section.name if key in self._chosen and not from_group else None
            if default.primary and self._primary:  # a stored config, so `.name=` counts too
                wanted = self._chosen.get(key) or self._named.get(key)
            if name and loaded.path.startswith(f"{Installed.scheme()}:"):  # only defaults
                section.rename(name)
            elif name and wanted and name != wanted:
                section.take_portable(values)
            else:
                section.merge(values)
        return loaded

    def _check_users_file(self, default: ResultDefault, loaded: ConfigResult, repo: Any) -> None:
        """Record a user's file, and report it if shadowed, misplaced or for another sweeper."""
        relative = str(default.config_path).removesuffix(".yaml") + ".yaml"
        if relative.startswith("hydra/") and loaded.provider not in _USERS:
            return
        folders = [s for s in repo.get_sources() if s.provider in _USERS and s.scheme() == "file"]
        if not (
            path := next(filter(Path.is_file, (Path(s.path, relative) for s in folders)), None)
        ):
            return
        if loaded.provider not in _USERS:
            self._warn_once(
                f"{path} is not used, since flowgp has a {relative[:-5]} too. Rename it."
            )
            return
        self.users_files[relative] = path.read_text(encoding="utf-8")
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

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)


def _require_name(override: Override, repo: Any) -> None:
    """Refuse null, a number or a boolean as a group's choice. Hydra's own error names neither."""
    if override.is_sweep_override() or override.is_delete():
        return
    if not isinstance(override.value(), str | list | dict):
        choices = ", ".join(repo.get_group_options(override.key_or_group))
        raise FlowGPError(f"{override.input_line} is not known. The choices are: {choices}.")


def _as_overlay(values: Tree) -> tuple[Tree, list[Any]]:
    """A whole config as what differs from its recipe, and a defaults list that gives the rest.

    Every group can then be chosen anew, and a new recipe changes what the old one had set.
    """
    recipe, rest = recipes.split_config(migration.config_file(values))
    primary: Any = OmegaConf.load(CONF / "flowgp.yaml")
    *groups, experiment, itself = primary.defaults
    groups = [{"recipe": recipe} if entry == {"recipe": "default"} else entry for entry in groups]
    return rest, [*groups, itself, experiment]


def _resolved_name(config: DictConfig, key: str) -> str | None:
    with contextlib.suppress(OmegaConfBaseException, AttributeError, TypeError):
        return name if isinstance(name := config[key].get("name"), str) else None
    return None


def _open_sections(data: str | None) -> list[str]:
    """The sections that accept a new key without Hydra's `+` prefix."""
    if data is None or data in BUILT_IN or not Installed.with_options:
        return ["callbacks"]
    parameters = registry.parameters("dataset", registry.load("dataset", data))
    return ["callbacks", *["data"] * any(p.kind == p.VAR_KEYWORD for p in parameters)]
