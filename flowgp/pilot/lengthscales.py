"""Propose starts with short lengthscales, an optimum that no climb from long ones reaches.

If a fit has missed one, rows that are neighbours along that covariate have correlated residuals.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from flowgp.batching import Work
from flowgp.pilot import climb
from flowgp.pilot.candidate import Assessment, Candidate
from flowgp.pilot.climber import Climber, Point

FEWEST_VALUES, NEIGHBOURS = 9, 4
MOST_FOR_PAIRS, LARGEST_SET = 12, 4
"""Up to this many covariates, every pair is tested. No tested set is larger than LARGEST_SET."""
TRIES = 2
PRICE = 6.0


class Suspects(NamedTuple):
    """Covariates that may have a short lengthscale. `score` is their residuals' z-score."""

    score: float
    covariates: list[int]
    spacing: float
    """The usual distance between neighbours."""


def propose(leader: Assessment) -> Work[list[Candidate]]:
    own, rivals = leader.candidate, []
    for suspects in _suspects(own.climber, _Residuals(leader.precision, own.y), own.point)[:TRIES]:
        start = climb.best_of(own.climber, own.y, _starts(own.point, suspects))
        rivals.append((yield from own.but(point=start, toll=own.toll + PRICE).climbed()))
    return rivals


def _suspects(climber: Climber, residuals: "_Residuals", point: Point) -> list[Suspects]:
    """The covariates, and small sets, along which residuals correlate beyond chance, best first."""
    n = len(climber.x)
    many = (np.diff(np.sort(climber.x, axis=0), axis=0) > 0).sum(0) >= FEWEST_VALUES - 1
    x, names = climber.x[:, many], climber.covariate[many]

    order = x.argsort(0, kind="stable")
    lags = [residuals.products(order[:-lag], order[lag:]) for lag in (1, 2, 3)]
    scores = np.maximum(_agreement(lags[0]), _agreement(np.concatenate(lags)))
    chance = 1 + math.sqrt(2 * math.log(2 * len(names) + 2))
    found = [
        Suspects(scores[k], [names[k]], 2 * float(np.median(np.diff(np.unique(x[:, k])))))
        for k in np.flatnonzero(scores > chance)
    ]
    sets = _sets(point.effects[names] > 0.02)
    for chosen in sets:
        distances, nearest = KDTree(x[:, chosen]).query(x[:, chosen], 1 + NEIGHBOURS)
        rows = np.arange(n)[:, None]
        links = (np.minimum(rows, nearest) * n + np.maximum(rows, nearest))[rows != nearest]
        score = float(_agreement(residuals.products(*np.divmod(np.unique(links), n))))
        if score > 1 + math.sqrt(2 * math.log(2 * len(sets) + 2)) and distances.any():
            found.append(Suspects(score, [*names[chosen]], np.median(distances[distances > 0])))
    return sorted(found, reverse=True)


def _sets(in_use: np.ndarray) -> list[list[int]]:
    """The sets to test: all pairs, all covariates and those in use, as far as the limits allow."""
    everyone = range(len(in_use))
    pairs = itertools.combinations(everyone, 2) if len(in_use) <= MOST_FOR_PAIRS else []
    sets = {*pairs, tuple(everyone), tuple(np.flatnonzero(in_use).tolist())}
    return [list(chosen) for chosen in sorted(sets) if 1 < len(chosen) <= LARGEST_SET]


class _Residuals:
    """The standardised leave-one-out residuals, and the correlations that the fit expects."""

    def __init__(self, precision: np.ndarray, y: np.ndarray) -> None:
        scale = np.sqrt(precision.diagonal())
        self.expected, self.values = precision / np.outer(scale, scale), precision @ y / scale

    def products(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The products of the residuals of the row pairs (a, b), less what the fit expects."""
        return self.values[a] * self.values[b] - self.expected[a, b]


def _agreement(products: np.ndarray) -> np.ndarray:
    """The z-score of the products' sum along the first axis."""
    return products.sum(0) / np.sqrt(np.square(products).sum(0).clip(min=max(1, len(products))))


def _starts(point: Point, suspects: Suspects) -> list[Point]:
    """Starts with lengthscales of a few times the spacing, less noise and an amplitude near 1.

    The other covariates get a small θ, unless their lengthscale is short already.
    """
    others = point.theta * (1 + point.curve_variance)
    others = others * min(1, 0.3 / (others.sum() + 1e-9)) + 1e-4
    others = np.where(point.theta > 5, point.theta, others)
    curves = point.curves and (min(point.curves[0], 0.1), point.curves[1])
    point, starts = point._replace(amplitude=np.clip(point.amplitude, 0.5, 2), curves=curves), []
    for length, quieter in itertools.product((1.5, 3, 6, 12), (3, 20)):
        theta = others.copy()
        theta[suspects.covariates] = (length * suspects.spacing) ** -2
        starts.append(point._replace(theta=theta, noise=point.noise / quieter))
    return starts
