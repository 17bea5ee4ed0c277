"""The configs that Hydra gets from the schema and from the installed plugins, not from YAML."""

from typing import Any, ClassVar, get_args

from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import MISSING, OmegaConf

from flowgp import registry
from flowgp.config.data import DataSettings
from flowgp.config.plugin import PLUGINS, defaults, required
from flowgp.config.recipes import CONF
from flowgp.config.run import RunConfig

Names = list[str]
_DATA = {kind.model_fields["name"].default: kind for kind in get_args(DataSettings)}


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
        return config_path in ("", "data", *registry.KINDS)

    def is_config(self, config_path: str) -> bool:
        group, _, name = config_path.removesuffix(".yaml").rpartition("/")
        return name in self.list(group, ObjectType.CONFIG)

    def list(self, config_path: str, results_filter: ObjectType | None) -> Names:
        groups: dict[str, Any] = {"data": _DATA}
        groups |= {kind: registry.installed(kind) for kind in registry.KINDS}
        configs = groups.get(config_path, []) if config_path else ["schema"]
        subgroups = [] if config_path else groups
        wanted = {ObjectType.CONFIG: [*configs], ObjectType.GROUP: [*subgroups]}
        return sorted(wanted[results_filter] if results_filter else [*configs, *subgroups])

    def load_config(self, config_path: str) -> ConfigResult:
        if not self.is_config(config_path):
            raise ConfigLoadError(f"Config not found: {config_path}")
        group, _, name = config_path.removesuffix(".yaml").rpartition("/")
        config = OmegaConf.create(self._values(group, name))
        return ConfigResult(self.provider, self.full_path(), config, {"package": None})

    def _values(self, group: Any, name: str) -> dict[str, Any]:
        if not group:
            return RunConfig.model_validate({}).model_dump(exclude={"data", *registry.KINDS})
        if group == "data":
            fields = _DATA[name].model_fields
            values = {k: MISSING if f.is_required() else f.default for k, f in fields.items()}
            return {"name": name} | values
        values = PLUGINS[group].model_validate({"name": name}).model_dump()
        if not self.with_options:
            return values
        factory = registry.load(group, name)
        return values | dict.fromkeys(required(group, factory), MISSING) | defaults(group, factory)
