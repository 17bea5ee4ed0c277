"""`model.likelihood=student_t`: a real-valued target with Student-t noise, robust to outliers."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from scipy.special import gammainccinv, gammaincinv, logsumexp, ndtr, ndtri, stdtrit
from torch import Tensor

from flowgp.gp.process import Parameters
from flowgp.outcomes.gaussian import Gaussian
from flowgp.outcomes.latent import SiteOutcome
from flowgp.outcomes.mixture import Mixture, gauss_hermite, invert_cdf
from flowgp.outcomes.outcome import Distribution, Predicted

NODES, WEIGHTS = gauss_hermite(24)


class StudentT(SiteOutcome, Gaussian):
    """The noise is σ times a Student-t variable, whose ν − 2 is Gamma(2, rate 0.1).

    That is Gaussian noise of variance σ²/w, with a gamma-distributed weight w for each row. With
    the optimal gamma posterior for w, the lower bound is the Student-t log density at the residual
    √E[(y − f)²]. Its sites always have a positive precision.
    """

    shape: ClassVar[str] = "noise_nu"
    is_robust, has_row_noise = True, False

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*super().parameters, "noise_nu")

    def start(self, log_variance: float) -> dict[str, float]:
        return super().start(log_variance) | {"noise_nu": 1.0}

    def values(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        return super().values(parameters) | {"noise_nu": 2 + parameters["noise_nu"]}

    def log_prior(self, logs: dict[str, Tensor]) -> Tensor:
        scaled = logs["noise_nu"] + math.log(0.1)
        return super().log_prior(logs) + 2 * scaled - scaled.exp()

    def expected(self, y: Tensor, mean: Tensor, variance: Tensor, parameters: Parameters) -> Tensor:
        assert parameters.shape is not None
        nu, spread = parameters.shape[:, None], (parameters.shape * parameters.noise)[:, None]
        constant = ((nu + 1) / 2).lgamma() - (nu / 2).lgamma() - (math.pi * spread).log() / 2
        return constant - (nu + 1) / 2 * torch.log1p(((y - mean).square() + variance) / spread)

    def initial_sites(self, y: Tensor) -> Tensor:
        """Sites at `y`, with a lower precision for rows far from the centre."""
        unit = y.abs().median().clamp(min=0.5).square()
        precision = 5 / (4 * unit + y.square())
        return torch.stack([precision, precision * y])

    def predictive(self, found: Predicted) -> Distribution:
        means, variances = found.means * self.scale + self.center, found.variances * self.scale**2
        if not found.noise:
            return Mixture(means, variances)
        return StudentTPredictive(
            means, variances, self._noise_scale(found), found.values["noise_nu"]
        )

    def sample(self, latent: np.ndarray, found: Predicted, rng: np.random.Generator) -> np.ndarray:
        noise = self._noise_scale(found) * rng.standard_t(found.values["noise_nu"], latent.shape)
        return self.decode(latent) + found.noise * noise

    def _noise_scale(self, found: Predicted) -> np.ndarray:
        return self.scale * np.sqrt(found.values["sigma2"])


@dataclass(frozen=True)
class StudentTPredictive:
    """Per draw, a normal with these (draws, rows) moments, plus `scales` times Student-t noise."""

    means: np.ndarray
    variances: np.ndarray
    scales: np.ndarray
    dof: np.ndarray

    def mean(self) -> np.ndarray:
        return self.means.mean(0)

    def std(self) -> np.ndarray:
        noise = self.scales**2 * self.dof / (self.dof - 2).clip(min=1e-12)
        return np.sqrt((self.variances + noise).mean(0) + self.means.var(0))

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """By quadrature over the weight w, with the prior's nodes and a copy scaled to the error.

        Each node counts by its share of the two sets' densities, as in mixture importance sampling.
        """
        squares, half = np.square((y - self.means).clip(-1e150, 1e150)), self.dof / 2
        stretch = 1 + squares / (self.dof * self.scales**2 + 4 * self.variances)
        total, log_stretch = np.full(squares.shape, -np.inf), np.log(stretch)
        for log_weight, usual in zip(np.log(WEIGHTS), self._noises, strict=True):
            for noise in (usual, usual * stretch):
                odds = half * (log_stretch - (stretch - 1) * self.scales**2 / noise)
                variance = self.variances + noise
                term = (
                    log_weight - np.logaddexp(0, odds) - (squares / variance + np.log(variance)) / 2
                )
                total = np.logaddexp(total, term)
        return logsumexp(total, axis=0) - math.log(len(total) * math.sqrt(2 * math.pi))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        parts = (ndtr((y - self.means) / np.sqrt(self.variances + noise)) for noise in self._noises)
        return WEIGHTS @ [part.mean(0) for part in parts]

    def quantile(self, level: float) -> np.ndarray:
        def spread(level: float) -> tuple[np.ndarray, np.ndarray]:
            return ndtri(level) * np.sqrt(self.variances), stdtrit(self.dof, level) * self.scales

        reach = -sum(spread(min(level, 1 - level) / 4))
        start = (self.means + np.sign(level - 0.5) * np.hypot(*spread(level))).mean(0)
        low, high = (self.means - reach).min(0), (self.means + reach).max(0)
        return invert_cdf(self.cdf, self._density, level, low, high, start)

    def _density(self, y: np.ndarray) -> np.ndarray:
        """The slope of `cdf`."""
        totals = (self.variances + noise for noise in self._noises)
        parts = (
            np.exp(-((y - self.means) ** 2) / (2 * total)) / np.sqrt(total) for total in totals
        )
        return WEIGHTS @ [part.mean(0) for part in parts] / math.sqrt(2 * math.pi)

    @functools.cached_property
    def _noises(self) -> np.ndarray:
        """σ²/w at the quantiles of w that the nodes stand for, as (nodes, draws, 1)."""
        tail, half = ndtr(-np.abs(NODES))[:, None, None], self.dof / 2
        lower = NODES[:, None, None] < 0
        return (
            self.scales**2
            * half
            / np.where(lower, gammaincinv(half, tail), gammainccinv(half, tail))
        )
