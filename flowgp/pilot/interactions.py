"""Propose that what drives the noise is in truth part of an interaction that was missed.

Such a covariate has no effect by itself, so a climb switches it off. The errors then grow along it.
"""

import numpy as np

from flowgp.batching import Work
from flowgp.gp.noise import MEAN
from flowgp.pilot.candidate import Assessment, Candidate

THETAS, NOISE = (0.15, 0.6), 0.03
"""The starts have each of these θ for the drivers and for the covariates in use, and this σ²."""


def propose(leader: Assessment) -> Work[list[Candidate]]:
    own, point = leader.candidate, leader.candidate.point
    if not (columns := [driver.column for driver in own.drivers if driver.column != MEAN]):
        return []
    tried = point.theta > 0
    tried[own.table.covariate[columns]] = True
    rivals, even = [], own.but(drivers=(), means=None)
    for theta in THETAS:
        start = point.interacting(np.flatnonzero(tried), theta)._replace(slopes=(), noise=NOISE)
        rivals.append((yield from even.but(point=start).climbed(own, rough=True)))
    return rivals
