"""The Hydra plugins that serve a `Catalog`."""

from typing import ClassVar

from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

from flowgp.config.catalog import Catalog

Names = list[str]


def serve(catalog: Catalog) -> None:
    """From now on, let Hydra find this catalog's configs."""
    Source.catalog = catalog
    Plugins.instance().register(SearchPath)
    Plugins.instance().register(Source)


class SearchPath(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        search_path.append("flowgp", "flowgp://catalog")


class Source(ConfigSource):
    catalog: ClassVar[Catalog]
    """It belongs to the class, since Hydra makes and copies the instances itself."""

    @staticmethod
    def scheme() -> str:
        return "flowgp"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return self.catalog.is_group(config_path)

    def is_config(self, config_path: str) -> bool:
        return bool(self.catalog.holders(config_path.removesuffix(".yaml")))

    def list(self, config_path: str, results_filter: ObjectType | None) -> Names:
        configs, groups = self.catalog.configs(config_path), self.catalog.groups(config_path)
        wanted = {ObjectType.CONFIG: configs, ObjectType.GROUP: groups}
        return sorted(wanted[results_filter] if results_filter else configs | groups)

    def load_config(self, config_path: str) -> ConfigResult:
        values, package = self.catalog.load(config_path.removesuffix(".yaml"))
        config = OmegaConf.create(values)
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})
