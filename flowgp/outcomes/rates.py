"""The predictive distributions of a rate whose logarithm is normal in each draw, and of counts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, expit, gammaincc, gammaln, log_ndtr, logsumexp, ndtr, ndtri

from flowgp.outcomes.mixture import Mixture, gauss_hermite

REACH = math.log(10)
"""In moments, a rate is capped at ten times its median or the highest training rate, if larger.

Far from the training rows the log rate is so uncertain that its tail would dominate the mean.
"""
NODES, WEIGHTS = gauss_hermite(20)
LARGEST = 2.0**52


@dataclass(frozen=True)
class Rate:
    """A lognormal mixture. `means` and `variances` are the log rate's, as (draws, rows)."""

    means: np.ndarray
    variances: np.ndarray
    highest: np.ndarray | float
    """The log of the highest training rate, plus each row's log exposure."""

    def mean(self) -> np.ndarray:
        return self.moment(1).mean(0)

    def std(self) -> np.ndarray:
        return np.sqrt((self.moment(2).mean(0) - self.mean() ** 2).clip(min=0))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        return self.logs().log_density(np.log(y)) - np.log(y)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return self.logs().cdf(np.log(y))

    def quantile(self, level: float) -> np.ndarray:
        return np.exp(self.logs().quantile(level))

    def logs(self) -> Mixture:
        return Mixture(self.means, self.variances)

    def moment(self, power: int) -> np.ndarray:
        """E[rate^power] for each draw, with the rate capped as `REACH` says."""
        cap, sd = np.maximum(self.means, self.highest) + REACH, np.sqrt(self.variances)
        z = (cap - self.means) / sd
        below = power * self.means + (power * sd) ** 2 / 2 + log_ndtr(z - power * sd)
        return np.exp(np.logaddexp(below, power * cap + log_ndtr(-z)).clip(max=700))


@dataclass(frozen=True)
class Counts:
    """Poisson given the rate, or negative binomial if each draw has a `dispersion`."""

    rate: Rate
    dispersion: np.ndarray | None

    def mean(self) -> np.ndarray:
        return self.rate.mean()

    def std(self) -> np.ndarray:
        extra = 0 if self.dispersion is None else (self.dispersion * self.rate.moment(2)).mean(0)
        return np.sqrt(self.mean() + extra + self.rate.std() ** 2)

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """By adaptive Gauss-Hermite quadrature, around the mode of each draw's integrand."""
        m, v = self.rate.means, self.rate.variances
        weight = v / (1 / (y + 0.5) + (0 if self.dispersion is None else self.dispersion))
        mode = (m + weight * np.log(y + 0.5)) / (1 + weight)
        for _ in range(100):
            slope, curvature = self._slopes(y, mode)
            step = ((slope * v - (mode - m)) / (1 + curvature * v)).clip(-1, 1)
            mode = mode + step
            if not (np.abs(step) > 1e-6).any():
                break
        sd, total = np.sqrt(v / (1 + curvature * v)), np.full(m.shape, -np.inf)
        for node, log_weight in zip(NODES, np.log(WEIGHTS), strict=True):
            f = mode + sd * node
            term = self._log_kernel(y, f) + (node**2 - (f - m) ** 2 / v) / 2 + log_weight
            total = np.logaddexp(total, term)
        total += np.log(sd) - np.log(v) / 2 - gammaln(y + 1)
        if self.dispersion is not None:
            size = 1 / self.dispersion
            total += gammaln(y + size) - gammaln(size) - y * np.log(size)
        return logsumexp(total, axis=0) - math.log(len(m))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return (y >= 0) * self._cdf(np.floor(y).clip(min=0), slice(None))

    def quantile(self, level: float) -> np.ndarray:
        """The least whole number whose cdf reaches `level`, by doubling steps, then bisection."""
        rate = np.exp(self.rate.logs().quantile(0.5).clip(max=math.log(LARGEST)))
        spread = self.rate.variances.mean(0) + self.rate.means.var(0) + 1 / (rate + 1)
        spread += 0 if self.dispersion is None else np.log1p(self.dispersion).mean()
        guess = np.floor(
            (rate * np.exp((ndtri(level) * np.sqrt(spread)).clip(max=40))).clip(0, LARGEST)
        )
        low, high = np.full(len(rate), -1.0), np.full(len(rate), np.inf)  # too low, and enough
        stride = np.ceil(0.03 * guess * np.sqrt(spread).clip(max=3)).clip(min=1)
        while len(rows := np.flatnonzero(high - low > 1)):
            enough = (self._cdf(guess[rows], rows) >= level) | (guess[rows] >= LARGEST)
            high[rows[enough]], low[rows[~enough]] = guess[rows[enough]], guess[rows[~enough]]
            middle = np.floor((low + high) / 2)
            guess = np.where(high == np.inf, low + stride, np.maximum(high - stride, middle))
            guess, stride = guess.clip(max=LARGEST), 2 * stride
        return high.astype(np.int64)

    def _cdf(self, k: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        """Pr(count ≤ k), which is Pr(log rate < T) for a random threshold T.

        The quadrature is over whichever of the two is narrower, so that its integrand is smooth.
        """
        m, v = self.rate.means[:, rows], self.rate.variances[:, rows]
        k = np.broadcast_to(k, m.shape)
        dispersion = np.broadcast_to(0.0 if self.dispersion is None else self.dispersion, m.shape)
        found, narrow = np.empty(m.shape), v < 2 * (1 / (k + 1) + dispersion)
        for part, method in ((narrow, self._over_rate), (~narrow, self._over_threshold)):
            found[part] = method(k[part], m[part], np.sqrt(v[part]), dispersion[part])
        return found.mean(0)

    def _over_rate(
        self, k: np.ndarray, m: np.ndarray, sd: np.ndarray, phi: np.ndarray
    ) -> np.ndarray:
        total = np.zeros_like(m)
        for node, weight in zip(*gauss_hermite(12), strict=True):
            rate = np.exp((m + sd * node).clip(max=700))
            if self.dispersion is None:
                total += weight * gammaincc(k + 1, rate)
            else:
                total += weight * betainc(1 / phi, k + 1, 1 / (1 + phi * rate))
        return total

    def _over_threshold(
        self, k: np.ndarray, m: np.ndarray, sd: np.ndarray, phi: np.ndarray
    ) -> np.ndarray:
        """Quadrature over T, whose density is Pr(count = k + 1) as a function of the log rate."""
        mode, width = np.log(k + 1), np.sqrt(1 / (k + 1) + phi)
        total, mass = np.zeros((2, len(m)))
        for node, weight in zip(NODES, WEIGHTS, strict=True):
            rise = np.expm1(width * node)
            if self.dispersion is not None:
                share = (k + 1) * phi / (1 + (k + 1) * phi)
                rise = np.log1p(share * rise) / share
            density = weight * np.exp((k + 1) * (width * node - rise) + node**2 / 2)
            total += density * ndtr((mode + width * node - m) / sd)
            mass += density
        return total / mass

    def _log_kernel(self, y: np.ndarray, f: np.ndarray) -> np.ndarray:
        """The part of log p(y | f) that depends on f."""
        if self.dispersion is None:
            return y * f - np.exp(f.clip(max=700))
        return y * f - (y + 1 / self.dispersion) * np.logaddexp(0, f + np.log(self.dispersion))

    def _slopes(self, y: np.ndarray, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first derivative of `_log_kernel` in f, and minus its second."""
        if self.dispersion is None:
            return y - np.exp(f.clip(max=700)), np.exp(f.clip(max=700))
        share, trials = expit(f + np.log(self.dispersion)), y + 1 / self.dispersion
        return y - trials * share, trials * share * (1 - share)
