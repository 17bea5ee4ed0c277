"""The configs that a command can compose: flowgp's and the user's YAML files, and generated ones.

`schema` and the groups `recipe`, `data`, `flow`, `kernel` and `prior` need no files. A plugin's
config holds only its name. `schema` has the defaults of the plugins that are chosen in the end.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import OmegaConf

from flowgp import registry
from flowgp.config import migration, recipes
from flowgp.config.data import BUILT_IN
from flowgp.config.hydra_settings import require_known_sweeper
from flowgp.config.keys import Tree, assign_all, without
from flowgp.config.named_sections import NAMED, SECTIONS, section, under_name
from flowgp.config.recipes import RECIPES, values_of
from flowgp.config.run import RunConfig
from flowgp.errors import FlowGPError, warn
from flowgp.files import shipped

CONF = shipped("conf")
GLOBAL = "_global_"
_PACKAGES = (*NAMED, "model", "train", "tracking", "search", "callbacks", "metrics", "hydra")
"""The top-level keys under which a file may put its values."""
_RECIPE_FLOW = "hydra/recipe_flow"
_PAIRS = {f"{name}_{flow}": (name, flow) for name in RECIPES for flow in RECIPES[name].by_flow}
"""The configs of `_RECIPE_FLOW`: each recipe and flow that have settings of their own."""


class Config(NamedTuple):
    """The contents of one config."""

    values: Any
    package: str | None = None
    """What its line `# @package` says."""

    @classmethod
    def read(cls, path: Path) -> "Config":
        header = re.match(r"(?:\s*#.*\n)*?\s*#\s*@package +(\S+)", path.read_text("utf-8"))
        return cls(OmegaConf.to_container(OmegaConf.load(path)), header[1] if header else None)


@dataclass
class Catalog:
    """Finds a config by its path, such as `prior/tight`, and gives it as Hydra should see it."""

    folders: list[Path] = field(default_factory=lambda: [CONF])
    """Where files are looked for, in this order. The generated configs count as being in `CONF`."""
    primary: str = "flowgp"
    adapt: Callable[[Tree, Path], Tree] = lambda values, _: values
    """Rewrites the values of a primary config without a defaults list, given its folder."""
    with_options: bool = True
    """Whether to import a plugin for its options. Off for a bare `--help`, to spare it torch."""
    typed: dict[str, str] = field(default_factory=dict)
    """The overrides of the config that is being composed, by key."""
    names: dict[str, str] = field(default_factory=dict)
    """The name that each of its `NAMED` sections has in the end, once that is known."""
    users_files: dict[str, Path] = field(default_factory=dict)
    """The user's files that have been read, by their config's path."""
    _read: dict[str, Config] = field(default_factory=dict)

    def configs(self, group: str) -> set[str]:
        files = (path for folder in self.folders for path in (folder / group).glob("*.yaml"))
        return {*(path.stem for path in files), *_generated().get(group, ())}

    def groups(self, parent: str) -> set[str]:
        inner = (path for folder in self.folders for path in (folder / parent).glob("[!._]*"))
        generated = () if parent else (*SECTIONS, "recipe")
        return {*(path.name for path in inner if path.is_dir()), *generated}

    def is_group(self, path: str) -> bool:
        return path in _generated() or any((folder / path).is_dir() for folder in self.folders)

    def holders(self, path: str) -> list[Path]:
        """The folders that have this config. The first one's counts."""
        return [
            folder
            for folder in self.folders
            if (folder / f"{path}.yaml").is_file() or (folder == CONF and _is_generated(path))
        ]

    def load(self, path: str) -> Config:
        """The config, without the names and options that the chosen plugins have displaced."""
        if path == "schema":
            return Config(self._schema())
        if path not in self._read:
            self._read[path] = self._config(path)
        values, package = config = self._read[path]
        group = path.rpartition("/")[0]
        place = (package or group).partition("/")[0]
        if not isinstance(values, dict):
            return config
        if place in NAMED:
            return Config(self._section(place, values, group), package)
        named = (k for k in NAMED if isinstance(values.get(k), dict) and place not in _PACKAGES)
        return Config(values | {k: self._section(k, values[k], group) for k in named}, package)

    def _section(self, key: str, values: Tree, group: str) -> Tree:
        if key in self.names:
            return under_name(key, values, self.names[key])
        return without(values, ["name"]) if group != key and self._is_typed(key) else values

    def _is_typed(self, key: str) -> bool:
        """Whether the command line has named the section's plugin, which no file then renames."""
        path = f"{key}/{self.typed.get(key)}"
        return bool(self.holders(path) and {"name", "defaults"} & {*self.load(path).values})

    def _schema(self) -> Tree:
        usual = RunConfig().model_dump()
        usual |= {key: {"name": usual[key]["name"]} for key in NAMED}
        return usual | {k: section(k, name, self.with_options) for k, name in self.names.items()}

    def _config(self, path: str) -> Config:
        folder, *shadowed = self.holders(path)
        file = folder / f"{path}.yaml"
        if folder != CONF:
            self.users_files[path] = file
            return self._users(path, file)
        for other in shadowed:
            warn(f"{other / path}.yaml is not used, since flowgp has a {path} too. Rename it.")
        return Config.read(file) if file.is_file() else _generate(path)

    def _users(self, path: str, file: Path) -> Config:
        values, package = config = Config.read(file)
        if not isinstance(values, dict):
            return config
        group, _, name = path.rpartition("/")
        top = group.partition("/")[0]
        misplaced = top not in _PACKAGES or (top in values and top != "hydra")
        if misplaced and not package and self.typed.get(group) == name:
            raise FlowGPError(
                f"{file} lacks the first line `# @package _global_`, without which Hydra puts "
                f"its keys under `{top}`."
            )
        require_known_sweeper(values.get("defaults") or [])
        if path == self.primary and not values.get("defaults"):
            return Config(_as_overlay(self.adapt(values, file.parent)))
        return config


def _generate(path: str) -> Config:
    group, _, name = path.rpartition("/")
    if group == "recipe":
        choices = [{f"override /{kind}": plugin} for kind, plugin in RECIPES[name].plugins.items()]
        return Config(assign_all({"defaults": choices}, values_of(name)), GLOBAL)
    if group == _RECIPE_FLOW:
        recipe, flow = _PAIRS[name]
        return Config(assign_all({"flow": {"name": flow}}, values_of(recipe, flow)), GLOBAL)
    return Config({"name": name})


def _generated() -> dict[str, list[str]]:
    """The names of the generated configs in each group. The group "" is the top level."""
    groups = {key: [*registry.installed(kind)] for key, kind in SECTIONS.items()}
    groups["data"] += BUILT_IN
    return groups | {"": ["schema"], "recipe": [*RECIPES], _RECIPE_FLOW: [*_PAIRS]}


def _is_generated(path: str) -> bool:
    group, _, name = path.rpartition("/")
    own = group in SECTIONS and registry.is_reference(name)
    return own or name in _generated().get(group, [])


def _as_overlay(values: Tree) -> Tree:
    """A whole config as what differs from its recipe, with a defaults list that gives the rest.

    Every group can then be chosen anew, and a new recipe changes what the old one had set.
    """
    recipe, rest = recipes.split_config(migration.config_file(values))
    *groups, experiment, itself = Config.read(CONF / "flowgp.yaml").values["defaults"]
    groups = [{"recipe": recipe} if entry == {"recipe": "default"} else entry for entry in groups]
    return rest | {"defaults": [*groups, itself, experiment]}
