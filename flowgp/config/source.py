"""A Hydra config source that serves the schema, the recipes and the plugins without YAML files."""

from typing import ClassVar

from hydra import version
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import MISSING, OmegaConf

from flowgp import registry
from flowgp.config.data import BUILT_IN
from flowgp.config.keys import Tree, assign_all
from flowgp.config.plugin import PLUGINS, defaults, required
from flowgp.config.recipes import RECIPES, values_of
from flowgp.config.run import RunConfig
from flowgp.errors import FlowGPError
from flowgp.files import shipped

CONF = shipped("conf")
Names = list[str]
SECTIONS: dict[str, registry.Kind] = {registry.KEYS[kind]: kind for kind in PLUGINS}
"""The config groups that choose a plugin, each with its kind of plugin."""
_RECIPE_FLOW = "hydra/recipe_flow"
_PAIRS = {f"{name}_{flow}": (name, flow) for name in RECIPES for flow in RECIPES[name].by_flow}
"""The configs of `_RECIPE_FLOW`: each recipe and flow that have settings of their own."""
# Given as overrides so that they also hold under a primary config of the user's.
HYDRA_SETTINGS = [
    "hydra/output=flowgp",
    "hydra.output_subdir=null",
    "hydra/help=flowgp",
    "hydra/sweeper=tune",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
]


def register() -> None:
    """Let Hydra find flowgp's configs."""
    version.setbase("1.3")
    Plugins.instance().register(SearchPath)
    Plugins.instance().register(Installed)


class SearchPath(SearchPathPlugin):
    """Adds conf/ and `Installed` to Hydra's search path."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        search_path.append("flowgp", f"file://{CONF}")
        search_path.append("flowgp", "flowgp://installed")


class Installed(ConfigSource):
    """Serves `schema`, and the groups `recipe`, `data`, `flow`, `kernel` and `prior`.

    A plugin is imported only when it is chosen, so a broken one breaks nothing else.
    """

    with_options: ClassVar[bool] = True
    """Whether to import a plugin for its options. Off for a bare `--help`, to spare it torch."""

    @staticmethod
    def scheme() -> str:
        return "flowgp"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return config_path in _groups()

    def is_config(self, config_path: str) -> bool:
        group, _, name = config_path.removesuffix(".yaml").rpartition("/")
        own = group in SECTIONS and registry.is_reference(name)
        return own or name in _groups().get(group, [])

    def list(self, config_path: str, results_filter: ObjectType | None) -> Names:
        configs = _groups().get(config_path, [])
        subgroups = [] if config_path else [*SECTIONS, "recipe"]
        wanted = {ObjectType.CONFIG: configs, ObjectType.GROUP: subgroups}
        return sorted(wanted[results_filter] if results_filter else configs + subgroups)

    def load_config(self, config_path: str) -> ConfigResult:
        if not self.is_config(config_path):
            raise ConfigLoadError(f"Config not found: {config_path}")
        group, _, name = config_path.removesuffix(".yaml").rpartition("/")
        config = OmegaConf.create(_config(group, name))
        header = {"package": "_global_" if group in ("recipe", _RECIPE_FLOW) else None}
        return ConfigResult(self.provider, self.full_path(), config, header)


def _groups() -> dict[str, Names]:
    """The names of the configs in each group. The group "" is the top level."""
    groups = {key: [*registry.installed(kind)] for key, kind in SECTIONS.items()}
    groups["data"] = [*{*groups["data"], *BUILT_IN}]
    return groups | {"": ["schema"], "recipe": [*RECIPES], _RECIPE_FLOW: [*_PAIRS]}


def _config(group: str, name: str) -> Tree:
    """What the file GROUP/NAME.yaml would hold."""
    if group in SECTIONS:
        return section(group, name)
    if group == "recipe":
        choices = [{f"override /{kind}": plugin} for kind, plugin in RECIPES[name].plugins.items()]
        return assign_all({"defaults": choices}, values_of(name))
    if group == _RECIPE_FLOW:
        return assign_all({}, values_of(*_PAIRS[name]))
    return RunConfig().model_dump(exclude=set(SECTIONS))


def section(key: str, name: str) -> Tree:
    """The keys and defaults of a section under the choice `key=name`, such as `flow=iaf`."""
    if key == "data" and name in BUILT_IN:
        if claims := registry.installed("dataset").get(name):
            package = registry.package(claims[0])
            raise FlowGPError(f"Both flowgp and {package} give data={name}. Uninstall {package}.")
        fields = BUILT_IN[name].model_fields
        values = {k: MISSING if f.is_required() else f.default for k, f in fields.items()}
        return {"name": name} | values
    kind = SECTIONS[key]
    values = PLUGINS[kind].model_validate({"name": name}).model_dump()
    if not Installed.with_options:
        return values
    factory = registry.load(kind, name)
    return values | dict.fromkeys(required(kind, factory), MISSING) | defaults(kind, factory)
