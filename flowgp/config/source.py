"""The configs that Hydra gets from the schema and from the installed plugins, not from YAML."""

from typing import Any, ClassVar

from hydra import version
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import MISSING, OmegaConf

from flowgp import registry
from flowgp.config.data import BUILT_IN
from flowgp.config.plugin import PLUGINS, defaults, required
from flowgp.config.recipes import CONF
from flowgp.config.run import RunConfig
from flowgp.errors import FlowGPError

Names = list[str]
SECTIONS: dict[str, registry.Kind] = {registry.KEYS[kind]: kind for kind in PLUGINS}
"""The groups that have no files, each with its kind of plugin."""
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
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        search_path.append("flowgp", f"file://{CONF}")
        search_path.append("flowgp", "flowgp://installed")


class Installed(ConfigSource):
    """`schema`, and the groups `data`, `flow`, `kernel` and `prior`.

    A plugin is imported only when it is chosen, so a broken one breaks nothing else.
    """

    with_options: ClassVar[bool] = True
    """Off for a bare `--help`, which would otherwise wait for torch."""

    @staticmethod
    def scheme() -> str:
        return "flowgp"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return config_path in ("", *SECTIONS)

    def is_config(self, config_path: str) -> bool:
        group, _, name = config_path.removesuffix(".yaml").rpartition("/")
        own = group in SECTIONS and registry.is_reference(name)
        return own or name in self.list(group, ObjectType.CONFIG)

    def list(self, config_path: str, results_filter: ObjectType | None) -> Names:
        groups: dict[str, Any] = {key: registry.installed(kind) for key, kind in SECTIONS.items()}
        groups["data"] = groups["data"] | BUILT_IN
        configs = groups.get(config_path, []) if config_path else ["schema"]
        subgroups = [] if config_path else groups
        wanted = {ObjectType.CONFIG: [*configs], ObjectType.GROUP: [*subgroups]}
        return sorted(wanted[results_filter] if results_filter else [*configs, *subgroups])

    def load_config(self, config_path: str) -> ConfigResult:
        if not self.is_config(config_path):
            raise ConfigLoadError(f"Config not found: {config_path}")
        group, _, name = config_path.removesuffix(".yaml").rpartition("/")
        schema = RunConfig.model_validate({}).model_dump(exclude=set(SECTIONS))
        config = OmegaConf.create(section(group, name) if group else schema)
        return ConfigResult(self.provider, self.full_path(), config, {"package": None})


def section(key: str, name: str) -> dict[str, Any]:
    """The keys and defaults that this choice of a group has."""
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
