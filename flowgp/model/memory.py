"""How much memory a fit needs, and whether this machine has it."""

from pathlib import Path

import psutil

from flowgp.config.fit import FitSettings
from flowgp.errors import FlowGPError

LIBRARIES = 600e6
_CONTAINER_LIMITS = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"]


def needed_bytes(rows: int, columns: int, settings: FitSettings) -> float:
    """The peak of one process. Draws are taken in chunks, so their number hardly matters."""
    inducing = settings.model.inducing_points
    matrices = 2 * rows**2 if inducing is None else 12 * min(inducing, rows) ** 2 + 4 * 2**20
    return LIBRARIES + 8 * (matrices + 8 * rows * columns + 8 * settings.model.draws * columns)


def machine_bytes() -> float:
    limits = [text for p in map(Path, _CONTAINER_LIMITS) if p.exists() and (text := p.read_text())]
    return min([psutil.virtual_memory().total, *(int(x) for x in limits if x.strip().isdigit())])


def require(rows: int, columns: int, settings: FitSettings, available: float) -> None:
    if (needed := needed_bytes(rows, columns, settings)) > available:
        fewer = "set model.inducing_points=500"
        if settings.model.inducing_points:
            fewer = "lower model.inducing_points"
        raise FlowGPError(
            f"A fit to {rows:,} rows and {columns:,} columns needs about {needed / 1e9:,.1f} GB of "
            f"memory, and there are {available / 1e9:,.1f} GB. Use less data, or {fewer}."
        )
