"""Estimate the memory that a fit needs, on the host and on a GPU."""

from flowgp.config.fit import VARIATIONAL, FitSettings
from flowgp.errors import FlowGPError
from flowgp.gp.linalg import GPU_BLOCK
from flowgp.gp.size import Size, candidates

LIBRARIES = 600e6
"""The bytes that the imported libraries take in each process."""
CUDA_CONTEXT = 600e6
"""What each process takes of a GPU before it holds any tensor."""
COPIES = 9
"""About how many tensors of a chunk's size are alive at once."""
SMALL_CHUNK, LARGE_CHUNK = 2**21, 2**26
"""Matrix entries: enough to hide a GPU's launch times, and enough to fill it."""
CPU_BATCH, GPU_BATCH = 16, 512
WEIGHT_COPIES = 40
"""The floats that a step holds for each weight: Adam's moments, gradients and activations."""


def sizes(rows: int, columns: int, settings: FitSettings) -> list[Size]:
    """The sizes that the fit may have: several under `model.inducing_points=auto`, else one."""
    if settings.is_baseline:  # which is unknown, and taken to grow in proportion to the rows
        return [Size(rows, columns, 1, False)]
    asked, has_sites = settings.model.inducing_points, not settings.model.is_gaussian
    if asked == "auto":
        counts = candidates(rows, columns) if settings.method in VARIATIONAL else [None]
    else:
        counts = [asked and min(asked, rows)]
    return [Size(rows, columns, count, has_sites) for count in counts]


def needed_bytes(rows: int, columns: int, settings: FitSettings) -> float:
    """The peak memory of one process. Draws go in chunks, so their number hardly matters."""
    return LIBRARIES + max(_tensor_bytes(size, settings) for size in sizes(rows, columns, settings))


def needed_gpu_bytes(rows: int, columns: int, settings: FitSettings) -> float:
    """What one process needs of a GPU, when its chunks are small."""
    possible = sizes(rows, columns, settings)
    panel = 0 if possible[-1].inducing else rows * min(rows, GPU_BLOCK)
    chunk = 8 * COPIES * max(SMALL_CHUNK, panel)
    return CUDA_CONTEXT + max(_tensor_bytes(size, settings) for size in possible) + chunk


def gpu_chunk(step_entries: int, spare_bytes: float) -> int:
    """How many matrix entries to work on at once, given the memory beyond `needed_gpu_bytes`.

    That is a training step's worth if there is room, and no more, so that the many draws that are
    evaluated after training do not raise the peak.
    """
    affordable = SMALL_CHUNK + int(spare_bytes / 2 / (8 * COPIES))
    return max(SMALL_CHUNK // 8, min(max(step_entries, SMALL_CHUNK), affordable, LARGE_CHUNK))


def batch_size(size: Size, weights: int, spare_bytes: float | None) -> int:
    """The most fits to train as one, on a GPU with `spare_bytes`, or with None on the CPU."""
    if spare_bytes is None:
        return 1 if size.is_large else CPU_BATCH
    each = 8 * (WEIGHT_COPIES * weights + 8 * size.rows * size.columns)
    return max(1, min(GPU_BATCH, int(spare_bytes / 2 / each)))  # the rest is for the chunks


def require(rows: int, columns: int, settings: FitSettings, available: float) -> None:
    """Raise if the fit needs more than the `available` bytes."""
    if (needed := needed_bytes(rows, columns, settings)) > available:
        fewer = "set model.inducing_points=auto"
        if settings.method not in VARIATIONAL:
            fewer = "set method=flow, which can have inducing points"
        elif settings.model.inducing_points == "auto":
            fewer = "set model.inducing_points=50"
        elif settings.model.inducing_points:
            fewer = "lower model.inducing_points"
        raise FlowGPError(
            f"A fit to {rows:,} rows and {columns:,} columns needs about {needed / 1e9:,.1f} GB of "
            f"memory, and there are {available / 1e9:,.1f} GB. Use less data, or {fewer}."
        )


def _tensor_bytes(size: Size, settings: FitSettings) -> float:
    rows, columns, inducing, has_sites = size
    matrices = 2 * rows**2 if inducing is None else 12 * inducing**2 + 4 * 2**20
    matrices += has_sites * rows * (inducing or rows)  # the marginals keep one more
    return 8 * (matrices + 8 * rows * columns + 8 * settings.model.draws * columns)
