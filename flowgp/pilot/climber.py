"""The rows that the pilot estimates on, and its point estimates."""

import contextlib
import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flowgp.gp.covariance import Covariance
from flowgp.gp.curves import Basis
from flowgp.gp.effort import suitable_threads
from flowgp.gp.inducing import Inducing
from flowgp.gp.profile import Kernel, features
from flowgp.gp.units import Units

MOST_ROWS = 400
"""The most rows that the pilot uses, except to choose inducing points."""
ROWS_AT_ONCE = 2048


class Backend(NamedTuple):
    """A fit's kernel, and the device that computes with it."""

    kernel: Kernel
    key: Hashable
    """Equal for fits whose kernels can stand in for one another."""
    device: torch.device


class Point(NamedTuple):
    """A point estimate of θ, v, σ² and σ_b², and of the parameters of any further parts."""

    theta: np.ndarray
    amplitude: float
    noise: float
    unit_noise: float
    curves: tuple[float, float] | None = None
    """w and p."""
    slopes: tuple[float, ...] = ()
    """γ."""
    gain: float = -math.inf
    """The penalised log likelihood, less that of independent standard normal noise."""

    @property
    def curve_variance(self) -> float:
        return self.curves[0] if self.curves else 0.0

    @property
    def effects(self) -> np.ndarray:
        """Roughly each covariate's share of the function's variance, through either term."""
        return self.theta * (self.amplitude + self.curve_variance)

    def interacting(self, covariates: np.ndarray, least: float) -> "Point":
        """A start at which the kernel leads any curves, and no θ of these is below `least`."""
        w = min(self.curve_variance, 1.0)
        theta = np.maximum(
            self.theta, (self.theta * (1 + self.curve_variance) / (1 + w)).clip(max=1)
        )
        theta[covariates] = theta[covariates].clip(min=least)
        curves = self.curves and (w, self.curves[1])
        return self._replace(theta=theta, amplitude=min(self.amplitude, 2), curves=curves)


class Climber:
    """Encoded rows `x` as the solvers take them. `covariate` is the one that each column encodes.

    `design` has the noise's drivers, and `known` each row's known noise variance. With `inducing`
    points, climbs maximise their bound, and there is no `Precision`.
    """

    def __init__(
        self,
        x: np.ndarray,
        covariate: np.ndarray,
        backend: Backend,
        units: np.ndarray | None,
        inducing: int | None = None,
        basis: Basis | None = None,
        design: np.ndarray | None = None,
        known: np.ndarray | None = None,
    ) -> None:
        self.x, self.covariate, self.count = x, covariate, int(covariate.max()) + 1
        self.backend, self.basis, self.design, self.known = backend, basis, design, known
        self.columns, curves = self.columns_at(x), len(basis.covariate) if basis else 0
        self.covariance = Covariance(backend.kernel, curves)
        self.index = np.resize(covariate, self.columns.shape[1] - curves)
        """The covariate of each of `columns`."""
        self.is_curve = np.arange(self.columns.shape[1]) >= len(self.index)
        self.log_eigenvalues = np.zeros(len(self.index))
        if basis:
            self.index = np.r_[self.index, basis.covariate]
            self.log_eigenvalues = np.r_[self.log_eigenvalues, basis.log_eigenvalues]
        index = None if units is None else np.unique(units, return_inverse=True)[1]
        self.units = None if index is None else Units(self.tensor(index))
        self.sparse = (
            Inducing(self.covariance, inducing, len(x), self.units).to(backend.device)
            if inducing
            else None
        )

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.backend.device)

    def columns_at(self, x: np.ndarray) -> Tensor:
        columns = features(self.backend.kernel, self.tensor(x))
        if not self.basis:
            return columns
        return torch.cat([columns, self.basis(torch.from_numpy(x)).to(columns.device)], 1)

    def weights(self, point: Point) -> Tensor:
        """Those of `columns`, as (1, columns)."""
        w, p = point.curves or (0, 1)
        factors = np.where(self.is_curve, w / point.amplitude * np.exp(p * self.log_eigenvalues), 1)
        return self.tensor(point.theta[self.index] * factors)[None]

    def adapt(self, point: Point) -> None:
        """Pick the inducing points, if there are any, to suit this point."""
        if self.sparse:
            self.sparse.adapt(self.columns, self.weights(point)[0])

    def predict(
        self, point: Point, alpha: np.ndarray, x: np.ndarray, precision: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The function's mean and variance at new rows, given A⁻¹y and A⁻¹.

        Without `precision`, which takes most of the time, the variance is the prior's.
        """
        weights, parts = self.weights(point), []
        with self.computing():
            for rows in np.array_split(x, len(x) // ROWS_AT_ONCE + 1):
                new = self.columns_at(rows)
                cross = point.amplitude * self.covariance.between(new, self.columns, weights)[0]
                variance = point.amplitude * self.covariance.diagonal(new, weights)[0][0]
                if precision is not None:
                    variance -= torch.linalg.vecdot(cross @ self.tensor(precision), cross)
                parts.append(torch.stack([cross @ self.tensor(alpha), variance.clamp(min=0)]))
            mean, variance = torch.cat(parts, 1).cpu().numpy()
        return mean, variance

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """No autograd and, up to MOST_ROWS, one thread: others would only change the digits."""
        with torch.inference_mode(), suitable_threads(math.inf if len(self.x) > MOST_ROWS else 0):
            yield
