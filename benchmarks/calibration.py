"""python -m benchmarks.calibration [check|fit]: whether `probability` means what it says.

`fit` gives the coefficients of `flowgp.model.calibration`, from seeds below 100. `check` uses later
seeds, and other sizes and functions.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import fits, surfaces
from benchmarks.harness import one_core, show
from benchmarks.problems import FIRST_SEED, Problem, friedman, hartmann6, hidden, linear, nothing
from flowgp.data.simulated import simulate

DATA_SETS = 12


def cell(n: int, d: int, sparsity: float, rho: float, **outcome: object) -> Problem:
    return partial(simulate, n, d, sparsity, rho, 0, **outcome)


def among(function: Callable, active: int, d: int, n: int, noise: float) -> Problem:
    return partial(hidden, function, active, d, n, noise, test_rows=1)


def parabolas(x: np.ndarray) -> np.ndarray:
    return np.square(2 * x - 1).sum(1)


def fading(x: np.ndarray) -> np.ndarray:
    return np.sin(4 * x) @ 0.7 ** np.arange(x.shape[1])


def centred(function: Callable, width: float) -> Callable:
    return lambda x: function(width * (2 * x - 1))


TUNING = {
    "sparse": [
        *(cell(100, 10, 0.9, 0.5), cell(60, 40, 0.9, 0.5), cell(100, 50, 0.9, 0.5)),
        *(cell(100, 100, 0.9, 0.5), cell(100, 50, 0.9, 0.0), cell(200, 30, 0.8, 0.0)),
    ],
    "dense": [cell(100, 10, 0.5, 0.5), cell(100, 10, 0.1, 0.5), cell(100, 25, 0.5, 0.5)],
    "correlated": [
        *(cell(100, 10, 0.5, 0.9), cell(100, 50, 0.7, 0.9)),
        *(cell(100, 50, 0.9, 0.9), cell(100, 100, 0.9, 0.9)),
    ],
    "functions": [
        *(among(friedman, 5, 100, 100, 1.0), among(friedman, 5, 20, 60, 2.5)),
        *(among(hartmann6, 6, 56, 150, 0.05), among(linear, 5, 100, 100, 0.5)),
        *(among(linear, 5, 30, 80, 2.5), among(nothing, 0, 50, 100, 1.0)),
        among(parabolas, 6, 30, 120, 0.3),
    ],
    "outputs": [
        *(cell(100, 50, 0.9, 0.5, outputs=5), cell(100, 50, 0.9, 0.5, outputs=2)),
        cell(60, 20, 0.6, 0.5, outputs=3),
    ],
    "classes, counts": [
        cell(150, 30, 0.9, 0.5, outcome="bernoulli"),
        cell(100, 30, 0.9, 0.5, outcome="poisson"),
    ],
}
HELD_OUT = {
    "sparse": [
        *(cell(100, 50, 0.9, 0.5), cell(80, 30, 0.9, 0.3), cell(120, 80, 0.95, 0.5)),
        *(cell(100, 200, 0.97, 0.0), cell(150, 60, 0.9, 0.5)),
    ],
    "dense": [cell(100, 10, 0.5, 0.5), cell(120, 15, 0.3, 0.3), cell(150, 20, 0.5, 0.5)],
    "correlated": [
        *(cell(100, 50, 0.7, 0.9), cell(100, 50, 0.9, 0.9)),
        *(cell(100, 200, 0.9, 0.9), cell(120, 20, 0.7, 0.8)),
    ],
    "functions": [
        among(centred(surfaces.ishigami, np.pi), 3, 40, 150, 1.0),
        among(centred(surfaces.products, 1), 5, 20, 150, 0.1),
        among(centred(surfaces.ridge, 0.6), 4, 60, 100, 0.3),
        among(fading, 6, 50, 100, 0.2),
    ],
    "outputs": [cell(100, 50, 0.9, 0.5, outputs=5), cell(80, 30, 0.8, 0.3, outputs=3)],
    "classes, counts": [
        cell(200, 40, 0.9, 0.3, outcome="bernoulli"),
        cell(120, 40, 0.9, 0.3, outcome="negative_binomial"),
    ],
}


def covariates(problems: dict[str, list[Problem]], first_seed: int) -> pd.DataFrame:
    """Every fit's `relevance_`, with the truth and with the figures before calibration."""
    found = []
    for kind, problem in [(kind, each) for kind, many in problems.items() for each in many]:
        sets = [problem(seed) for seed in range(first_seed, first_seed + DATA_SETS)]
        likelihood = problem.keywords.get("outcome", "auto")
        for data, model in zip(sets, fits.timed_fits(sets, likelihood=likelihood)[0], strict=True):
            table, posterior = model.relevance_, model.posterior_
            table["active"] = table["name"].map(data.true_theta > 0)
            outputs = problem.keywords.get("outputs", 1)
            found.append(table.assign(kind=kind, fit=len(found), outputs=outputs))
    return pd.concat(found, ignore_index=True)
