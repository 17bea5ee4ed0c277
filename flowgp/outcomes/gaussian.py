"""A number with Gaussian noise, after a warp if it has one."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from flowgp.config.fit import Model
from flowgp.data import warp as warping
from flowgp.data.messages import count
from flowgp.data.scaling import moments
from flowgp.data.screening import checked_target
from flowgp.data.warp import Warp
from flowgp.errors import FlowGPError
from flowgp.gp.process import Parameters, Process
from flowgp.outcomes.mixture import Mixture
from flowgp.outcomes.outcome import Distribution, Metrics
from flowgp.outcomes.warped import Warped

WIDE_SHARE, WIDE_SHAPE, WIDE_RATE = 0.3, 0.1, 0.1
"""The wide noise prior's further part: its weight, and a gamma's shape and share of the rate."""
LOG_REACH = 10.0


@dataclasses.dataclass(eq=False)
class Gaussian:
    """(warp(y) − center)/scale is the function plus noise.

    With units, `sigma2` stands for all the noise, and `unit_odds` is σ_b²/σ². The data fix their
    sum well before they tell the two apart. The share σ_b²/(σ² + σ_b²) is Beta(½, ½).
    """

    model: Model
    has_units: bool
    warp: Warp | None = None
    center: float = 0.0
    scale: float = 1.0

    metrics: ClassVar[Metrics] = {
        "lpds": lambda rows: rows["log_density"].mean(),
        "rmse": lambda rows: math.sqrt(np.square(rows["mean"] - rows["observed"]).mean()),
        "coverage_90": lambda rows: ((rows["cdf"] >= 0.05) & (rows["cdf"] <= 0.95)).mean(),
    }

    def __post_init__(self) -> None:
        self.parameters: tuple[str, ...] = ("sigma2", "unit_odds")[: 1 + self.has_units]

    @staticmethod
    def checked(y: np.ndarray) -> np.ndarray:
        return checked_target(y)

    @staticmethod
    def warps(y: np.ndarray, model: Model) -> list[Warp | None]:
        if model.warp == "log":
            if y.min() <= 0:
                raise FlowGPError(
                    f"model.warp=log needs a positive target, but it is zero or less in "
                    f"{count((y <= 0).sum(), 'row')}. model.warp=auto takes any target."
                )
            return [Warp.over(y, 0.0, 0.0, positive=True, reach=LOG_REACH)]
        if model.warp == "none" or model.mean == "linear":  # β stays in the user's units
            return [None]
        return [None, *warping.candidates(y, keep_positive=True)]

    @classmethod
    def fit(cls, y: np.ndarray, model: Model, warp: Warp | None, has_units: bool) -> Self:
        center, scale = map(float, moments(warp(y) if warp else y))
        return cls(model, has_units, warp, center, scale if model.scaling == "standard" else 1.0)

    @classmethod
    def from_dict(cls, state: dict[str, Any], model: Model, has_units: bool) -> Self:
        warp = state["warp"] and Warp(**state["warp"])
        return cls(model, has_units, warp, state["center"], state["scale"])

    def to_dict(self) -> dict[str, Any]:
        warp = self.warp and dataclasses.asdict(self.warp)
        return {"warp": warp, "center": self.center, "scale": self.scale}

    def encode(self, y: np.ndarray) -> np.ndarray:
        return ((self.warp(y) if self.warp else y) - self.center) / self.scale

    def decode(self, latent: np.ndarray) -> np.ndarray:
        warped = latent * self.scale + self.center
        return self.warp.inverse(warped) if self.warp else warped

    def log_jacobian(self, y: np.ndarray) -> float:
        by_warp = float(self.warp.log_slope(y).sum()) if self.warp else 0.0
        return by_warp - len(y) * math.log(self.scale)

    def start(self, log_variance: float) -> dict[str, float]:
        return {"sigma2": log_variance - 1.5, "unit_odds": 0.0}

    def values(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        if not self.has_units:
            return parameters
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

    def log_likelihood(self, process: Process, parameters: Parameters) -> Tensor:
        return process.log_likelihood(parameters)

    def baseline(self, process: Process, parameters: Parameters) -> Tensor:
        residual = process.residual(parameters)
        if process.units:
            return process.units.best_log_likelihood(residual)
        return -0.5 * len(process.y) * (1 + (2 * math.pi * residual.square().mean(-1)).log())

    def predictive(
        self, means: np.ndarray, variances: np.ndarray, dof: np.ndarray | None
    ) -> Distribution:
        mixture = Mixture(means * self.scale + self.center, variances * self.scale**2, dof)
        return Warped(mixture, self.warp) if self.warp else mixture

    def per_row(self, predicted: Distribution, y: np.ndarray) -> dict[str, np.ndarray]:
        return {
            "observed": y,
            "mean": predicted.mean(),
            "std": predicted.std(),
            "log_density": predicted.log_density(y),
            "cdf": predicted.cdf(y),
        }
