"""The simulation design of Knaus (2025), section 4."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.stats import norm
from threadpoolctl import threadpool_limits

from flowgp.data.dataset import Dataset

AMPLITUDE = 0.5
NOISE = 0.1


def simulate(n: int, d: int, sparsity: float, rho: float, n_test: int, seed: int) -> Dataset:
    """Draw training and test targets jointly from a GP with a squared exponential kernel.

    The covariates are standard normal with every correlation equal to `rho`. Each θ is
    Gamma(shape 6, rate 24), and ⌊sparsity · d⌋ of them are then set to zero.
    """
    rng = np.random.default_rng(seed)
    rows = n + n_test
    shared = rng.standard_normal((rows, 1))
    x = math.sqrt(rho) * shared + math.sqrt(1 - rho) * rng.standard_normal((rows, d))
    theta = rng.gamma(6, 1 / 24, d)
    idle = math.floor(Fraction(str(sparsity)) * d)  # in floats, 0.29 * 100 is below 29
    theta[rng.permutation(d)[:idle]] = 0

    scaled = x * np.sqrt(theta)
    covariance = AMPLITUDE * np.exp(-0.5 * cdist(scaled, scaled, "sqeuclidean"))
    covariance[np.diag_indices(rows)] += NOISE
    with threadpool_limits(1):  # the last digits must not depend on the thread count
        factor = cholesky(covariance, lower=True, overwrite_a=True)
        y = factor @ rng.standard_normal(rows)

    frame = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(d)])
    target = pd.Series(y, name="y")
    return Dataset(
        frame[:n],
        target[:n],
        frame[n:],
        target[n:],
        true_theta=pd.Series(theta, index=frame.columns),
        lpds_oracle=_oracle(factor, y, n) if n_test else None,
    )


def _oracle(factor: np.ndarray, y: np.ndarray, n: int) -> float:
    """The mean log density of each test target given the first `n`, from the joint factor."""
    mean = factor[n:, :n] @ solve_triangular(factor[:n, :n], y[:n], lower=True)
    std = np.linalg.norm(factor[n:, n:], axis=1)
    return float(norm.logpdf(y[n:], mean, std).mean())
