"""Diagnostics: Pareto k and the spread of importance weights, and why a fit broke down."""

import math

import numpy as np
import torch
from scipy.special import ndtri, softmax

from flowgp.errors import NumericalError
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint


def pareto_k(log_weights: np.ndarray) -> float | None:
    """The shape of a generalised Pareto fit to the largest importance weights.

    As in Vehtari et al. (2024), by the estimator of Zhang and Stephens (2009). None if there are
    too few distinct weights to tell.
    """
    n = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    top = np.exp(np.maximum(np.sort(log_weights)[-n - 1 :] - log_weights.max(), -600))
    excess = top[top > top[0]] - top[0]
    if (n := len(excess)) < 5:
        return None
    m = 30 + math.isqrt(n)
    quartile = excess[int(n / 4 + 0.5) - 1]
    grid = 1 / excess[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(1)
    profile = n * (np.log(-grid / shapes) - shapes - 1)
    shape = np.log1p(-(softmax(profile) @ grid) * excess).mean()
    k = float((n * shape + 5) / (n + 10))  # a weak prior at 0.5
    return k if math.isfinite(k) else None


def central_variance(log_weights: np.ndarray) -> float:
    """A robust variance of the log weights: that of a normal with the same central 80%.

    With many rows the likelihood falls steeply, so one stray draw can dominate the plain variance.
    """
    low, high = np.quantile(log_weights, [0.1, 0.9])
    return float(((high - low) / (2 * ndtri(0.9))) ** 2)


def breakdown(joint: Joint, family: Family, lr: float) -> NumericalError:
    """An error that names the first part of the objective that is not finite."""
    z, log_q = family.sample(16, 0)
    with torch.no_grad():
        if not (z.sum(1) + log_q).isfinite().all() or z.abs().median() > 100:
            cause = "the flow's draws or log-determinants are not finite, or have run away"
        elif not joint.log_prior(z).isfinite().all():
            cause = "the prior's log density is not finite at the flow's draws"
        elif not joint.log_likelihood(z).isfinite().all():
            cause = "the kernel matrix cannot be factorised, even in float64 with jitter"
        else:
            cause = "the objective or its gradient is not finite for many draws"
    return NumericalError(
        f"The fit broke down: {cause}. The usual reason is too high a learning rate "
        f"(train.lr={lr:g}). If you use a plugin, run `flowgp plugins --check NAME`."
    )
