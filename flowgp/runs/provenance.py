"""The record of what ran: the versions of libraries and plugins, and the user's git commit."""

import contextlib
import functools
import platform
import subprocess
import time
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

from flowgp import __version__, registry, user_code
from flowgp.config.keys import Tree
from flowgp.config.run import RunConfig

_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "pandas", "scikit-learn")
_DRIVERS = ("ray", "hydra-core", "mlflow")


def versions(config: RunConfig) -> dict[str, str]:
    """The version of each package that a fit of this config computes with, in this process."""
    packages = [*_LIBRARIES, *["pyro-ppl"] * (config.method == "nuts")]
    for kind, name in sorted(config.plugin_names()):
        entry = registry.find(kind, name)
        if entry.dist or not user_code.is_own(entry.module):
            packages += [entry.dist.name] if entry.dist else _providers(entry.module)
    return {"python": platform.python_version()} | _versions(packages) | {"flowgp": __version__}


def of_start(configs: Iterable[RunConfig], code: user_code.Snapshot) -> Tree:
    """An entry of the manifest's `provenance`, for a driver that is to fit these configs.

    The commit is that of the folder with the user's modules, or else of the working directory.
    """
    found = {name: version for config in configs for name, version in versions(config).items()}
    folder = next((module.path.parent for module in code.modules.values()), Path.cwd())
    entry: Tree = {"time": time.time(), "versions": found | _versions(_DRIVERS)}
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        entry["git_commit"] = _git(folder, "rev-parse", "HEAD")
        entry["git_dirty"] = bool(_git(folder, "status", "--porcelain", "--untracked-files=no"))
    return entry


def at(manifest: Tree, when: float | None) -> Tree:
    """The entry of the driver that ran at that time, by default the last one. It may be empty."""
    entries = manifest.get("provenance", [])
    return next((each for each in entries[::-1] if not when or each["time"] <= when), {})


def _versions(packages: Iterable[str]) -> dict[str, str]:
    return {name: version for name in packages if (version := _version(name))}


@functools.cache
def _version(package: str) -> str | None:
    with contextlib.suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return None


@functools.cache
def _providers(module: str) -> list[str]:
    return metadata.packages_distributions().get(module.partition(".")[0], [])


def _git(folder: Path, *arguments: str) -> str:
    command = ["git", "-C", str(folder), "--no-optional-locks", *arguments]
    return subprocess.check_output(
        command, stderr=subprocess.DEVNULL, text=True, timeout=10
    ).strip()
