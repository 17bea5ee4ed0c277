"""The pilot's point estimate: the maximum of a marginal likelihood with a sparsity penalty.

A climb is one run of L-BFGS to a local maximum. The climbs of many fits run as one computation.
"""

import functools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from flowgp.batching import Request, Work
from flowgp.gp import tails
from flowgp.gp.baselines import mere_noise
from flowgp.gp.covariance import Covariance
from flowgp.gp.exact import Exact
from flowgp.gp.lbfgs import minimise
from flowgp.gp.process import NOISE_FLOOR
from flowgp.gp.solver import CACHE_ENTRIES, Inputs, Terms
from flowgp.gp.units import Units
from flowgp.pilot.climber import Climber, Point
from flowgp.priors import amplitude, parts

KNEE = 0.01
"""A climb moves in about log θ above this θ, and in √θ below it, so that θ can reach zero."""
PENALTY, OPENING_PENALTY = 0.5, 0.15
"""The penalty's weight, over 1 + log d. A first climb at full weight often sets every θ to zero."""
TOLERANCE, PATIENCE, ITERATIONS = 0.3, 6, 100
"""A climb ends once it has gained less than TOLERANCE nats in PATIENCE iterations."""
HOPELESS = 0.3
"""Or less than this share of what it lacks to reach its bar."""
CLEAR_GAIN = 20.0
"""The nats by which a point must beat noise alone to count as a clear signal."""
GPU_ENTRIES = 2**26
"""How many matrix entries a GPU works on at once."""
MOST_DRIVERS = 6
_BOUNDS = [(-8, 16), (-25, 2), (-25, 2), (-8, 14), (-3, 2), *[(-3, 3)] * MOST_DRIVERS]
"""Of a climb's first coordinates: the logs of v, σ², σ_b², w and p, and then γ."""
HEAD = len(_BOUNDS)


def settled(climber: Climber, start: Point, y: np.ndarray, bar: float = -math.inf) -> Work[Point]:
    """The maximum from a rough start, at which every covariate is in use."""
    opening = yield Climb(climber, start, y, OPENING_PENALTY, bar=bar)
    return (yield Climb(climber, opening, y, bar=bar))


def first(climber: Climber, y: np.ndarray, slopes: tuple[float, ...] = ()) -> Work[Point]:
    """An estimate from long lengthscales and, if that finds little, from shorter ones."""
    found: list[Point] = []
    for total in (0.3, 1.5):
        start = Point(np.full(climber.count, total / climber.count), 1.0, 0.3, 0.2, None, slopes)
        found.append((yield from settled(climber, start, y)))
        if is_clear(climber, y, found[-1]) or climber.count > len(y) / 4:
            break
    return max(found, key=lambda point: point.gain)


def best_of(climber: Climber, y: np.ndarray, points: list[Point]) -> Point:
    """The point with the highest gain."""
    objective = Objective([Climb(climber, point, y) for point in points])
    with climber.computing():
        losses, _ = objective(objective.vectors, climber.tensor(np.arange(len(points))))
    return points[int(losses.nan_to_num(math.inf).argmin())]


def is_clear(climber: Climber, y: np.ndarray, point: Point) -> bool:
    """Whether the point is far better than noise alone, which units may share, or which varies."""
    by_noise = 0.0
    if climber.units or point.slopes:
        density = functools.partial(tails.log_density, n=len(y), dof=None)
        logs = np.zeros(len(y)) if climber.design is None else climber.design @ point.slopes
        factors, rows = climber.tensor(np.exp(logs))[None], climber.tensor(y)[None, None]
        best = mere_noise(rows, None, climber.units, density, factors)
        by_noise = float(best) + len(y) / 2 * (1 + math.log(2 * math.pi))
    return point.gain > by_noise + CLEAR_GAIN


@dataclass(eq=False)
class _AtPoint(Request):
    """A request about one point of one climber."""

    stage = 0
    climber: Climber
    point: Point

    def shape(self) -> Hashable:
        """Columns are padded, since each fit offers its own skewed covariates twice."""
        climber, (rows, columns) = self.climber, self.climber.columns.shape
        _, key, device = climber.backend
        optional = climber.units, climber.basis, climber.design, climber.known
        has = tuple(part is None for part in optional)
        return key, device, rows, columns.bit_length(), has, climber.sparse

    def capacity(self) -> int:
        rows, columns = len(self.climber.x), int((self.point.theta[self.climber.index] > 0).sum())
        entries = CACHE_ENTRIES if self.climber.backend.device.type == "cpu" else GPU_ENTRIES
        return 1 if self.climber.sparse else max(1, entries // (rows * (rows + columns)))


class Precision(_AtPoint):
    """Asks for A⁻¹ at the point."""

    @classmethod
    def answer(cls, requests: Sequence[Self]) -> list[np.ndarray]:
        batch = _Batch(requests)
        fits, rows, _ = batch.x.shape
        with batch.first.computing():
            inputs, *_ = batch.inputs(batch.vectors, slice(None), batch.x.new_zeros(fits, rows))
            covariance = Covariance(batch.first.backend.kernel, int(batch.is_curve.sum()))
            state = Exact(covariance, batch.units).condition(batch.x, inputs)
            root = state.whiten(batch.x.new_ones(fits, rows).diag_embed())
            return list((root.mT @ root).cpu().numpy())


@dataclass(eq=False)
class Climb(_AtPoint):
    """Asks for the local maximum of the gain that L-BFGS reaches from the point."""

    y: np.ndarray
    penalty: float = PENALTY
    tolerance: float = TOLERANCE
    bar: float = -math.inf
    """The gain below which the result is of no use."""

    @classmethod
    def answer(cls, requests: Sequence[Self]) -> list[Point]:
        def is_level(k: int, path: list[float]) -> bool:
            requests[k].share = len(path)
            gain = path[-1 - PATIENCE] - path[-1] if len(path) > PATIENCE + 1 else math.inf
            least = max(requests[k].tolerance, HOPELESS * (requests[k].bar + path[-1]))
            return gain < least or len(path) > ITERATIONS

        objective = Objective(requests)
        starts = objective.vectors
        low, high = starts.new_tensor(_BOUNDS + [(0, 10)] * (starts.shape[1] - HEAD)).T
        with objective.first.computing():
            found = minimise(objective, starts, low, high, is_level)
        return [
            _point(vector.cpu().numpy(), request.point, -loss)
            for request, (vector, loss, _) in zip(requests, found, strict=True)
        ]


class _Batch:
    """The rows and points of like requests, padded with columns of zeros and with θ = 0.

    A θ of zero has no gradient, so its columns are left out.
    """

    def __init__(self, requests: Sequence[_AtPoint]) -> None:
        climbers, first = [request.climber for request in requests], requests[0].climber
        self.first, self.has_curves = first, bool(first.basis)
        terms = []
        for is_curve in (False, True)[: 1 + self.has_curves]:
            each = [_columns(request, is_curve) for request in requests]
            terms.append([pad_sequence(list(side), True) for side in zip(*each, strict=True)])
        x, self.index, self.log_eigenvalues = (torch.cat(s, 1) for s in zip(*terms, strict=True))
        self.x = x.mT.contiguous()
        self.is_curve = first.tensor(np.arange(x.shape[1]) >= terms[0][0].shape[1])
        self.units = first.units and Units.stacked([c.units for c in climbers if c.units])
        self.known = self.design = None
        if first.known is not None:
            self.known = first.tensor(np.array([each.known for each in climbers]))
        if first.design is not None:
            designs = [each.design for each in climbers if each.design is not None]
            padded = [np.pad(d, [(0, 0), (0, MOST_DRIVERS - d.shape[1])]) for d in designs]
            self.design = first.tensor(np.array(padded))
        vectors = [torch.from_numpy(_vector(request.point)) for request in requests]
        self.vectors = pad_sequence(vectors, True).to(self.x.device)

    def inputs(
        self, vectors: Tensor, which: Tensor | slice, y: Tensor
    ) -> tuple[Inputs, Tensor | float, Tensor]:
        """The solver's inputs, the weights' multiples of their θ(1 + w), and the inferred noise."""
        v, noise, unit_noise, w, p = vectors[:, :5].exp().split(1, 1)
        factors: Tensor | float = 1.0
        if self.has_curves:
            fading = (p * self.log_eigenvalues[which]).clamp(min=-30).exp()
            factors = torch.where(self.is_curve, w / v * fading, 1) / (1 + w)
        theta = KNEE * vectors[:, HEAD:].sinh().square().gather(1, self.index[which]) * factors
        if self.design is not None:
            noise = noise * (self.design[which] @ vectors[:, 5:HEAD, None])[:, :, 0].exp()
        total = noise + NOISE_FLOOR * y.shape[1] * v
        total = total if self.known is None else total + self.known[which]
        return Inputs(theta, v[:, 0], total.squeeze(1), y, unit_noise[:, 0]), factors, noise


class Objective(_Batch):
    """The climbs' `lbfgs.Loss`: minus the gain. v, w, p and γ are penalised by their priors."""

    def __init__(self, climbs: Sequence[Climb]) -> None:
        super().__init__(climbs)
        self.y = self.first.tensor(np.array([climb.y for climb in climbs]))
        self.weights = self.y.new_tensor(
            [[climb.penalty * (1 + math.log(climb.climber.count))] for climb in climbs]
        )
        priors = [*parts.CURVES.priors.values(), *[parts.NOISE_SLOPE] * MOST_DRIVERS]
        self.modes, self.scales = self.y.new_tensor(priors).T

    def __call__(self, vectors: Tensor, which: Tensor) -> tuple[Tensor, Tensor]:
        index, weight, rows = self.index[which], self.weights[which], self.y.shape[1]
        inputs, factors, noise = self.inputs(vectors, which, self.y[which])
        terms, slopes = self._differentiated(inputs, which)

        roots, score = 2 * vectors[:, HEAD:], (vectors[:, 0] - amplitude.MODE) / amplitude.ABOVE
        loss = (terms.log_det + terms.quadratic.flatten() - rows) / 2
        loss += (weight * roots.log1p()).sum(1) + 1.5 * (score.square() / 2).log1p()
        head, d_noise = torch.zeros_like(vectors[:, :HEAD]), slopes.row_noise
        head[:, 0] = 3 * score / (2 + score.square()) / amplitude.ABOVE
        head[:, 0] -= (slopes.amplitude + NOISE_FLOOR * rows * d_noise.sum(1)) * inputs.amplitude
        head[:, 1], head[:, 2] = -(d_noise * noise).sum(1), -slopes.unit_noise * inputs.unit_noise
        if self.has_curves:
            by_log, (w, p) = slopes.theta * inputs.theta, vectors[:, 3:5].exp().T
            head[:, 0] += (by_curves := (by_log * self.is_curve).sum(1))
            head[:, 3] = by_log.sum(1) * w / (1 + w) - by_curves
            head[:, 4] = -p * (by_log * self.log_eigenvalues[which]).sum(1)
        if self.design is not None:
            head[:, 5:] = -((d_noise * noise)[:, None] @ self.design[which])[:, 0]
        if self.has_curves or self.design is not None:
            scores = (vectors[:, 3:HEAD] - self.modes) / self.scales
            loss += scores.square().sum(1) / 2
            head[:, 3:] += scores / self.scales
        by_theta = torch.zeros_like(roots).scatter_add_(1, index, slopes.theta * factors)
        by_root = 2 * weight / (1 + roots) - KNEE * by_theta * roots.sinh()
        return loss, torch.cat([head, by_root], 1)

    def _differentiated(self, inputs: Inputs, which: Tensor) -> tuple[Terms, Inputs]:
        x = self.x.index_select(0, which)
        if self.first.sparse:
            return self.first.sparse.differentiate(x[0], inputs, torch.ones_like)
        used = inputs.theta.any(0)  # the others have reached θ = 0
        used[0] = True  # but a kernel needs a column
        used = used.nonzero()[:, 0]
        units = self.units and Units(self.units.index[which], self.units.count)
        covariance = Covariance(self.first.backend.kernel, int(self.is_curve[used].sum()))
        terms, slopes = Exact(covariance, units, single_use=True).differentiate(
            x.index_select(2, used), inputs._replace(theta=inputs.theta[:, used]), torch.ones_like
        )
        d_theta = torch.zeros_like(inputs.theta).index_copy_(1, used, slopes.theta)
        return terms, slopes._replace(theta=d_theta)


def _columns(request: _AtPoint, is_curve: bool) -> tuple[Tensor, Tensor, Tensor]:
    """One term's columns in use, as (columns, rows), with their covariates and log eigenvalues."""
    climber = request.climber
    own = np.flatnonzero(climber.is_curve == is_curve)
    in_use = (request.point.theta[climber.index[own]] > 0) | bool(climber.sparse)
    own = own[in_use] if in_use.any() else own[:1]
    indices = map(climber.tensor, (own, climber.index[own], climber.log_eigenvalues[own]))
    return climber.columns.T[next(indices)], next(indices), next(indices)


def _vector(point: Point) -> np.ndarray:
    """The optimiser's coordinates: those of `_BOUNDS`, then arcsinh √(θ(1 + w)/KNEE).

    So the penalty on the last counts a covariate's curve too.
    """
    curves = np.log(point.curves) if point.curves else [m for m, _ in parts.CURVES.priors.values()]
    slopes = np.pad(point.slopes, (0, MOST_DRIVERS - len(point.slopes)))
    roots = np.arcsinh(np.sqrt(point.theta * (1 + point.curve_variance) / KNEE))
    return np.concatenate([np.log(point[1:4]), curves, slopes, roots])


def _point(vector: np.ndarray, like: Point, gain: float) -> Point:
    v, noise, unit_noise, w, p = np.exp(vector[:5])
    theta = KNEE * np.sinh(vector[HEAD:][: len(like.theta)]) ** 2 / (1 + w * bool(like.curves))
    slopes = tuple(vector[5:][: len(like.slopes)])
    return Point(theta, v, noise, unit_noise, like.curves and (w, p), slopes, gain)
