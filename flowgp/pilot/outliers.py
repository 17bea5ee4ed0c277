"""Propose to set outliers aside: targets far from their prediction, and from those of like rows."""

import math

import numpy as np
from scipy.spatial import KDTree
from scipy.special import bdtrc

from flowgp.batching import Work
from flowgp.pilot.candidate import Assessment, Candidate, Sample
from flowgp.pilot.columns import is_heaped

SUSPECT, OUTLYING = 3.5, 6.0
"""The error, in typical ones, at which a row is tried without, and at which it then stays out."""
LEAST_ERROR = 0.3
"""In deviations of the target. A smaller error is more likely a kink in a noise-free function."""
MOST_SHARE = 0.15
NEIGHBOURS, DIMENSIONS = 10, 8
BY_CHANCE = 0.01
UNSEEN_GAIN = 20.0
"""The nats for correcting a row whose status the criterion cannot judge."""


def propose(leader: Assessment) -> Work[list[Candidate]]:
    """An outlier bends a fit that has it, so each suspect is judged by a fit without it."""
    own, before = leader.candidate, leader.candidate.sample.outliers
    if not own.table.allowed.outliers:
        return []
    suspects = {*_far(leader, SUSPECT)[0].tolist(), *_apart(own.sample.y).tolist()}
    far = tuple(sorted(suspects - {*before} | {*_outliers(leader)}))
    for _ in range(3):
        if far == before:
            break
        rival = yield from _without(own, far)
        if (confirmed := _outliers((yield from rival.assessed()))) == far:
            unseen = len({*far} - {*own.table.rows, *before}) + len({*before} - {*far})
            return [rival.but(toll=own.toll - UNSEEN_GAIN * unseen)]
        far = confirmed
    return []


def _without(own: Candidate, outliers: tuple[int, ...]) -> Work[Candidate]:
    """The better of a fresh start and of the candidate's own point, without these rows."""
    old, sample = own.sample, Sample(own.table, own.sample.y, own.sample.warps_of, outliers)
    normal = int(sample.credit.argmax())
    found = [(yield from own.but(sample=sample, version=normal * bool(own.version)).climbed())]
    if {*outliers} & {*old.rows}:
        for version in sorted({0, normal}):
            found.append((yield from Candidate.plain(sample, version, own.toll)))
    return max(found, key=lambda each: each.score)


def _apart(y: np.ndarray) -> np.ndarray:
    """The few rows beyond a wide gap in the targets, which a fit may bend to explain."""
    distances = np.abs(y - np.median(y))
    order, first = distances.argsort(), math.ceil((1 - MOST_SHARE) * len(y))
    spread = np.quantile(distances, 0.8) or math.inf  # beside a heap, every other row lies apart
    is_gap = np.diff(distances[order][first - 1 :]) > spread
    return order[first:][is_gap.cumsum() > 0]


def _far(fit: Assessment, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows with over `limit` times the typical error, unless they are many, and all errors."""
    own, (means, variances) = fit.candidate, fit.predictions
    y = own.sample.standardised(own.version).clip(-1e150, 1e150)
    usual = ~is_heaped(y)
    if len(np.unique(y)) < 3:
        return np.zeros(0, int), y
    errors = y - means - np.median((y - means)[usual])
    scores = np.abs(errors) / np.sqrt(variances)
    spread = np.quantile(np.abs(y - np.median(y))[usual], 0.68)
    is_far = scores > limit * np.quantile(scores[usual], 0.68)
    rows = np.flatnonzero(is_far & usual & (np.abs(errors) > LEAST_ERROR * spread))
    return rows[: len(rows) * (len(rows) <= MOST_SHARE * len(y))], errors


def _outliers(fit: Assessment) -> tuple[int, ...]:
    """The far rows, but for those whose nearest rows have like targets.

    Two ordinary ones will do, as beside a jump. Of other far rows, as on a peak, it takes more than
    chance would give.
    """
    own, (rows, errors) = fit.candidate, _far(fit, OUTLYING)
    y = own.sample.standardised(own.version).clip(-1e150, 1e150)
    if not len(rows) or len(y) <= 2 * NEIGHBOURS:
        return tuple(rows.tolist())
    weights = own.point.effects[own.table.covariate] + _crowding(own.table.x, rows) + 1e-9
    columns = np.argsort(-weights)[:DIMENSIONS]
    points = own.table.x[:, columns] * np.sqrt(weights[columns])
    nearest = KDTree(points).query(points[rows], NEIGHBOURS + 1)[1]
    alike = np.abs(y[nearest] - y[rows, None]) < np.abs(errors[rows, None]) / 2
    is_far, alike = np.isin(nearest, rows), alike & (nearest != rows[:, None])
    others = (alike & is_far).cumsum(1)[:, 1:]
    chance = bdtrc(others - 1, np.arange(1, NEIGHBOURS + 1).clip(min=others), len(rows) / len(y))
    is_signal = ((alike & ~is_far).sum(1) >= 2) | (chance.min(1) < BY_CHANCE / len(rows))
    return tuple(rows[~is_signal].tolist())


def _crowding(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A weight for each column in which these rows lie closer together than chance would have."""
    scale = x.std(0).clip(min=1e-9)
    shift, spread = (x[rows].mean(0) - x.mean(0)) / scale, (x[rows].std(0) / scale).clip(min=0.1)
    evidence = (len(rows) - 1) * ((shift**2 + spread**2 - 1) / 2 - np.log(spread))
    return (evidence > math.log(x.shape[1] / BY_CHANCE)) / (scale * spread) ** 2
