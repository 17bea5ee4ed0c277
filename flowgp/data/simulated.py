"""The simulation design of Knaus (2025), section 4."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import expit
from threadpoolctl import threadpool_limits

from flowgp.data.dataset import Dataset, Simulator
from flowgp.data.densities import log_normal

AMPLITUDE = 0.5
NOISE = 0.1
CORRELATION = 0.5
"""The correlation between any two outputs."""
_LINKS: dict[str, tuple[float, float, dict[str, float]]] = {
    "student_t": (0, 1, {"sigma2": NOISE, "noise_nu": 3}),
    "bernoulli": (0, 5, {}),
    "poisson": (1.5, 1, {}),
    "negative_binomial": (1.5, 1, {"dispersion": 0.1}),
}
"""By outcome: the linear predictor's centre and scale, and the likelihood's own parameters."""


def simulate(
    n: int,
    d: int,
    sparsity: float,
    rho: float,
    n_test: int,
    seed: int,
    outcome: str = "gaussian",
    outputs: int = 1,
) -> Dataset:
    """Draw training and test targets jointly from a GP with an ARD squared exponential kernel.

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
    covariance[np.diag_indices(rows)] += NOISE if outcome == "gaussian" else 1e-8
    with threadpool_limits(1):  # the last digits must not depend on the thread count
        factor = cholesky(covariance, lower=True, overwrite_a=True)
        y = factor @ rng.standard_normal(rows)
        if outputs > 1:
            between = CORRELATION + (1 - CORRELATION) * np.eye(outputs)
            y = np.c_[y, factor @ rng.standard_normal((rows, outputs - 1))] @ cholesky(between)

    truth = None
    if outcome != "gaussian":
        center, scale, values = _LINKS[outcome]
        truth = Simulator(outcome, center, scale, values | {"amplitude": AMPLITUDE})
        y = _observed(center + scale * y, truth, rng)
        while not np.ptp(y[:n]):  # training rows of one class cannot be fitted
            with threadpool_limits(1):
                y = _observed(center + scale * (factor @ rng.standard_normal(rows)), truth, rng)
    frame = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(d)])
    names = [f"y{k + 1}" for k in range(outputs)]
    target = pd.Series(y, name="y") if outputs == 1 else pd.DataFrame(y, columns=names)
    return Dataset(
        frame[:n],
        target[:n],
        frame[n:],
        target[n:],
        true_theta=pd.Series(theta, index=frame.columns),
        lpds_oracle=_oracle(factor, y, n) if n_test and not truth else None,
        simulator=truth,
        active=pd.Series(theta > 0, index=frame.columns),
    )


def _observed(link: np.ndarray, truth: Simulator, rng: np.random.Generator) -> np.ndarray:
    """Draw the outcomes, given the linear predictor `link`."""
    own = truth.values
    match truth.likelihood:
        case "student_t":
            return link + math.sqrt(own["sigma2"]) * rng.standard_t(own["noise_nu"], len(link))
        case "bernoulli":
            return rng.binomial(1, expit(link))
        case "poisson":
            return rng.poisson(np.exp(link))
        case "negative_binomial":
            dispersion = own["dispersion"]
            return rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * np.exp(link)))
    raise NotImplementedError(f"data=simulated cannot draw {truth.likelihood}.")


def _oracle(factor: np.ndarray, y: np.ndarray, n: int) -> float:
    """The test LPDS under the true parameters. The first `n` rows are the training rows.

    `factor` is the Cholesky factor of the covariance of all rows.
    """
    mean = factor[n:, :n] @ solve_triangular(factor[:n, :n], y[:n], lower=True)
    std = np.linalg.norm(factor[n:, n:], axis=1)
    if y.ndim == 1:
        return float(np.mean(log_normal((y[n:] - mean) / std) - np.log(std)))
    from scipy.stats import multivariate_normal

    scores = multivariate_normal(cov=CORRELATION + (1 - CORRELATION) * np.eye(y.shape[1]))
    return float(np.mean(scores.logpdf((y[n:] - mean) / std[:, None]) - y.shape[1] * np.log(std)))
