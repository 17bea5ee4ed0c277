"""Simulate covariates that can stand in for one another, so that each has a posterior mode."""

import math

import numpy as np
import pandas as pd

from flowgp.data.dataset import Dataset
from flowgp.data.densities import log_normal

NOISE_SD = 0.2


def simulate(n: int, d: int, copies: int, rho: float, n_test: int, seed: int) -> Dataset:
    """y = sin(1.5·x0) + 0.7·x5 + 0.2·ε on standard normal covariates.

    Any two of the first `copies` have the correlation `rho`, and the others are independent.
    """
    normal = np.random.default_rng(seed).standard_normal((n + n_test, d + 2))
    x, shared, noise = normal[:, :d], normal[:, [d]], NOISE_SD * normal[:, d + 1]
    x[:, :copies] = math.sqrt(rho) * shared + math.sqrt(1 - rho) * x[:, :copies]
    frame = pd.DataFrame(x, columns=[f"x{j}" for j in range(d)])
    target = pd.Series(np.sin(1.5 * x[:, 0]) + 0.7 * x[:, 5] + noise, name="y")
    oracle = float(np.mean(log_normal(noise[n:] / NOISE_SD) - np.log(NOISE_SD))) if n_test else None
    active = pd.Series(np.isin(np.arange(d), (0, 5)), frame.columns)
    return Dataset(frame[:n], target[:n], frame[n:], target[n:], lpds_oracle=oracle, active=active)
