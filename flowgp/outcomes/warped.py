"""The predictive distribution of a warped target, back in the target's own units."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from flowgp.data.densities import log_cauchy
from flowgp.data.warp import Warp
from flowgp.outcomes.mixture import Mixture, gauss_hermite

NODES = 32
CAUCHY_MASS = 1e-6
"""The mass of a broad Cauchy density around zero, which is added to the warped one.

It gives a finite score to what the warp rules out, such as a zero among positive targets.
"""


@dataclass(frozen=True)
class Warped:
    """The distribution of y, given that warp(y) follows `mixture`."""

    mixture: Mixture
    warp: Warp

    def mean(self) -> np.ndarray:
        return self._moments[0]

    def std(self) -> np.ndarray:
        return self._moments[1]

    def log_density(self, y: np.ndarray) -> np.ndarray:
        possible, inside = self._possible(y)
        density = self.mixture.log_density(self.warp(inside)) + self.warp.log_slope(inside)
        centre, width = 0 if self.warp.positive else self.warp.origin, abs(self.warp.scale)
        stray = math.log(CAUCHY_MASS) + (log_cauchy((y - centre) / width) - np.log(width))
        return np.logaddexp(np.where(possible, density + math.log1p(-CAUCHY_MASS), -np.inf), stray)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        possible, inside = self._possible(y)
        return possible * self.mixture.cdf(self.warp(inside))

    def quantile(self, level: float) -> np.ndarray:
        return self.warp.inverse(self.mixture.quantile(level))

    def _possible(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the targets in the warp's domain, and `y` with the others set to one in it."""
        possible = self.warp.allows(y)
        return possible, np.where(possible, y, self.warp.low)

    @functools.cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation, by Gauss-Hermite quadrature of each component."""
        middle, unit = self.warp.inverse(self.mixture.mean()), abs(self.warp.scale)
        first, second = np.zeros((2, len(middle)))
        for node, weight in zip(*gauss_hermite(NODES), strict=True):
            values = (self.warp.inverse(self.mixture.at_score(node)) - middle) / unit
            first += weight * values.mean(0)
            second += weight * np.square(values).mean(0)
        return middle + unit * first, unit * np.sqrt((second - first**2).clip(min=0))
