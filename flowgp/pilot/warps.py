"""Propose other warps of the target."""

import math

import numpy as np

from flowgp.batching import Work
from flowgp.pilot.candidate import REQUIRED, Assessment, Candidate

EXACT = 1e-3
"""The leave-one-out error, in standard deviations, below which the target needs no warp."""
SMOOTH = 30.0
"""The amplitude of a very smooth function."""


def propose(leader: Assessment) -> Work[list[Candidate]]:
    """The best warp at the leader's point, the default one, and at first the most normal one.

    The marginal likelihood undervalues a very smooth function that takes most rows to learn. So no
    warp is proposed for such a function unless it also predicts left-out rows better. Nor is one if
    the fit is nearly exact, where only rounding tells the warps apart.
    """
    own, sample, rows = leader.candidate, leader.candidate.sample, len(leader.errors)
    if own.version == 0 and _is_exact(leader):
        return []
    targets, rivals = sample.versions.values, []
    squares = (targets @ leader.precision * targets).sum(1)
    at_point = (sample.credit - rows / 2 * np.log(squares)).argmax() if (squares > 0).all() else 0
    for version in sorted({0, int(at_point)} - {own.version}):
        rivals.append(rival := (yield from own.but(version=version).climbed()))
        if (
            version == 0
            and rival.point.noise < EXACT**2
            and _is_exact((yield from rival.assessed()))
        ):
            return [rival.but(toll=rival.toll - REQUIRED)]
    if own.version == 0 and (normal := int(sample.credit.argmax())):
        rivals.append((yield from Candidate.plain(sample, normal, own.toll)))
    if own.version or own.point.amplitude < SMOOTH:
        return rivals
    kept = []
    for rival in rivals:
        density = (yield from rival.assessed()).log_density + sample.credit[rival.version]
        kept += [rival] * bool(density > leader.log_density + sample.credit[0])
    return kept


def _is_exact(fit: Assessment) -> bool:
    return fit.log_density > len(fit.errors) * (-math.log(EXACT) - 0.5)
