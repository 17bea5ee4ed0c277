"""Hydra's own settings: those that flowgp makes, and those that it refuses or does not use."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

from flowgp.errors import FlowGPError, warn

# Given as overrides so that they also hold under a primary config of the user's.
DEFAULTS = [
    "hydra/output=flowgp",
    "hydra.output_subdir=null",
    "hydra/help=flowgp",
    "hydra/sweeper=tune",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
]
_AXES = ("params", "grids", "baselines")
_SWEEPERS = {"tune": {*_AXES}, "basic": {*_AXES, "max_batch_size"}}
"""The supported sweepers, each with the keys of `hydra.sweeper` that it accepts."""


def taken_over(hydra: DictConfig) -> list[str]:
    """Overrides that keep Hydra from what flowgp does itself: the folder, callbacks and axes."""
    return [
        "hydra.run.dir=.",
        "hydra.output_subdir=null",
        "hydra.job.chdir=false",
        "hydra/sweeper=tune",
        *(f"hydra.sweeper.{key}=null" for key in _AXES),
        *(f"hydra.callbacks.{name}=0" for name in hydra.callbacks),  # null cannot be deleted
        *(f"~hydra.callbacks.{name}" for name in hydra.callbacks),
    ]


def note_unused(hydra: DictConfig, multirun: bool) -> None:
    """Warn of the settings that have no effect."""
    if hydra.job.chdir:
        warn("hydra.job.chdir is not used: paths start at the working directory.")
    written: Any = OmegaConf.to_container(hydra.sweep)
    if multirun:
        if written["subdir"] not in (".", "${hydra.job.num}"):
            warn("hydra.sweep.subdir is not used: a trial's folder is named by its number.")
        return
    if any(map(hydra.sweeper.get, _AXES)):
        warn("This experiment is a sweep, and without -m only its base config is fitted.")
    if (launcher := _launcher(hydra)) != "basic":
        warn(f"hydra/launcher={launcher} is not used: a fit runs in this process. See cluster=.")


def sweeper(hydra: DictConfig) -> str:
    """The sweeper's name. Raises an error if Hydra's settings ask for something unsupported."""
    if (launcher := _launcher(hydra)) != "basic":
        raise unsupported("hydra/launcher", launcher)
    name, target = hydra.runtime.choices["hydra/sweeper"], str(hydra.sweeper.get("_target_"))
    found = {"TuneSweeper": "tune", "BasicSweeper": "basic"}.get(target.rpartition(".")[2])
    if found is None:
        raise unsupported("hydra/sweeper", target if name in _SWEEPERS else name)
    for group, known in (("sweeper", _SWEEPERS[found]), ("launcher", set())):
        for key in sorted(set(hydra[group]) - known - {"_target_"}):
            raise FlowGPError(
                f"hydra.{group}.{key} is not supported. The keys of cluster= say where trials run, "
                "and how many at a time."
            )
    return found


def require_known_sweeper(defaults: list[Any]) -> None:
    """Refuse a file's defaults list if it chooses a sweeper that `DEFAULTS` would just replace."""
    for entry in (entry for entry in defaults if isinstance(entry, dict)):
        for group, name in entry.items():
            if str(group).endswith("hydra/sweeper") and name not in _SWEEPERS:
                raise unsupported("hydra/sweeper", name)


def unsupported(group: str, name: str) -> FlowGPError:
    """The error for a Hydra launcher or sweeper that flowgp does not support."""
    search = " For a search, give an interval(...) and search.samples." * ("sweeper" in group)
    return FlowGPError(
        f"{group}={name} is not supported: flowgp schedules its trials itself. Say where with "
        f"cluster=local, cluster=existing or cluster=slurm.{search}"
    )


def _launcher(hydra: DictConfig) -> str:
    name, target = hydra.runtime.choices["hydra/launcher"], str(hydra.launcher.get("_target_"))
    return "basic" if target.endswith(".BasicLauncher") else target if name == "basic" else name
