"""The posterior predictive distribution: an equal mixture with one component per draw."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, stdtr, stdtrit

from flowgp.data.densities import log_student_t


@dataclass(frozen=True)
class Mixture:
    """A normal mixture. `means` and `variances` are (draws, rows). With `dof`, it is Student-t."""

    means: np.ndarray
    variances: np.ndarray
    dof: np.ndarray | None = None

    def mean(self) -> np.ndarray:
        return self.means.mean(0)

    def std(self) -> np.ndarray:
        return np.sqrt(self.variances.mean(0) + self.means.var(0))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return logsumexp(self._log_densities(y), axis=0) - np.log(len(self.means))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        z = (y - self.means) / self._scales()
        return (ndtr(z) if self.dof is None else stdtr(self.dof, z)).mean(0)

    def quantile(self, level: float) -> np.ndarray:
        """By root finding, bracketed by the components' own quantiles."""
        z = ndtri(level) if self.dof is None else stdtrit(self.dof, level)
        own = self.means + z * self._scales()
        return invert_cdf(self.cdf, self._density, level, own.min(0), own.max(0), own.mean(0))

    def at_score(self, score: float) -> np.ndarray:
        """Each component's quantile at the level that a standard normal has at `score`."""
        z = score if self.dof is None else -np.sign(score) * stdtrit(self.dof, ndtr(-abs(score)))
        return self.means + z * self._scales()

    def _scales(self) -> np.ndarray:
        return np.sqrt(self.variances if self.dof is None else self.variances * (1 - 2 / self.dof))

    def _density(self, y: np.ndarray) -> np.ndarray:
        return np.exp(self._log_densities(y)).mean(0)

    def _log_densities(self, y: np.ndarray) -> np.ndarray:
        scales = self._scales()
        z = (y - self.means) / scales
        if self.dof is None:
            return -0.5 * z**2 - np.log(scales * np.sqrt(2 * np.pi))
        return log_student_t(z, self.dof) - np.log(scales)


def invert_cdf(
    cdf: Callable[[np.ndarray], np.ndarray],
    density: Callable[[np.ndarray], np.ndarray],
    level: float,
    low: np.ndarray,
    high: np.ndarray,
    y: np.ndarray,
) -> np.ndarray:
    """Solve cdf(y) = level by Newton's method from `y`, with bisection between `low` and `high`."""
    for _ in range(100):
        error = cdf(y) - level
        unsettled = np.abs(error) > 1e-11 * min(level, 1 - level) + 1e-15
        if not (unsettled & (low < y) & (y < high)).any():
            break
        low, high = np.where(error < 0, y, low), np.where(error > 0, y, high)
        with np.errstate(all="ignore"):
            newton = y - error / density(y)
        step = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        y = np.where(unsettled, step, y)
    return y


def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and weights for a mean under the standard normal distribution."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
