"""The data sets of the benchmarks. The defaults were tuned on seeds below 100 alone."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import norm

from flowgp.data.dataset import Dataset
from flowgp.data.simulated import simulate

FIRST_SEED = 100
TEST_ROWS = 300

Problem = Callable[[int], Dataset]


def cell(n: int, d: int, sparsity: float, rho: float) -> tuple[str, Problem]:
    return f"N={n} d={d} s={sparsity} rho={rho}", partial(simulate, n, d, sparsity, rho, TEST_ROWS)


def friedman(x: np.ndarray) -> np.ndarray:
    a, b, c, d, e = x.T
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def hartmann6(x: np.ndarray) -> np.ndarray:
    widths = np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    )
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )
    bumps = np.exp(-(widths * (x[:, None] - centres) ** 2).sum(-1))
    return -bumps @ np.array([1, 1.2, 3, 3.2])


def linear(x: np.ndarray) -> np.ndarray:
    return x @ np.array([5.0, -4, 3, -2, 2])


def nothing(x: np.ndarray) -> np.ndarray:
    return np.zeros(len(x))


def hidden(
    function: Callable[[np.ndarray], np.ndarray],
    active: int,
    d: int,
    n: int,
    noise: float,
    seed: int,
    test_rows: int = TEST_ROWS,
) -> Dataset:
    """A function of `active` of `d` uniform covariates. `true_theta` is 1 for those, else 0."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.uniform(size=(n + test_rows, d))).add_prefix("x")
    used = rng.permutation(d)[:active]
    signal = function(x.to_numpy()[:, used])
    y = pd.Series(signal + noise * rng.standard_normal(len(x)), name="y")
    truth = pd.Series(np.isin(np.arange(d), used).astype(float), index=x.columns)
    ceiling = float(norm.logpdf(y[n:], signal[n:], noise).mean())
    return Dataset(x[:n], y[:n], x[n:], y[n:], truth, ceiling)


CELLS = dict(
    [
        cell(100, 10, 0.5, 0.5),
        cell(100, 50, 0.9, 0.5),
        cell(100, 50, 0.7, 0.9),
        cell(100, 200, 0.9, 0.9),
    ]
)
LARGE_CELL = dict([cell(500, 50, 0.7, 0.5)])
SPARSE_CELLS = dict([cell(100, 10, 0.9, 0.5), cell(60, 40, 0.9, 0.5), cell(100, 100, 0.9, 0.9)])
CORRELATED = dict([cell(100, 10, 0.5, 0.9), cell(100, 10, 0.5, 0.5), cell(100, 50, 0.7, 0.9)])
FUNCTIONS: dict[str, Problem] = {
    "Friedman, 5 of 100": partial(hidden, friedman, 5, 100, 100, 1.0),
    "Hartmann-6, 6 of 56": partial(hidden, hartmann6, 6, 56, 150, 0.05),
    "linear, 5 of 100": partial(hidden, linear, 5, 100, 100, 0.5),
    "noise, 0 of 50": partial(hidden, nothing, 0, 50, 100, 1.0),
}
FLOW_CELL = dict([cell(100, 50, 0.9, 0.9)])
PROBLEMS = CELLS | FLOW_CELL | LARGE_CELL | SPARSE_CELLS | CORRELATED | FUNCTIONS
