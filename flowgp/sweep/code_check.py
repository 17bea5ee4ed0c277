"""Check that a worker has the same flowgp and the same plugins as the driver."""

import hashlib
import importlib.util
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from flowgp import registry
from flowgp.config.run import RunConfig
from flowgp.errors import FlowGPError
from flowgp.user_code import Snapshot


class Package(NamedTuple):
    """Where a package is installed, and the SHA-256 of its source."""

    path: str
    digest: str


@dataclass(frozen=True)
class RequiredCode:
    """The code that a sweep's trials need, as the driver has found it."""

    plugins: dict[tuple[registry.Kind, str], Package | None]
    """The package of each plugin, or None for one of the user's own modules."""
    flowgp: Package
    extras: frozenset[str]
    """The optional libraries that are needed."""
    own: Snapshot
    """The user's own modules. They are sent along, so no node needs their files."""

    @classmethod
    def of(cls, configs: Iterable[RunConfig], own: Snapshot) -> Self:
        plugins, extras = set(), set()
        for config in configs:
            plugins |= config.plugin_names()
            extras |= {"pyro"} if config.method == "nuts" else set()
        modules = {plugin: registry.find(*plugin).module for plugin in sorted(plugins)}
        packages = {p: None if m in own.modules else _package(m) for p, m in modules.items()}
        return cls(packages, _package("flowgp"), frozenset(extras), own)

    def load(self) -> None:
        """On a worker: import it all, and raise if any of it is missing or differs."""
        _require_same("flowgp", _package("flowgp"), self.flowgp)
        self.own.activate()
        for (kind, name), checked in self.plugins.items():
            registry.load(kind, name)
            if checked:
                found = _package(registry.find(kind, name).module)
                _require_same(f"{registry.KEYS[kind]}={name}", found, checked)
        if absent := [name for name in self.extras if not importlib.util.find_spec(name)]:
            raise FlowGPError(f"It lacks {', '.join(absent)}.")


def _require_same(what: str, found: Package, checked: Package) -> None:
    if found.digest != checked.digest:
        raise FlowGPError(
            f"Its {what} in {found.path} is not the code that the driver found in {checked.path} "
            "when the sweep started."
        )


def _package(module: str) -> Package:
    """Hash the outermost package that holds this module, or the module alone if it is in none."""
    for name in itertools.accumulate(module.split("."), "{}.{}".format):
        if (spec := importlib.util.find_spec(name)) is None:
            raise FlowGPError(f"The module {name} is not installed.")
        if spec.origin:  # a namespace package has none, and may hold unrelated ones
            break
    assert spec is not None
    origin = Path(spec.origin or name)
    root = origin.parent if spec.submodule_search_locations else origin
    files = sorted(root.rglob("*.py")) if root.is_dir() else [root] * root.is_file()
    digest = hashlib.sha256()
    for path in files:
        parts = path.with_suffix("").relative_to(root.parent).parts
        if path == origin or all(part.isidentifier() for part in parts):  # not an editor's copy
            digest.update(repr(parts).encode() + path.read_bytes())
    return Package(str(root), digest.hexdigest())
