"""Turn Pr(θ > threshold) into the probability that a covariate is relevant.

The prior never makes a θ zero, so an idle covariate exceeds the threshold too often, the more so
among many idle ones and with several outputs. The correction is a logistic regression on simulated
truths: `python -m benchmarks.calibration fit`. It keeps the covariates' order, and 0 and 1.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

OF_COVARIATE, OF_GROUP = (1.3, 1.0, -1.45, 0.0), (0.95, 0.25, -1.15, -0.85)
"""The coefficients of `Calibration.features`."""
MOST_OUTPUTS = 5
"""The simulations had no more."""


@dataclass(frozen=True)
class Calibration:
    """The correction for a fit whose covariates have the uncorrected probabilities `raw`."""

    raw: np.ndarray
    outputs: int

    def features(self, chance: ArrayLike, size: int) -> np.ndarray:
        """The logits of the chance and of the share in use, and the logs of outputs and size."""
        share, outputs = (self.raw.sum() + 1) / (len(self.raw) + 3), min(self.outputs, MOST_OUTPUTS)
        each = logit(chance), logit(share), math.log(outputs), math.log(size)
        return np.stack(np.broadcast_arrays(*each), -1)

    def __call__(self, chance: ArrayLike, size: int = 1) -> np.ndarray:
        """The probability that any of `size` covariates is relevant, given its raw `chance`."""
        return expit(self.features(chance, size) @ (OF_GROUP if size > 1 else OF_COVARIATE))
