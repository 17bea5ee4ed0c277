"""The schema of the command's config: a fit's settings, its data, cluster, tracking and search."""

from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from flowgp import registry
from flowgp.config import references
from flowgp.config.cluster import Cluster
from flowgp.config.data import (
    BUILT_IN,
    PATHS,
    Bace,
    DataSettings,
    Diabetes,
    File,
    Simulated,
    StringList,
    Synthetic,
    Table,
)
from flowgp.config.fit import COUNTS, FitSettings
from flowgp.config.passwords import redact
from flowgp.config.plugin import Generated, Plugin
from flowgp.config.search import Search
from flowgp.config.section import Section
from flowgp.config.tracking import Tracking


class RunConfig(FitSettings):
    """The config of one fit of the command, or of one trial of a sweep."""

    data: DataSettings = Diabetes()
    """The data set. `correlated` and `high_dimensional` are presets of `simulated`."""
    metrics: StringList = Field(default=[])
    """Further scores of the test rows, each a plugin's name or `module:function`, such as
    `'metrics=[study:mae]'`."""
    callbacks: dict[str, dict[str, Any] | None] = Field(default={})
    """Lightning callbacks, each under a name of your choice with Hydra's `_target_` and its
    arguments. One that is `null` is left out."""
    cluster: Cluster = Cluster()
    tracking: Tracking = Tracking()
    search: Search = Search()
    output_dir: str | None = None
    """The folder that the fit or sweep writes to, which must be new or empty. `null` makes one
    under `outputs/`."""
    dry_run: bool = False
    """Whether to only check the config and count the fits, without running them."""

    @model_validator(mode="after")
    def _suits_the_data(self) -> Self:
        model = self.model if self.needs_gaussian() else self.model.implied(self.known())
        if refusal := model.unsupported_target(len(self.outputs()) > 1, self.known()):
            raise ValueError(refusal)
        drawn, likelihood = "gaussian", model.likelihood
        if isinstance(self.data, Simulated):
            drawn = self.data.drawn(likelihood)
            if self.data.outputs > 1 and drawn != "gaussian":
                raise ValueError(f"data.outcome={drawn} does not support several data.outputs")
        suited = dict.fromkeys(COUNTS, (*COUNTS, "bernoulli")) | {"bernoulli": ("bernoulli",)}
        if isinstance(self.data, Synthetic) and drawn not in suited.get(likelihood, [drawn]):
            key = (
                f"data.outcome={drawn}"
                if isinstance(self.data, Simulated)
                else f"data={self.data.name}"
            )
            raise ValueError(f"model.likelihood={likelihood} does not support {key}")
        return self

    def known(self) -> str | None:
        """`exposure` or `noise_sd`, if the data have a column for either."""
        return self.data.known[0] if isinstance(self.data, File) and self.data.known else None

    def outputs(self) -> list[str]:
        """The outputs' names if the config gives several, or else an empty list."""
        if isinstance(self.data, Simulated) and self.data.outputs > 1:
            return [f"y{k + 1}" for k in range(self.data.outputs)]
        target = self.data.target if isinstance(self.data, Table | Bace) else None
        return target if isinstance(target, list) else []

    def plugin_names(self) -> set[tuple[registry.Kind, str]]:
        """The kind and the name of each plugin that a fit calls."""
        names: set[tuple[registry.Kind, str]] = {("metric", name) for name in self.metrics}
        names |= {("method", self.method)} if self.is_baseline else set()
        return names | {(plugin.kind, plugin.name) for plugin in self.plugins()}

    def plugins(self) -> list[Plugin]:
        return [*super().plugins(), *([self.data] if isinstance(self.data, Generated) else [])]

    def variables(self) -> set[str]:
        """The environment variables that hold this config's secrets."""
        found: set[str] = set()
        references.map_text(
            lambda _, text: found.update(references.variables_in(text)), written(self.model_dump())
        )
        return found

    def fit_settings(self) -> FitSettings:
        """The part of this config that a saved model stores."""
        return FitSettings.model_construct(**{k: vars(self)[k] for k in FitSettings.model_fields})

    def stored(self, **sections: Section) -> Self:
        """The copy of this config that is written to disk: no password, and absolute paths.

        `sections` replace its sections of the same names.
        """
        files = {key: vars(self.data)[key] for key in PATHS if isinstance(self.data, File)}
        if absolute := {key: str(Path(p).expanduser().absolute()) for key, p in files.items() if p}:
            sections["data"] = self.data.model_copy(update=absolute)
        if self.tracking.uri:
            sections["tracking"] = self.tracking.model_copy(
                update={"uri": redact(self.tracking.uri)}
            )
        return self.model_copy(
            update=sections | {"cluster": self.cluster.in_job(), "output_dir": None}
        )


def takes_references(key: str, data: object = None) -> bool:
    """Whether the key is an argument of a callback or a plugin, given the name of the data set."""
    section, _, option = key.removeprefix("hydra.").partition(".")
    if section == "data" and isinstance(data, str) and data in BUILT_IN:
        return option == "url"
    is_plugin = section in (*registry.KINDS, "data")
    return section == "callbacks" or (is_plugin and option not in ("", "name", "seed", "layers"))


def written(stored: Any, key: str = "") -> Any:
    """A stored config, or its part under `key`, as Hydra must be given it to read the same."""
    data = None if key else stored["data"]["name"]

    def escape(key: str, text: str) -> str:
        if takes_references(key, data):
            return references.for_omegaconf(text)
        return text.replace("${", "\\${")

    return references.map_text(escape, stored, key)
