"""A section that has a `name`, while it is composed: its defaults follow that name."""

from dataclasses import dataclass, field
from typing import Any

from omegaconf import OmegaConf

from flowgp.config.data import Split
from flowgp.config.keys import Tree
from flowgp.config.run import SLURM_KEYS, Cluster, RunConfig
from flowgp.config.source import SECTIONS, section

NAMED = (*SECTIONS, "cluster")
PORTABLE = {
    "data": set(Split.model_fields),
    "flow": {"layers"},
    "cluster": {k for k in Cluster.model_fields if f"cluster.{k}" not in SLURM_KEYS} - {"address"},
}
"""The keys of a section that mean the same whichever name it has."""


@dataclass
class Named:
    key: str
    name: str | None = None
    given: Tree = field(default_factory=dict)
    """What files have set."""

    def rename(self, name: str) -> None:
        """What was set stays, as far as the new name has such keys."""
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
        """Of a section for another name, only what also holds for this one."""
        keys = PORTABLE.get(self.key, set()) & self._defaults(self.name).keys() - {"name"}
        self.merge({key: value for key, value in values.items() if key in keys})

    def values(self) -> Tree:
        return self._defaults(self.name) | self.given

    def _defaults(self, name: str | None) -> Tree:
        name = name or getattr(RunConfig(), self.key).name
        return section(self.key, name) if self.key in SECTIONS else dict(Cluster()) | {"name": name}


def plain_name(values: Tree) -> str | None:
    """The section's name, unless that is yet to be given or interpolated."""
    name = values.get("name")
    return name if isinstance(name, str) and "${" not in name and name != "???" else None
