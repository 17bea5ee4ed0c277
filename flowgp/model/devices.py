"""Choose the CPU or a GPU for a fit, and recognise the errors that a GPU raises."""

import functools
import os
import re
import warnings
from pathlib import Path

import torch

from flowgp.config.fit import FitSettings
from flowgp.errors import FlowGPError, warn
from flowgp.gp.effort import SINGLE_THREAD_COST
from flowgp.model import duration, memory

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
_DEVICE_MESSAGE = re.compile(
    r"\b(CUDA|HIP|NCCL|cuDNN|cusolver|ECC) (\w+ )?(error|failure)|\b(CUDA|NVIDIA) driver"
    r"|\bCU(DA|BLAS|DNN|SOLVER)_(ERROR|STATUS)|No CUDA GPUs|CUDA-capable device",
    re.IGNORECASE,
)


def gpu_fault(index: int = 0) -> str | None:
    """Why torch cannot compute on this GPU, or None if it can. A listed GPU may still fail."""
    try:
        with warnings.catch_warnings(action="ignore"):
            a = torch.eye(2, dtype=torch.float64, device=torch.device("cuda", index))
            torch.linalg.cholesky(a @ a + a).sum().item()
    except Exception as error:
        return (str(error).strip() or repr(error)).splitlines()[0].rstrip(".")
    return None


def is_busy(fault: str) -> bool:
    """Whether this error only says that another process has a GPU in exclusive mode."""
    return "busy or unavailable" in fault


def gpu_bytes(index: int = 0) -> int:
    return torch.cuda.get_device_properties(index).total_memory


def free_gpu_bytes() -> int:
    """What the GPU has free, with what torch holds there for reuse."""
    return (
        torch.cuda.mem_get_info()[0] + torch.cuda.memory_reserved() - torch.cuda.memory_allocated()
    )


def choose(settings: FitSettings, rows: int, columns: int, fits: int = 1) -> torch.device:
    """The device for this many like fits. `auto` takes the GPU if they end sooner there."""
    train, size = settings.train, memory.sizes(rows, columns, settings)[0]
    cpus = max(1, min(torch.get_num_threads(), size.cost / SINGLE_THREAD_COST))
    is_quicker = functools.partial(duration.gpu_is_quicker, size, settings, fits, cpus)
    if train.accelerator == "cpu" or (
        train.accelerator == "auto" and not (_has_gpu() and is_quicker())
    ):
        return CPU
    fault, needed = gpu_fault(), memory.needed_gpu_bytes(rows, columns, settings)
    if not fault and needed > (free := free_gpu_bytes() + memory.CUDA_CONTEXT):
        fault = f"the fit needs about {needed / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are free"
    if fault and train.accelerator == "auto":
        warn(f"Fitting on the CPU, since the GPU cannot be used: {fault}.")
        return CPU
    if fault:
        raise FlowGPError(
            f"train.accelerator=cuda, but the GPU cannot be used: {fault}. "
            "Set train.accelerator=cpu to do without."
        )
    if train.accelerator == "auto" and not is_quicker(duration.product_rate(GPU, 1)):
        return CPU
    if (found := torch.cuda.device_count()) < train.devices:
        raise FlowGPError(
            f"train.devices={train.devices} needs that many GPUs, and torch finds {found}. "
            "Ask for fewer, or set train.accelerator=cpu."
        )
    return GPU


def is_device_error(error: BaseException | None) -> bool:
    """Whether this error, or one that led to it, came from a GPU or its driver."""
    if error is None or isinstance(error, torch.OutOfMemoryError):
        return False
    typed = isinstance(error, torch.AcceleratorError | torch.cuda.CudaError)
    said = isinstance(error, RuntimeError | FlowGPError) and _DEVICE_MESSAGE.search(str(error))
    return bool(typed or said) or is_device_error(error.__cause__ or error.__context__)


def _has_gpu() -> bool:
    """Whether this process has been given a GPU, even one that torch does not detect."""
    if torch.cuda.device_count():
        return True
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return visible.strip() not in ("", "-1", "NoDevFiles")
    return any(Path("/dev").glob("nvidia[0-9]*"))
