"""Compose a config in two passes of Hydra: one finds its plugins, and one adds their defaults."""

import contextlib
import re
from pathlib import Path

from hydra import initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from flowgp.config import source
from flowgp.config.catalog import Catalog
from flowgp.config.data import BUILT_IN
from flowgp.config.hydra_settings import DEFAULTS
from flowgp.config.named_sections import NAMED
from flowgp.errors import FlowGPError

_WORD = re.compile(r"""\+*([\w/]+)=['"]?([\w.:-]+)['"]?""")
"""Matches an override that may choose one config of a group."""


class Loader:
    """Composes the configs of one command."""

    def __init__(self, catalog: Catalog) -> None:
        if not catalog.holders(catalog.primary):
            folders = " or ".join(map(str, catalog.folders))
            raise FlowGPError(f"There is no {catalog.primary}.yaml in {folders}.")
        source.serve(catalog)
        with initialize_config_module("flowgp.cli", job_name="flowgp", version_base="1.3"):
            self.hydra = GlobalHydra.instance().config_loader()
        self.catalog = catalog

    def options(self, group: str, overrides: list[str] | None = None) -> list[str]:
        """The configs of the group, or none if there is no such group."""
        return self.hydra.get_group_options(
            group, config_name=self.catalog.primary, overrides=overrides
        )

    def settle(self, overrides: list[str]) -> DictConfig:
        """The first pass, which tells the catalog the plugins. Its config lacks their defaults."""
        catalog = self.catalog
        typed = {found[1]: found[2] for line in overrides if (found := _WORD.fullmatch(line))}
        catalog.typed, catalog.names = typed, {}
        for key, value in typed.items():
            self._require_name(key, value)
        config = self.complete(overrides, RunMode.MULTIRUN)
        further = (Path(p.removeprefix("file://")).absolute() for p in config.hydra.searchpath)
        if new := [path for path in further if path.is_dir() and path not in catalog.folders]:
            catalog.folders += new
            return self.settle(overrides)
        for key in NAMED:
            with contextlib.suppress(OmegaConfBaseException, TypeError):  # validation says why
                if isinstance(name := config[key]["name"], str):
                    catalog.names[key] = name
        return config

    def compose(self, overrides: list[str], mode: RunMode) -> DictConfig:
        self.settle(overrides)
        return self.complete(overrides, mode)

    def for_hydra(self, overrides: list[str], mode: RunMode) -> list[str]:
        """The overrides as Hydra gets them: with `++` before a key that no default need have.

        That is an argument of a callback or a data function, and any key while the plugins are
        still open. The schema checks those.
        """
        free = "callbacks" if self.catalog.names.get("data") in BUILT_IN else "callbacks|data"
        sections = r"(?!hydra\.)\w+" if mode == RunMode.MULTIRUN else free
        return [*DEFAULTS, *(re.sub(rf"^\+*(?=({sections})\.[\w.]+=)", "++", o) for o in overrides)]

    def complete(self, overrides: list[str], mode: RunMode) -> DictConfig:
        """One pass, with the defaults of the plugins that the catalog has been told."""
        lines = self.for_hydra(overrides, mode)
        try:
            config = self.hydra.load_configuration(self.catalog.primary, lines, mode)
        except KeyError as error:  # Hydra's only bare one
            raise FlowGPError(f"hydra.job.env_copy needs the variable {error}.") from error
        config.hydra.overrides.task = [line for line in overrides if not is_hydras(line)]
        return config

    def _require_name(self, key: str, text: str) -> None:
        """Refuse null, a number or a boolean as a group's choice. Hydra's error names neither."""
        if self.catalog.is_group(key) and not isinstance(
            OverridesParser.create().parse_override(f"{key}={text}").value(), str
        ):
            choices = ", ".join(self.hydra.get_group_options(key))
            raise FlowGPError(f"{key}={text} is not known. The choices are: {choices}.")


def is_hydras(line: str) -> bool:
    """Whether the override sets one of Hydra's own settings."""
    return line.lstrip("+~").startswith(("hydra.", "hydra/"))
