"""Propose one more driver of the noise, or one fewer."""

import math

import numpy as np

from flowgp.batching import Work
from flowgp.gp.noise import MEAN, Driver
from flowgp.pilot import climb, tails
from flowgp.pilot.candidate import Assessment, Candidate, design_of
from flowgp.pilot.columns import is_heaped

TRIES = 2
SECOND_POWER = 1.5
"""The z-score from which a column that drives the noise is tried in its other power too."""
LARGEST_ERROR = 4.0
"""In typical errors. One row should not bring in a driver."""
LEAST_SPREAD = 0.2
"""Of the means, to drive the noise. A flat function's only mirror each row's own centred target."""


def propose(leader: Assessment) -> Work[list[Candidate]]:
    own, point = leader.candidate, leader.candidate.point
    if own.table.allowed.varying_noise is False:
        return []
    rivals = []
    if own.drivers:
        weakest = int(np.abs(point.slopes).argmin())
        drivers, slopes = (
            (*each[:weakest], *each[weakest + 1 :]) for each in (own.drivers, point.slopes)
        )
        rivals.append(
            (yield from own.but(drivers=drivers, point=point._replace(slopes=slopes)).climbed())
        )
    for driver, slope in _promising(leader):
        reads_means = any(each.column == MEAN for each in (*own.drivers, driver))
        start = point._replace(
            slopes=(*point.slopes, slope), noise=max(point.noise, _typical(leader))
        )
        rival = own.but(drivers=(*own.drivers, driver), point=start)
        rival = rival.but(means=leader.predictions[0] if reads_means else None)
        rivals.append((yield from rival.climbed()))
        if not (own.drivers or point.curves):  # the kernel may have chased the noisiest rows
            rivals.append(rival.but(point=(yield from climb.first(rival.climber, own.y, (slope,)))))
    if own.version and not own.drivers and _may_read_means(leader):  # the warp may stand in
        rival = own.but(version=0, drivers=(Driver(MEAN, 1),), point=point._replace(slopes=(0.0,)))
        means = (
            own.sample.in_units(own.version, leader.predictions[0]) - own.sample.versions.centre[0]
        )
        rivals.append((yield from rival.but(means=means / own.sample.versions.scale[0]).climbed()))
    # A few large errors also look like noise that varies, so that must beat heavy tails too.
    for k, rival in enumerate(rivals):
        lost = tails.of(leader).gain - tails.of((yield from rival.assessed())).gain
        rivals[k] = rival.but(toll=rival.toll + lost)
    return rivals


def _may_read_means(leader: Assessment) -> bool:
    own = leader.candidate
    has_spread = own.means is not None or bool((own.y - leader.errors).std() > LEAST_SPREAD)
    return own.table.allowed.means and has_spread


def _typical(leader: Assessment) -> float:
    return float(np.median(leader.errors**2))


def _promising(leader: Assessment) -> list[tuple[Driver, float]]:
    """The drivers with which the errors' size correlates beyond chance, and their rough slopes."""
    own, table = leader.candidate, leader.candidate.table
    columns = [*range(table.x.shape[1]), *[MEAN] * _may_read_means(leader)]
    drivers = [Driver(k, power) for power in (1, 2) for k in columns]
    usual = ~is_heaped(own.y)
    design = design_of(drivers, table.x[own.sample.rows][usual], (own.y - leader.errors)[usual])
    sizes = (np.abs(leader.errors) / np.sqrt(leader.variances))[usual]
    sizes = sizes.clip(max=LARGEST_ERROR * np.quantile(sizes, 0.68))
    scores = (sizes - sizes.mean()) @ design / max(sizes.std(), 1e-12) / math.sqrt(len(sizes))
    is_used = np.isin([driver.column for driver in drivers], [d.column for d in own.drivers])
    excess = np.abs(scores) - np.where(is_used, SECOND_POWER, math.sqrt(2 * math.log(len(drivers))))
    is_required, found = table.allowed.varying_noise and not own.drivers, list[int]()
    for k in np.argsort(-excess.round(6), kind="stable"):
        if not (excess[k] > 0 or is_required) or len(found) == TRIES:
            break
        others = design[:, [*found, *map(drivers.index, own.drivers)]]
        is_new = (np.abs(design[:, k] @ others) < 0.9 * len(design)).all()
        found += [k] * bool(is_new and drivers[k] not in own.drivers)
    room = len(own.drivers) < climb.MOST_DRIVERS
    return [(drivers[k], 1.5 * scores[k] / math.sqrt(len(sizes))) for k in found * room]
