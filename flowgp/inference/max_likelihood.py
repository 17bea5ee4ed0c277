"""`method=max_likelihood`: maximise the marginal likelihood by L-BFGS, with restarts."""

import math
import time

import numpy as np
import torch
from scipy.optimize import Bounds, OptimizeResult, minimize
from threadpoolctl import threadpool_limits

from flowgp.config.fit import Train
from flowgp.errors import NumericalError
from flowgp.inference.joint import Joint
from flowgp.inference.result import Inference, Progress, ProgressCallback

ITERATIONS = 500
PACE, HORIZON = 10, 1000
"""A run is dropped if HORIZON more iterations, gaining as its last PACE did, would not catch up."""


def maximise(joint: Joint, train: Train, seed: int, on_progress: ProgressCallback) -> Inference:
    """The best of `train.restarts` runs of L-BFGS, each of at most `train.steps` iterations.

    It optimises √θ, so that a θ near zero can grow again. The first start is `joint.start()`. The
    others are random, alternately around that and around the best point so far.
    """
    d, first = joint.covariates, joint.start()
    iterations = train.steps or ITERATIONS
    deadline = time.monotonic() + (train.max_time or math.inf)
    start = first.cpu().numpy().copy()
    start[:d] = np.exp(start[:d] / 2)
    is_root = np.arange(joint.dim) < d
    bounds = Bounds(np.where(is_root, 1e-8, start - 25), np.where(is_root, 1e3, start + 20))
    steps, restart, stopped = 0, 0, False

    def to_z(point: torch.Tensor) -> torch.Tensor:
        return torch.cat([2 * point[:d].log(), point[d:]])[None]

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            point = first.new_tensor(values).requires_grad_()
            value = -joint.log_likelihood(to_z(point)).sum()
            (gradient,) = torch.autograd.grad(value, point)
        if not (value + gradient.sum()).isfinite():
            return 1e100, np.zeros_like(values)
        return value.item(), gradient.cpu().numpy()

    def after_iteration(intermediate_result: OptimizeResult) -> None:
        nonlocal steps, stopped
        steps += 1
        stopped = on_progress(Progress(steps, steps + (train.restarts - restart) * iterations // 2))
        path.append(intermediate_result.fun)
        if stopped or time.monotonic() > deadline or _hopeless(path, climbs):
            raise StopIteration

    rng, point = np.random.default_rng(seed), start
    climbs: list[OptimizeResult] = []
    path: list[float] = []
    while restart < train.restarts and not (stopped or (climbs and time.monotonic() > deadline)):
        with threadpool_limits(1, "blas"):  # SciPy's idle threads would spin against torch's
            climb = minimize(
                loss,
                point.clip(bounds.lb, bounds.ub),
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=after_iteration,
                options={"maxiter": iterations, "maxcor": 30},
            )
        climbs.append(climb)
        path.clear()
        best = min(climbs, key=lambda climb: climb.fun)
        restart += 1
        point = _next_start(start, best.x if restart % 2 == 0 else None, d, rng)
    if best.fun >= 1e100:
        raise NumericalError(
            "The likelihood is not finite at any start: the kernel matrix cannot be factorised. "
            "If the kernel is a plugin, run `flowgp plugins --check NAME`."
        )
    converged = best.status in (0, 2) and best.nit < iterations  # 2: no step gains any more
    z = to_z(first.new_tensor(best.x))
    value = float(joint.log_likelihood(z))
    gain = value - joint.baseline(z)
    return Inference(z, steps, converged, stopped, gain, figures={"log_likelihood": value})


def _hopeless(losses: list[float], climbs: list[OptimizeResult]) -> bool:
    if not climbs or len(losses) <= PACE:
        return False
    pace = (losses[-1 - PACE] - losses[-1]) / PACE
    return losses[-1] - HORIZON * pace > min(climb.fun for climb in climbs)


def _next_start(
    first: np.ndarray, best: np.ndarray | None, d: int, rng: np.random.Generator
) -> np.ndarray:
    """A random point near the first start, or the best point with a few covariates switched on.

    Rival optima mostly trade noise for short lengthscales, so the starts lean that way.
    """
    point = first + rng.standard_normal(len(first))
    point[d] -= 1  # log σ²
    point[:d] = first[:d] * np.exp(rng.uniform(0, 1.2) + 0.8 * rng.standard_normal(d))
    if best is not None:
        chosen = rng.random(d) < min(0.5, 4 / d)
        point[:d] = np.where(chosen, rng.uniform(0.2, 1, d), best[:d] + 0.1 * first[:d])
    return point
