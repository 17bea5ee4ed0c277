"""Log densities in NumPy, which spare a fit the half second that importing `scipy.stats` takes."""

import numpy as np
from scipy.special import gammaln, poch, xlogy


def log_normal(z: np.ndarray) -> np.ndarray:
    return -(z**2) / 2 - np.log(np.sqrt(2 * np.pi))


def log_student_t(z: np.ndarray, dof: np.ndarray) -> np.ndarray:
    constant = np.log(poch(dof / 2, 0.5)) - (np.log(dof) + np.log(np.pi)) / 2
    return constant - (dof + 1) / 2 * np.log1p(z * z / dof)


def log_cauchy(z: np.ndarray) -> np.ndarray:
    """Uses 1 + z² = z²·(1 + 1/z²) in the tails, where z² could overflow."""
    near, far = np.abs(z).clip(max=1), np.abs(z).clip(min=1)
    return -np.log(np.pi) - (2 * np.log(far) + np.log1p((near / far) ** 2))


def log_poisson(k: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return xlogy(k, mean) - gammaln(k + 1) - mean
