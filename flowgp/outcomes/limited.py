"""What a Gaussian prediction misses of a real target: the ends of its range, and its outliers."""

import math
from dataclasses import dataclass

import numpy as np

from flowgp.data.densities import log_cauchy
from flowgp.outcomes.outcome import Distribution

HEAP = 0.05
"""The share of the rows that an end other than zero must hold to be a limit."""
STRAY_WIDTH = 6.0
"""The scale of an outlier's Cauchy density, in standard deviations of the prediction."""


def limits(y: np.ndarray) -> list[float | None]:
    """The lower and the upper limit of a target: the ends at which its values heap, if they do."""
    values, counts = np.unique(y, return_counts=True)
    heap = max(3, HEAP * len(y), counts[1:-1].max(initial=0)) * (len(values) > 2)
    is_limit = (counts[k] >= heap or (values[k] == 0 and counts[k] > 1) for k in (0, -1))
    return [
        float(end) if holds else None for end, holds in zip(values[[0, -1]], is_limit, strict=True)
    ]


@dataclass(frozen=True)
class Limited:
    """`inner`, with its mean and its quantiles held from `low` to `high`.

    In the density, the share `strays` of the rows are outliers. The rest describes the others.
    """

    inner: Distribution
    low: float
    high: float
    strays: float

    def mean(self) -> np.ndarray:
        return self.inner.mean().clip(self.low, self.high)

    def std(self) -> np.ndarray:
        return self.inner.std()

    def log_density(self, y: np.ndarray) -> np.ndarray:
        usual = self.inner.log_density(y)
        if not self.strays:
            return usual
        width = STRAY_WIDTH * self.inner.std()
        stray = log_cauchy((y - self.inner.mean()) / width) - np.log(width)
        return np.logaddexp(usual + math.log1p(-self.strays), stray + math.log(self.strays))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """A limit stands for all values beyond it, and gets the one that is nearest the median."""
        inner = self.inner.cdf(y.clip(self.low, self.high))
        at_limits = np.select(
            [y == self.low, y == self.high], [inner.clip(max=0.5), inner.clip(min=0.5)], inner
        )
        return np.select([y < self.low, y > self.high], [0, 1], at_limits)

    def quantile(self, level: float) -> np.ndarray:
        return self.inner.quantile(level).clip(self.low, self.high)
