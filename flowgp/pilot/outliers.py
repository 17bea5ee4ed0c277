"""Find suspected outliers: targets far from the bulk, which the covariates do not explain."""

import numpy as np

from flowgp.batching import Work
from flowgp.data.preprocess import Preprocessor
from flowgp.data.scaling import moments
from flowgp.pilot.climb import MOST_ROWS, Backend, Climber
from flowgp.pilot.warps import rounded

FAR = 4.0
"""How many standard deviations of the bulk put a value outside it."""
PREDICTED_FAR = 2.5
"""A far value is signal if the other rows predict it this many deviations out, on its side."""
FEWEST_PREDICTED = 3


def suspects(
    preprocessor: Preprocessor, values: np.ndarray, y: np.ndarray, backend: Backend
) -> Work[list[int]]:
    """The indices of the rows outside the bulk, once that includes the tails that are signal."""
    distance, inside = _distance(y), bulk(y)
    while (~inside).sum() >= FEWEST_PREDICTED:
        explained = yield from _predicted_far(preprocessor, values, y, inside, backend)
        if len(explained) < FEWEST_PREDICTED:
            break
        inside = bulk(y, np.quantile(distance[explained], 0.5, method="lower"))
    return np.flatnonzero(~inside).tolist()


def bulk(y: np.ndarray, reach: float | None = None) -> np.ndarray:
    """A mask of the bulk: the central rows, grown until no other lies within FAR deviations.

    The central rows are those whose `_distance` is at most `reach`, by default about half of them.
    """
    distance = _distance(y)
    inside = distance <= (reach or np.median(distance[distance > 0]))
    while True:
        center, scale = moments(y[inside])
        wider = inside | (np.abs(y / 2 - center / 2) <= FAR / 2 * scale)
        if wider.sum() == inside.sum():
            return inside if scale > 0 else np.ones_like(inside)
        inside = wider


def _distance(y: np.ndarray) -> np.ndarray:
    """Half the distance from the median. Halving avoids overflow."""
    return np.abs(y / 2 - np.median(y) / 2)


def _predicted_far(
    preprocessor: Preprocessor,
    values: np.ndarray,
    y: np.ndarray,
    inside: np.ndarray,
    backend: Backend,
) -> Work[np.ndarray]:
    """The far rows whose leave-one-out prediction is far out too, by a fit to clipped targets."""
    order = np.random.default_rng(0).permutation(len(y))
    far = order[~inside[order]][: MOST_ROWS // 4]
    rows = np.r_[far, order[inside[order]]][:MOST_ROWS]
    center, scale = moments(y[inside])
    scores = (y[rows].clip(center - FAR * scale, center + FAR * scale) - center) / scale
    mean, spread = moments(scores)
    target, x = rounded((scores - mean) / spread), rounded(preprocessor.scaled(values[rows]))
    climber = Climber(x, preprocessor.feature_index, backend, None)
    errors, _ = yield from climber.left_out(target, (yield from climber.first(target)))
    predicted = scores - spread * errors
    return far[(np.sign(scores) * predicted)[: len(far)] > PREDICTED_FAR]
