"""The priors of the parts that a model has only if the data ask for them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor


class Part(NamedTuple):
    """Positive parameters, whose logs have independent normal priors."""

    field: str
    """The field of `gp.process.Parameters` that has them as its columns."""
    priors: dict[str, tuple[float, float]]
    """The mean and the standard deviation of each one's log, by its name in `posterior.csv`."""

    def log_prior(self, logs: dict[str, Tensor]) -> Tensor | float:
        return sum(
            -((logs[name] - mean) / sd).square() / 2 - math.log(sd * math.sqrt(2 * math.pi))
            for name, (mean, sd) in self.priors.items()
        )


CURVE_VARIANCE = "curve_variance"
CURVES = Part("curves", {CURVE_VARIANCE: (3.0, 1.5), "curve_decay": (0.0, 0.5)})
"""w and p."""
NOISE_SLOPE = (0.0, 1.0)


def noise(drivers: Iterable[str]) -> Part:
    """exp γ: the factor by which a standard deviation of each driver multiplies σ²."""
    return Part("noise_factors", {f"noise_factor[{name}]": NOISE_SLOPE for name in drivers})
