"""`model.likelihood=gaussian`: a real-valued target with Gaussian noise, after any warp."""

import dataclasses
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from flowgp.config.fit import Model
from flowgp.data import warp as warping
from flowgp.data.messages import count
from flowgp.data.scaling import is_skewed, moments
from flowgp.data.targets import Target
from flowgp.data.warp import Warp
from flowgp.errors import FlowGPError
from flowgp.gp import baselines
from flowgp.outcomes.limited import Limited, limits
from flowgp.outcomes.mixture import Mixture
from flowgp.outcomes.outcome import Distribution, OutcomeModel, Predicted
from flowgp.outcomes.warped import Warped

WIDE_SHARE, WIDE_SHAPE, WIDE_RATE = 0.3, 0.1, 0.1
"""The wide noise prior's gamma component: its weight, its shape, and its rate over `noise_rate`."""
LOG_REACH = 10.0
VAGUE = 2.0
"""The pilot skips rows whose known noise exceeds this many standard deviations of the target."""


@dataclasses.dataclass(eq=False)
class Gaussian(OutcomeModel):
    """(warp(y) − center)/scale is the function plus noise.

    With units, the parameter `sigma2` is the total σ² + σ_b² and `unit_odds` is σ_b²/σ², because
    the data determine the total far better than its parts. σ_b²/(σ² + σ_b²) is Beta(½, ½) a priori.
    """

    ends: list[float | None] = dataclasses.field(default_factory=lambda: [None, None])
    """The target's lower and upper limit, where it has one."""

    has_row_noise = True

    @staticmethod
    def warps(y: np.ndarray, model: Model, has_known: bool) -> list[Warp | None]:
        if model.warp == "log":
            if y.min() <= 0:
                raise FlowGPError(
                    f"model.warp=log needs a positive target, but it is zero or less in "
                    f"{count((y <= 0).sum(), 'row')}. model.warp=auto takes any target."
                )
            return [Warp.over(y, 0.0, 0.0, positive=True, reach=LOG_REACH)]
        if model.warp == "none" or _unwarped_because(model, has_known):
            return [None]
        return [None, *warping.candidates(y, keep_positive=True)]

    @staticmethod
    def pilot_rows(target: Target) -> np.ndarray:
        """The rows whose known noise is not far larger than the target's spread."""
        if target.known is None:
            return OutcomeModel.pilot_rows(target)
        pilot_rows = target.known <= max(VAGUE * _moments(target)[1], np.median(target.known))
        return pilot_rows | (not target.values[pilot_rows].std())

    @classmethod
    def fit(cls, target: Target, model: Model, warps: list[Warp | None], has_units: bool) -> Self:
        (warp,) = warps
        center, scale = _moments(target._replace(values=warp(target.values)) if warp else target)
        found = cls(model, has_units, warp, center, scale if model.scaling == "standard" else 1.0)
        found.ends = limits(target.values) if model.likelihood == "auto" else found.ends
        return found

    def remarks(self, target: Target, noise_share: float | None) -> list[str]:
        reason = _unwarped_because(self.model, target.known is not None)
        if self.model.warp == "auto" and reason and is_skewed(self.working_response(target)[0]):
            return [f"The target is skewed, but model.warp=auto leaves it as it is {reason}."]
        return []

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("sigma2", "unit_odds")[: 1 + self.has_units]

    def start(self, log_variance: float) -> dict[str, float]:
        return {"sigma2": log_variance - 1.5, "unit_odds": 0.0}

    def values(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        if not self.has_units:
            return {"sigma2": parameters["sigma2"]}
        within = parameters["sigma2"] / (1 + parameters["unit_odds"])
        return {"sigma2": within, "sigma2_unit": within * parameters["unit_odds"]}

    def log_prior(self, logs: dict[str, Tensor]) -> Tensor:
        scaled = logs["sigma2"] + math.log(self.model.noise_rate)
        total = scaled - scaled.exp()
        if self.model.noise_prior == "wide":
            wide = scaled + math.log(WIDE_RATE)
            wide = WIDE_SHAPE * wide - wide.exp() + (math.log(WIDE_SHARE) - math.lgamma(WIDE_SHAPE))
            total = torch.logaddexp(total + math.log1p(-WIDE_SHARE), wide)
        if self.has_units:
            total = total + logs["unit_odds"] / 2 - softplus(logs["unit_odds"]) - math.log(math.pi)
        return total

    def predictive(self, found: Predicted) -> Distribution:
        variances = found.variances * self.scale**2
        if found.noise and found.known is not None:
            variances += found.known**2
        dof = np.array([[self.dof]]) if self.dof and found.noise else found.dof
        mixture = Mixture(found.means * self.scale + self.center, variances, dof)
        inner = Warped(mixture, self.warp) if self.warp else mixture
        return Limited(inner, *self.range, self.strays)

    def sample(self, latent: np.ndarray, found: Predicted, rng: np.random.Generator) -> np.ndarray:
        if self.dof and found.noise:
            stretch = np.sqrt((self.dof - 2) / rng.chisquare(self.dof, latent.shape))
            latent = found.means + stretch * (latent - found.means)
        values = self.decode(latent)
        if found.noise and found.known is not None:
            values = rng.normal(values, found.known)
        return values.clip(*self.range)

    @property
    def range(self) -> tuple[float, float]:
        low, high = self.ends
        return -math.inf if low is None else low, math.inf if high is None else high


def _unwarped_because(model: Model, has_known: bool) -> str | None:
    """The reason why `model.warp=auto` does not warp the target, or None if it may."""
    if model.likelihood == "student_t":
        return "under Student-t noise, which may take a tail for outliers. Try its logarithm"
    if has_known:
        return "beside known noise, which is in your units"
    if model.mean == "linear":
        return "under a linear mean, so that β stays in your units. model.warp=log fits log(y)"
    return None


def _moments(target: Target) -> tuple[float, float]:
    """The mean and standard deviation, weighted if rows with large known noise dominate them."""
    center, scale = map(float, moments(target.values))
    if target.known is None:
        return center, scale
    values, noise = (target.values - center) / scale, np.square(target.known / scale)
    mean, variance = baselines.weighted_moments(*map(torch.from_numpy, (values, noise)))
    if not 1e-30 < variance < 0.25:
        return center, scale
    return center + scale * mean, scale * math.sqrt(variance)
