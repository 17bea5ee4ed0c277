"""`model.likelihood=poisson` and `negative_binomial`: counts, with a log link and an exposure."""

import dataclasses
import math
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from flowgp.config.fit import Model
from flowgp.data.densities import log_poisson
from flowgp.data.targets import Target
from flowgp.data.warp import Warp
from flowgp.gp import logistic
from flowgp.gp.process import Parameters
from flowgp.gp.units import Units
from flowgp.outcomes.latent import LinkedOutcome, log_squared_normal
from flowgp.outcomes.outcome import Distribution, Predicted, Rows
from flowgp.outcomes.rates import Counts, Rate

LEAST_DISPERSION = 1e-9
"""Below it the negative binomial's gamma functions lose their digits."""
LARGEST_LOG = 60.0
FEWEST_PILOT_ROWS = 30


@dataclasses.dataclass(eq=False)
class Poisson(LinkedOutcome):
    """Poisson counts, whose mean is the exposure times exp of the scaled latent function."""

    highest: float = 0.0
    """The log of the training rows' highest rate."""

    @staticmethod
    def pilot_rows(target: Target) -> np.ndarray:
        """The rows with a quarter of the mean exposure or more, and the 30 with the most."""
        exposure = _exposure(target)
        pilot_rows = exposure >= min(exposure.mean() / 4, np.sort(exposure)[-FEWEST_PILOT_ROWS:][0])
        return pilot_rows | (not target.values[pilot_rows].std())

    @staticmethod
    def working_response(target: Target) -> np.ndarray:
        """Anscombe's residuals, whose variance is about 1/(4·exposure) for Poisson counts."""
        y, exposure = target.values, _exposure(target)
        return ((np.sqrt(y + 3 / 8) - np.sqrt(_expected(target) + 3 / 8)) / np.sqrt(exposure))[None]

    @classmethod
    def fit(cls, target: Target, model: Model, warps: list[Warp | None], has_units: bool) -> Self:
        """`center` and `scale` come from the rows' log rates, shrunk towards the overall rate."""
        expected, rate = _expected(target), target.values.sum() / _exposure(target).sum()
        prior = expected.clip(max=1) / 2
        logs = math.log(rate) + np.log((target.values + prior) / (expected + prior))
        center = logs.mean() if np.median(target.values) >= 3 else math.log(rate)
        return cls(model, has_units, None, center, max(logs.std(), 1e-6), highest=logs.max())

    def remarks(self, target: Target, noise_share: float | None) -> list[str]:
        """Warn of overdispersion: more noise in the pilot's fit than Poisson counts have."""
        if noise_share is None:
            return []
        means, k = _expected(target).clip(max=10), np.arange(40)[:, None]
        chances, roots = np.exp(log_poisson(k, means)), np.sqrt(k + 3 / 8)
        allowed = (chances * roots**2).sum(0) - (chances * roots).sum(0) ** 2
        ratio = (
            noise_share * self.working_response(target).var() / (allowed / _exposure(target)).mean()
        )
        if ratio < 1.2 + 4 / math.sqrt(len(means)):
            return []
        return [
            f"The counts seem to vary {ratio:.1f} times as much as Poisson counts can. The fit "
            "then uses idle covariates to explain that, and calls them relevant. Set "
            "model.likelihood=negative_binomial."
        ]

    def encode_known(self, known: np.ndarray) -> np.ndarray:
        return np.log(known) / self.scale

    def decode(self, latent: np.ndarray) -> np.ndarray:
        return np.exp(super().decode(latent))

    def expected(self, y: Tensor, mean: Tensor, variance: Tensor, parameters: Parameters) -> Tensor:
        mean, variance = self.linked(mean, variance)
        log_rate = mean + variance / 2
        beyond = (log_rate - LARGEST_LOG).relu()  # exp is extended linearly, so it stays finite
        return y * mean - (log_rate - beyond).exp() * (1 + beyond) - (y + 1).lgamma()

    def initial_sites(self, y: Tensor) -> Tensor:
        precision = self.scale**2 * (y + 0.5)
        return torch.stack([precision, precision * ((y + 0.5).log() - self.center) / self.scale])

    def null_log_likelihood(self, y: Tensor, mean: Tensor, units: Units | None) -> float:
        """That of a negative binomial, so that overdispersion alone does not count as signal."""
        wider = NegativeBinomial(
            **{f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        )
        return LinkedOutcome.null_log_likelihood(wider, y, mean, units)

    def predictive(self, found: Predicted) -> Distribution:
        means, variances = self.linked(found.means, found.variances)
        offset = 0 if found.known is None else np.log(found.known)
        rate = Rate(means + offset, variances.clip(min=1e-20), self.highest + offset)
        return Counts(rate, found.values.get("dispersion")) if found.noise else rate

    def sample(self, latent: np.ndarray, found: Predicted, rng: np.random.Generator) -> np.ndarray:
        rate = self.decode(latent) * (1 if found.known is None else found.known)
        if found.noise and (dispersion := found.values.get("dispersion")) is not None:
            rate = rng.gamma(1 / dispersion, rate * dispersion)
        return rng.poisson(rate.clip(max=1e18)) if found.noise else rate

    def per_row(self, predicted: Distribution, y: np.ndarray) -> Rows:
        return super().per_row(predicted, y) | {"cdf_below": predicted.cdf(y - 1)}


class NegativeBinomial(Poisson):
    """Counts with the mean μ and the variance μ + dispersion·μ². √dispersion is half-normal(1)."""

    shape: ClassVar[str] = "dispersion"

    def remarks(self, target: Target, noise_share: float | None) -> list[str]:
        return []

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*super().parameters, "dispersion")

    def start(self, log_variance: float) -> dict[str, float]:
        return super().start(log_variance) | {"dispersion": 2 * math.log(self.scale) - 1.5}

    def values(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        return super().values(parameters) | {
            "dispersion": parameters["dispersion"] + LEAST_DISPERSION
        }

    def log_prior(self, logs: dict[str, Tensor]) -> Tensor:
        return super().log_prior(logs) + log_squared_normal(logs["dispersion"])

    def expected(self, y: Tensor, mean: Tensor, variance: Tensor, parameters: Parameters) -> Tensor:
        assert parameters.shape is not None
        size = 1 / parameters.shape[:, None]
        mean, variance = self.linked(mean, variance)
        odds = mean - size.log()
        constant = (y + size).lgamma() - size.lgamma() - (y + 1).lgamma()
        return constant + y * odds - (y + size) * logistic.MeanSoftplus.apply(odds, variance)

    def initial_sites(self, y: Tensor) -> Tensor:
        return super().initial_sites(y) / (1 + math.exp(self.start(0.0)["dispersion"]) * y)


def _exposure(target: Target) -> np.ndarray:
    return np.ones_like(target.values) if target.known is None else target.known


def _expected(target: Target) -> np.ndarray:
    """Each row's count at the overall rate."""
    exposure = _exposure(target)
    return target.values.sum() * (exposure / exposure.sum())
