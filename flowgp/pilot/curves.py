"""Propose a curve for each covariate, or to do without them again."""

import numpy as np
import torch

from flowgp.batching import Work
from flowgp.pilot.candidate import Assessment, Candidate

TRIED = (10, 40)
"""The fewest and the most idle covariates that a start gives a curve: one for every five rows."""
PROMISING = 3.0
"""The z-score from which an idle covariate is tried again, once there are curves."""
LEADING, FOLLOWING = (20.0, 0.7), (0.3, 1.0)
"""w and p of a start at which the curves explain most, and of one at which the kernel does."""


def propose(leader: Assessment) -> Work[list[Candidate]]:
    own, point = leader.candidate, leader.candidate.point
    if own.table.allowed.curves is False:
        return []
    scores = np.where(point.theta > 0, -np.inf, _scores(leader))
    tried = point.theta > 0
    tried[np.argsort(-scores)[: np.clip(len(own.y) // 5, *TRIED)]] = True
    least = point.noise / 3 / (point.amplitude + (point.curves or FOLLOWING)[0])
    theta = np.where(scores > PROMISING, least, point.theta)
    close = point._replace(theta=theta, curves=point.curves or FOLLOWING)
    if point.curves:  # an idle covariate may act only with others, which curves can hide
        rough = point.interacting(np.flatnonzero(tried), 1 / tried.sum())
        starts = [close] * bool((scores > PROMISING).any())
        starts.append(point.interacting(tried[:0], 0)._replace(curves=None))
    else:
        rough = point._replace(
            theta=tried / tried.sum() / LEADING[0], amplitude=1.0, curves=LEADING
        )
        rough, starts = rough._replace(noise=max(point.noise, 0.1)), [close]
    rivals = [(yield from own.but(point=rough).climbed(own, rough=True))]
    for start in starts:
        rivals.append((yield from own.but(point=start).climbed(own)))
    return rivals


def _scores(leader: Assessment) -> np.ndarray:
    """For each covariate, the z-score of the score test for a curve along it."""
    table, rows = leader.candidate.table, leader.candidate.sample.rows
    functions, covariate = (
        table.basis(torch.from_numpy(table.x[rows])).numpy(),
        table.basis.covariate,
    )
    expected = (leader.precision @ functions * functions).sum(0).clip(min=1e-12)
    weights, count = np.exp(table.basis.log_eigenvalues.numpy() / 4), leader.candidate.climber.count
    excess = np.bincount(
        covariate, weights * ((leader.alpha @ functions) ** 2 / expected - 1), count
    )
    return excess / np.sqrt(2 * np.bincount(covariate, weights**2, count)).clip(min=1e-12)
