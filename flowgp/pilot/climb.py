"""The pilot's point estimate: the maximum of a marginal likelihood with a sparsity penalty.

A climb is one run of L-BFGS to a local maximum.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize

from flowgp.gp import tails
from flowgp.gp.baselines import mere_noise
from flowgp.gp.exact import Exact
from flowgp.gp.inducing import Inducing
from flowgp.gp.process import NOISE_FLOOR
from flowgp.gp.profile import Kernel, features
from flowgp.gp.solver import Inputs, Terms
from flowgp.gp.units import Units
from flowgp.priors import amplitude

KNEE = 0.01
"""A climb moves in about log θ above this θ, and in √θ below it, so that θ can leave zero again."""
PENALTY, OPENING_PENALTY = 0.5, 0.15
"""The penalty's weight, over 1 + log d. A first climb at full weight often sets every θ to zero."""
TOLERANCE, PATIENCE, ITERATIONS = 0.3, 6, 100
"""A climb ends once it has gained less than TOLERANCE nats in PATIENCE iterations."""
CLEAR_GAIN = 20.0
"""The nats by which a point must beat noise alone to count as a clear signal."""
MANY_IDLE = 50
"""With this many columns at θ = 0 or more, it is faster to leave them out of the distances."""


class Point(NamedTuple):
    """A point estimate of θ, v, σ² and σ_b²."""

    theta: np.ndarray
    amplitude: float
    noise: float
    unit_noise: float
    gain: float = -math.inf
    """The penalised log likelihood, less that of independent standard normal noise."""


class Climber:
    """Finds point estimates on the encoded rows `x`, for any standardised target `y`.

    `covariate` is the index of the covariate that each column of `x` encodes. With `inducing`
    points, climbs maximise their bound, but `whitened` and the leave-one-out methods stay exact.
    """

    def __init__(
        self,
        x: np.ndarray,
        covariate: np.ndarray,
        kernel: Kernel,
        units: np.ndarray | None,
        inducing: int | None = None,
    ) -> None:
        self.x, self.covariate, self.count = x, covariate, int(covariate.max()) + 1
        self.features = features(kernel, torch.tensor(x))
        self.feature_index = np.tile(covariate, self.features.shape[1] // x.shape[1])
        shared = None if units is None else Units(torch.tensor(units))
        sparse = Inducing(kernel, inducing, len(x), shared) if inducing else None
        self.exact = Exact(kernel, shared)
        self.solver, self._single_use = (
            sparse or self.exact,
            sparse or Exact(kernel, shared, single_use=True),
        )

    def adapt(self, point: Point) -> None:
        """Pick the inducing points, if there are any, to suit this point's θ."""
        self.solver.adapt(self.features, torch.tensor(point.theta[self.feature_index]))

    def first(self, y: np.ndarray) -> Point:
        """The first estimate: climb from long lengthscales and, if that finds little, shorter."""
        found: list[Point] = []
        for total in (0.3, 1.5):
            start = Point(np.full(self.count, total / self.count), 1.0, 0.3, 0.2)
            found.append(self.climb(y, self.climb(y, start, OPENING_PENALTY)))
            if self.is_clear(y, found[-1]) or self.count > len(y) / 4:
                break
        return max(found, key=lambda point: point.gain)

    def climb(
        self, y: np.ndarray, start: Point, penalty: float = PENALTY, tolerance: float = TOLERANCE
    ) -> Point:
        """Run L-BFGS from `start` to a local maximum of the gain."""
        path: list[float] = []

        def stop_when_level(intermediate_result: OptimizeResult) -> None:
            path.append(intermediate_result.fun)
            if len(path) > PATIENCE and path[-1 - PATIENCE] - path[-1] < tolerance:
                raise StopIteration

        found = minimize(
            self._loss,
            _vector(start),
            args=(y, penalty),
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 10)] * self.count + [(-8, 16), (-25, 2), (-25, 2)],
            callback=stop_when_level,
            options={"maxiter": ITERATIONS, "maxcor": 20},
        )
        return _point(found.x)._replace(gain=-found.fun)

    def gain(self, y: np.ndarray, point: Point) -> float:
        return -self._loss(_vector(point), y, PENALTY)[0]

    def is_clear(self, y: np.ndarray, point: Point) -> bool:
        """Whether the point is far better than noise alone, including any noise shared by units."""
        shared = 0.0
        if units := self.solver.units:
            independent = -len(y) / 2 * (1 + math.log(2 * math.pi))
            shared = (
                float(
                    mere_noise(
                        torch.tensor(y)[None, None],
                        None,
                        units,
                        lambda t: tails.log_density(t, len(y), None),
                    )
                )
                - independent
            )
        return point.gain > shared + CLEAR_GAIN

    def left_out(self, y: np.ndarray, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Each row's leave-one-out residual, and that residual's precision."""
        root = self.whitened(point, np.eye(len(y)))
        precisions = np.square(root).sum(0)
        return root.T @ (root @ y) / precisions, precisions

    def leave_one_out(self, y: np.ndarray, point: Point) -> float:
        """The summed leave-one-out log predictive density, up to a constant."""
        errors, precisions = self.left_out(y, point)
        return float((np.log(precisions) - precisions * errors**2).sum() / 2)

    @torch.inference_mode()
    def whitened(self, point: Point, columns: np.ndarray) -> np.ndarray:
        """U⁻ᵀ times these columns, for A = UᵀU."""
        state = self.exact.condition(self.features, self._inputs(point, columns[:, 0]))
        return state.whiten(torch.tensor(columns)[None])[0].numpy()

    def _inputs(self, point: Point, y: np.ndarray) -> Inputs:
        noise = point.noise + NOISE_FLOOR * len(y) * point.amplitude
        values = point.theta[self.feature_index], point.amplitude, noise, y, point.unit_noise
        return Inputs(*(torch.from_numpy(np.array([value], np.float64)) for value in values))

    def _differentiate(self, inputs: Inputs) -> tuple[Terms, Inputs]:
        """The solver's terms and gradient. Columns at θ = 0 affect neither, and may be skipped."""
        used = inputs.theta[0] > 0
        if (~used).sum() < MANY_IDLE:
            return self.solver.differentiate(self.features, inputs, torch.ones_like)
        fewer = inputs._replace(theta=inputs.theta[:, used])
        terms, slopes = self._single_use.differentiate(
            self.features[:, used], fewer, torch.ones_like
        )
        return terms, slopes._replace(theta=inputs.theta.masked_scatter(used, slopes.theta))

    @torch.inference_mode()
    def _loss(self, vector: np.ndarray, y: np.ndarray, penalty: float) -> tuple[float, np.ndarray]:
        """Minus the gain, with its gradient. v is penalised by the Student-t of its wide prior."""
        point, roots, penalty = _point(vector), vector[:-3], penalty * (1 + math.log(self.count))
        terms, slopes = self._differentiate(self._inputs(point, y))
        by_feature, by_amplitude, by_noise, _, by_unit = (part[0].numpy() for part in slopes)
        by_amplitude = by_amplitude + NOISE_FLOOR * len(y) * by_noise
        by_root = np.bincount(self.feature_index, by_feature) * KNEE * np.sinh(2 * roots)
        gradient = -np.r_[by_root, np.multiply([by_amplitude, by_noise, by_unit], point[1:4])]

        score = (vector[-3] - amplitude.MODE) / amplitude.ABOVE
        loss = float(terms.log_det + terms.quadratic[0] - len(y)) / 2
        loss += penalty * np.log1p(2 * roots).sum() + 1.5 * math.log1p(score**2 / 2)
        gradient[:-3] += 2 * penalty / (1 + 2 * roots)
        gradient[-3] += 3 * score / (2 + score**2) / amplitude.ABOVE
        if not np.isfinite(loss + gradient.sum()):
            return 1e10, np.zeros_like(vector)
        return loss, gradient


def _vector(point: Point) -> np.ndarray:
    """The optimiser's coordinates: arcsinh √(θ/KNEE), then the logs of v, σ² and σ_b²."""
    return np.r_[np.arcsinh(np.sqrt(point.theta / KNEE)), np.log(point[1:4])]


def _point(vector: np.ndarray) -> Point:
    return Point(KNEE * np.sinh(vector[:-3]) ** 2, *np.exp(vector[-3:]))
