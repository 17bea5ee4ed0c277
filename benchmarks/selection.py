"""python -m benchmarks.selection: how well active covariates are found.

The ceiling is the posterior under the simulator's own prior. It is told how many covariates are
active, the distribution of their θ, the amplitude and the noise, and its chain starts at the truth.
"""

import math

import numpy as np
import pandas as pd
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import cdist

from benchmarks import fits
from benchmarks.harness import Answer, one_core, show, stored
from benchmarks.problems import FIRST_SEED, PROBLEMS
from flowgp.data.dataset import Dataset
from flowgp.data.simulated import AMPLITUDE, NOISE

PROBLEM, DATA_SETS, MOVES = "N=100 d=50 s=0.9 rho=0.5", 30, 30_000


def informed(data: Dataset) -> Answer:
    """Each Metropolis move draws one active θ afresh, and may give it to an idle column."""
    assert data.true_theta is not None
    x, y, theta = data.x_train.to_numpy(), data.y_train.to_numpy(), data.true_theta.to_numpy()
    rng, counts = np.random.default_rng(0), np.zeros(len(theta))

    def log_likelihood(theta: np.ndarray) -> float:
        scaled = x[:, theta > 0] * np.sqrt(theta[theta > 0])
        a = AMPLITUDE * np.exp(-0.5 * cdist(scaled, scaled, "sqeuclidean")) + NOISE * np.eye(len(y))
        factor = cholesky(a, lower=True, check_finite=False)
        white = solve_triangular(factor, y, lower=True, check_finite=False)
        return -0.5 * white @ white - np.log(factor.diagonal()).sum()

    value = log_likelihood(theta)
    for _ in range(MOVES):
        proposal, source = theta.copy(), rng.choice(np.flatnonzero(theta))
        target = source if rng.random() < 0.5 else rng.choice(np.flatnonzero(theta == 0))
        proposal[source], proposal[target] = 0, rng.gamma(6, 1 / 24)
        if (proposed := log_likelihood(proposal)) - value > math.log(rng.random()):
            theta, value = proposal, proposed
        counts += theta > 0
    return fits.selection(data, counts / MOVES)


def ceiling() -> None:
    rows = {}
    for seed in range(FIRST_SEED, FIRST_SEED + DATA_SETS):
        rows["default", seed] = fits.scored(PROBLEMS[PROBLEM](seed))
        rows["told the prior", seed] = stored(informed, PROBLEM, seed)
    table = pd.DataFrame.from_dict(rows, orient="index")[["f1", "found", "false"]]
    show(f"probability > 0.5 at {PROBLEM}", table.groupby(level=0).agg(["mean", "sem"]), 2)
    first = table[table.index.get_level_values(1) < FIRST_SEED + 10]
    show("The same on the first ten data sets", first.groupby(level=0).agg(["mean", "sem"]), 2)


if __name__ == "__main__":
    one_core()
    ceiling()
