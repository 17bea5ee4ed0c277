"""Merge the config sections whose keys and defaults depend on their `name`, such as `flow`."""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import OmegaConf

from flowgp.config.cluster import SLURM_KEYS, Cluster
from flowgp.config.data import Split
from flowgp.config.keys import Tree
from flowgp.config.run import RunConfig
from flowgp.config.source import SECTIONS, section

NAMED = (*SECTIONS, "cluster")
PORTABLE = {
    "data": set(Split.model_fields),
    "flow": {"layers"},
    "cluster": {k for k in Cluster.model_fields if f"cluster.{k}" not in SLURM_KEYS} - {"address"},
}
"""The keys of a section that mean the same whichever name it has."""


@dataclass
class NamedSection:
    """One such section during composition. Its defaults are added last, once the name is final."""

    key: str
    name: str | None = None
    given: Tree = field(default_factory=dict)
    """The values that config files have set."""

    def rename(self, name: str) -> None:
        """Switch to this name, and drop the given values whose keys it does not have."""
        if self.name not in (None, name):
            known = self._defaults(name)
            self.given = {key: value for key, value in self.given.items() if key in known}
        self.name = name
        self.given.pop("name", None)

    def merge(self, values: Tree) -> None:
        if name := plain_name(values):
            self.rename(name)
        merged: Any = OmegaConf.to_container(OmegaConf.merge(self.given, values))
        self.given = merged

    def take_portable(self, values: Tree) -> None:
        """Merge only the `PORTABLE` keys of values that were written for another name."""
        keys = PORTABLE.get(self.key, set()) & self._defaults(self.name).keys() - {"name"}
        self.merge({key: value for key, value in values.items() if key in keys})

    def values(self) -> Tree:
        return self._defaults(self.name) | self.given

    def _defaults(self, name: str | None) -> Tree:
        name = name or getattr(RunConfig(), self.key).name
        return section(self.key, name) if self.key in SECTIONS else dict(Cluster()) | {"name": name}


def plain_name(values: Tree) -> str | None:
    """The section's name, or None if it is absent, `???` or an interpolation."""
    name = values.get("name")
    return name if isinstance(name, str) and "${" not in name and name != "???" else None
