"""Estimate a fit's run time from its operation count and this machine's measured speed."""

import functools
import math
import time

import torch

from flowgp.config.fit import VARIATIONAL, FitSettings
from flowgp.errors import warn
from flowgp.gp.size import ALWAYS_EXACT, Size
from flowgp.inference import nuts
from flowgp.inference.step_plan import StepPlan

CPU = torch.device("cpu")
LONG = 120.0
"""A fit that is estimated to take this many seconds or more warns of it."""
LEAST_COST = 2e7
"""Below this many operations a draw, a fit is short and its time is mostly overhead."""
AFTER_TRAINING = 60
"""The cost of the final ELBO, the importances and a prediction, in gradient evaluations."""
EVALUATIONS = {"max_likelihood": 100, "nuts": 40}
"""Roughly the gradient evaluations of one restart, and of one iteration of a NUTS chain."""
EFFICIENCY = {"exact": 0.4, "sparse": 0.35}
"""A typical fit's speed, as a share of `product_rate`. It also allows for work that is not
counted: the pilot, and the further steps until the ELBO has converged."""
USUAL_POINTS = 200
"""The number of inducing points that the warning assumes for its suggestion."""
GPU_START, GPU_EVALUATION, CPU_EVALUATION = 3.0, 3e-3, 1e-3
"""The seconds that are allowed for starting CUDA, and for a gradient's overhead on each device."""


def announce(
    size: Size, settings: FitSettings, device: torch.device = CPU, threads: int | None = None
) -> None:
    """Warn if a fit will take long, and suggest quicker settings."""
    if size.cost < LEAST_COST or settings.is_baseline:
        return
    rate = product_rate(device, threads or torch.get_num_threads())
    if (expected := seconds(size, settings, rate)) < LONG:
        return
    if settings.method not in VARIATIONAL:
        flow = seconds(size, settings.model_copy(update={"method": "flow"}), rate)
        quicker = f"method=flow would take about {_format_seconds(flow)}"
    elif settings.model.inducing_points is None and size.rows > ALWAYS_EXACT:
        sparse = _format_seconds(seconds(size._replace(inducing=USUAL_POINTS), settings, rate))
        quicker = f"model.inducing_points=auto would take about {sparse}, if {USUAL_POINTS} suffice"
    else:
        quicker = "Fewer model.inducing_points are quicker, and " * bool(size.inducing)
        quicker += "train.max_time sets a limit"
    kind = f"with {size.inducing:,} inducing points" if size.inducing else "exactly"
    warn(
        f"Fitting {size.rows:,} rows {kind} will take about {_format_seconds(expected)}. {quicker}."
    )


def gpu_is_quicker(
    size: Size, settings: FitSettings, fits: int, cpus: float, gpu_rate: float | None = None
) -> bool:
    """Whether one GPU would finish these like fits sooner than `cpus` cores."""
    return gpu_seconds(size, settings, fits, gpu_rate) < fits * cpu_seconds(size, settings) / cpus


def cpu_seconds(size: Size, settings: FitSettings) -> float:
    """The estimated time of a fit on one core, with its overhead."""
    overhead = _evaluations(size, settings) * CPU_EVALUATION
    return overhead + seconds(size, settings, product_rate(CPU, 1))


def gpu_seconds(size: Size, settings: FitSettings, fits: int, rate: float | None) -> float:
    """The estimated time of these like fits on a GPU.

    Without its `product_rate`, which takes starting it, its arithmetic counts as free.
    """
    can_stack = settings.method in VARIATIONAL and not (size.inducing or size.has_sites)
    overhead = (1 if can_stack else fits) * _evaluations(size, settings) * GPU_EVALUATION
    start = 0 if torch.cuda.is_initialized() else GPU_START
    return start + overhead + fits * seconds(size, settings, rate or math.inf)


def seconds(size: Size, settings: FitSettings, rate: float) -> float:
    """The estimated run time on a device whose `product_rate` is `rate`."""
    train, count = settings.train, _evaluations(size, settings)
    if settings.method in VARIATIONAL:
        plan = StepPlan(size, train, has_float32=not size.has_sites)
        work = plan.work(plan.schedule(), 0, 0, count) / train.devices
    else:
        work = count * size.cost
    rate *= EFFICIENCY["sparse" if size.inducing else "exact"]
    return min(work / rate, train.max_time or math.inf) + AFTER_TRAINING * size.cost / rate


@functools.cache
def product_rate(device: torch.device, threads: int) -> float:
    """Floating-point operations a second, in the best of a few products of float64 matrices."""
    n, before, times = 384 if device == CPU else 2048, torch.get_num_threads(), []
    a = torch.ones(n, n, dtype=torch.float64, device=device)
    torch.set_num_threads(threads)
    for _ in range(5):
        start = time.perf_counter()
        (a @ a)[0, 0].item()
        times.append(time.perf_counter() - start)
    torch.set_num_threads(before)
    return 2 * n**3 / min(times)


def _evaluations(size: Size, settings: FitSettings) -> int:
    """The gradients that a fit takes, one after another."""
    train = settings.train
    if settings.method in VARIATIONAL:
        return StepPlan(size, train, has_float32=False).schedule().total(0)
    runs = train.chains * (train.warmup + (train.steps or nuts.DRAWS))
    return EVALUATIONS[settings.method] * (runs if settings.method == "nuts" else train.restarts)


def _format_seconds(seconds: float) -> str:
    """A duration to two significant digits, such as "3.5 minutes"."""
    units = {"days": 86_400, "hours": 3600, "minutes": 60}
    name = next((name for name, length in units.items() if seconds >= 2 * length), "seconds")
    return f"{float(f'{seconds / units.get(name, 1):.2g}'):,g} {name}"
