"""The pilot's point estimate: the maximum of a marginal likelihood with a sparsity penalty.

A climb is one run of L-BFGS to a local maximum. The climbs of many fits run as one computation.
"""

import contextlib
import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from flowgp.batching import Request, Work
from flowgp.gp import tails
from flowgp.gp.baselines import mere_noise
from flowgp.gp.effort import suitable_threads
from flowgp.gp.exact import Exact
from flowgp.gp.inducing import Inducing
from flowgp.gp.lbfgs import minimise
from flowgp.gp.process import NOISE_FLOOR
from flowgp.gp.profile import Kernel, features
from flowgp.gp.solver import CACHE_ENTRIES, Inputs
from flowgp.gp.units import Units
from flowgp.priors import amplitude

MOST_ROWS = 400
"""The most rows that the pilot uses, except to choose inducing points."""
KNEE = 0.01
"""A climb moves in about log θ above this θ, and in √θ below it, so that θ can leave zero again."""
PENALTY, OPENING_PENALTY = 0.5, 0.15
"""The penalty's weight, over 1 + log d. A first climb at full weight often sets every θ to zero."""
TOLERANCE, PATIENCE, ITERATIONS = 0.3, 6, 100
"""A climb ends once it has gained less than TOLERANCE nats in PATIENCE iterations."""
CLEAR_GAIN = 20.0
"""The nats by which a point must beat noise alone to count as a clear signal."""
GPU_ENTRIES = 2**26
"""How many matrix entries a GPU works on at once."""


class Backend(NamedTuple):
    """A fit's kernel, and the device that computes with it."""

    kernel: Kernel
    key: Hashable
    """Equal for fits whose kernels can stand in for one another."""
    device: torch.device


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
    points, climbs maximise their bound, and there is no `precision`.
    """

    def __init__(
        self,
        x: np.ndarray,
        covariate: np.ndarray,
        backend: Backend,
        units: np.ndarray | None,
        inducing: int | None = None,
    ) -> None:
        self.x, self.covariate, self.count = x, covariate, int(covariate.max()) + 1
        self.backend, (kernel, _, device) = backend, backend
        self.features = features(kernel, self.tensor(x))
        self.feature_index = self.tensor(np.resize(covariate, self.features.shape[1]))
        self.units = None if units is None else Units(self.tensor(units))
        self.sparse = (
            Inducing(kernel, inducing, len(x), self.units).to(device) if inducing else None
        )

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, device=self.backend.device)

    def adapt(self, point: Point) -> None:
        """Pick the inducing points, if there are any, to suit this point's θ."""
        if self.sparse:
            self.sparse.adapt(self.features, self.tensor(point.theta)[self.feature_index])

    def first(self, y: np.ndarray) -> Work[Point]:
        """The first estimate: climb from long lengthscales and, if that finds little, shorter."""
        found: list[Point] = []
        for total in (0.3, 1.5):
            start = Point(np.full(self.count, total / self.count), 1.0, 0.3, 0.2)
            opening = yield Climb(self, start, y, OPENING_PENALTY)
            found.append((yield Climb(self, opening, y)))
            if self.is_clear(y, found[-1]) or self.count > len(y) / 4:
                break
        return max(found, key=lambda point: point.gain)

    def best_of(self, y: np.ndarray, points: list[Point]) -> Point:
        """The point with the highest gain."""
        objective = Objective([Climb(self, point, y) for point in points])
        with _computing(self):
            losses, _ = objective(objective.vectors, self.tensor(np.arange(len(points))))
        return points[int(losses.nan_to_num(math.inf).argmin())]

    def is_clear(self, y: np.ndarray, point: Point) -> bool:
        """Whether the point is far better than noise alone, including any noise shared by units."""
        shared = 0.0
        if self.units:
            density = functools.partial(tails.log_density, n=len(y), dof=None)
            best = mere_noise(self.tensor(y)[None, None], None, self.units, density)
            shared = float(best) + len(y) / 2 * (1 + math.log(2 * math.pi))
        return point.gain > shared + CLEAR_GAIN

    def left_out(self, y: np.ndarray, point: Point) -> Work[tuple[np.ndarray, np.ndarray]]:
        """Each row's leave-one-out residual, and that residual's precision."""
        precision = yield Precision(self, point)
        return precision @ y / precision.diagonal(), precision.diagonal()

    def leave_one_out(self, y: np.ndarray, point: Point) -> Work[float]:
        """The summed leave-one-out log predictive density, up to a constant."""
        errors, precisions = yield from self.left_out(y, point)
        return float((np.log(precisions) - precisions * errors**2).sum() / 2)


@dataclass(eq=False)
class _AtPoint(Request):
    """A request about one point of one climber."""

    stage = 0
    climber: Climber
    point: Point

    def shape(self) -> Hashable:
        """Columns are padded, since each fit offers its own skewed covariates twice."""
        climber, (rows, columns) = self.climber, self.climber.features.shape
        _, key, device = climber.backend
        return key, device, rows, columns.bit_length(), climber.units is None, climber.sparse

    def capacity(self) -> int:
        rows, columns = self.climber.features.shape
        entries = CACHE_ENTRIES if self.climber.backend.device.type == "cpu" else GPU_ENTRIES
        return 1 if self.climber.sparse else max(1, entries // (rows * (rows + columns)))


class Precision(_AtPoint):
    """Asks for A⁻¹ at the point."""

    @classmethod
    def answer(cls, requests: Sequence[Self]) -> list[np.ndarray]:
        batch = _Batch(requests)
        fits, rows, _ = batch.x.shape
        with _computing(batch.first):
            inputs = batch.inputs(batch.vectors, batch.index, batch.x.new_zeros(fits, rows))
            state = Exact(batch.first.backend.kernel, batch.units).condition(batch.x, inputs)
            root = state.whiten(batch.x.new_ones(fits, rows).diag_embed())
            return list((root.mT @ root).cpu().numpy())


@dataclass(eq=False)
class Climb(_AtPoint):
    """Asks for the local maximum of the gain that L-BFGS reaches from the point."""

    y: np.ndarray
    penalty: float = PENALTY
    tolerance: float = TOLERANCE

    @classmethod
    def answer(cls, requests: Sequence[Self]) -> list[Point]:
        def is_level(k: int, path: list[float]) -> bool:
            requests[k].share = len(path)
            gain = path[-1 - PATIENCE] - path[-1] if len(path) > PATIENCE + 1 else math.inf
            return gain < requests[k].tolerance or len(path) > ITERATIONS

        objective = Objective(requests)
        starts = objective.vectors
        bounds = [(-8, 16), (-25, 2), (-25, 2)] + [(0, 10)] * (starts.shape[1] - 3)
        low, high = starts.new_tensor(bounds).T
        with _computing(objective.first):
            found = minimise(objective, starts, low, high, is_level)
        return [
            _point(vector[: 3 + request.climber.count].cpu().numpy(), -loss)
            for request, (vector, loss, _) in zip(requests, found, strict=True)
        ]


class _Batch:
    """The rows and points of like requests, padded with columns of zeros and with θ = 0."""

    def __init__(self, requests: Sequence[_AtPoint]) -> None:
        climbers, self.first = [request.climber for request in requests], requests[0].climber
        self.x = pad_sequence([each.features.T for each in climbers], True).mT.contiguous()
        self.index = pad_sequence([each.feature_index for each in climbers], True)
        self.units = self.first.units and Units.stacked([c.units for c in climbers if c.units])
        vectors = [torch.from_numpy(_vector(request.point)) for request in requests]
        self.vectors = pad_sequence(vectors, True).to(self.x.device)

    @staticmethod
    def inputs(vectors: Tensor, index: Tensor, y: Tensor) -> Inputs:
        v, noise, unit_noise = vectors[:, :3].exp().unbind(1)
        theta = KNEE * vectors[:, 3:].sinh().square().gather(1, index)
        return Inputs(theta, v, noise + NOISE_FLOOR * y.shape[1] * v, y, unit_noise)


class Objective(_Batch):
    """The climbs' `lbfgs.Loss`: minus the gain. v is penalised by its wide prior, a Student-t."""

    def __init__(self, climbs: Sequence[Climb]) -> None:
        super().__init__(climbs)
        self.y = self.first.tensor(np.array([climb.y for climb in climbs]))
        self.weights = self.y.new_tensor(
            [[climb.penalty * (1 + math.log(climb.climber.count))] for climb in climbs]
        )

    def __call__(self, vectors: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        index, weight, rows = self.index[which], self.weights[which], self.y.shape[1]
        inputs = self.inputs(vectors, index, self.y[which])
        used = inputs.theta.any(0)  # columns at θ = 0 change no loss or gradient
        used[0] = True  # but a solver needs one
        used = used.nonzero()[:, 0]
        x = self.x.index_select(0, which).index_select(2, used)
        units = self.units and Units(self.units.index[which], self.units.count)
        solver = self.first.sparse or Exact(self.first.backend.kernel, units, single_use=True)
        terms, slopes = solver.differentiate(
            x.squeeze(0), inputs._replace(theta=inputs.theta[:, used]), torch.ones_like
        )

        logs, roots = vectors[:, :3], 2 * vectors[:, 3:]
        score = (logs[:, 0] - amplitude.MODE) / amplitude.ABOVE
        loss = (terms.log_det + terms.quadratic.flatten() - rows) / 2
        loss += (weight * roots.log1p()).sum(1) + 1.5 * (score.square() / 2).log1p()
        by_amplitude = slopes.amplitude + NOISE_FLOOR * rows * slopes.noise
        by_log = -torch.stack([by_amplitude, slopes.noise, slopes.unit_noise], 1) * logs.exp()
        by_log[:, 0] += 3 * score / (2 + score.square()) / amplitude.ABOVE
        by_theta = torch.zeros_like(roots).scatter_add_(1, index[:, used], slopes.theta)
        by_root = 2 * weight / (1 + roots) - KNEE * by_theta * roots.sinh()
        return loss, torch.cat([by_log, by_root], 1)


@contextlib.contextmanager
def _computing(climber: Climber) -> Iterator[None]:
    """No autograd and, up to MOST_ROWS, one thread: others would only change the digits."""
    with torch.inference_mode(), suitable_threads(math.inf if len(climber.x) > MOST_ROWS else 0):
        yield


def _vector(point: Point) -> np.ndarray:
    """The optimiser's coordinates: the logs of v, σ² and σ_b², then arcsinh √(θ/KNEE)."""
    return np.concatenate([np.log(point[1:4]), np.arcsinh(np.sqrt(point.theta / KNEE))])


def _point(vector: np.ndarray, gain: float) -> Point:
    v, noise, unit_noise = np.exp(vector[:3])
    return Point(KNEE * np.sinh(vector[3:]) ** 2, v, noise, unit_noise, gain)
