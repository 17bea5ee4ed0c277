"""Propose to account for the likely values of what rows lack.

They add to a row's noise. Along a curve they also move its mean, which an indicator of being
missing would take for an effect. So each indicator is tried without, with that shift in its place.
"""

import numpy as np

from flowgp.batching import Work
from flowgp.pilot.candidate import Assessment, Candidate


def propose(leader: Assessment) -> Work[list[Candidate]]:
    own, table = leader.candidate, leader.candidate.table
    if not (table.allowed.doubt and len(table.incomplete)):
        return []

    def mean(rows: np.ndarray) -> np.ndarray:
        return own.climber.predict(own.point, leader.alpha, rows)[0]

    versions, rivals = [*table.completed()], []
    changes = np.array([*map(mean, versions)]) - mean(np.mean(versions, axis=0))
    may_shift = table.allowed.means and len(table.rows) == len(table.x)
    in_use = [k for k in table.indicators if own.point.theta[table.covariate[k]] > 0]
    for dropped in [[], *([k] for k in in_use * may_shift)]:
        theta, (shift, doubt) = own.point.theta.copy(), np.zeros((2, len(table.x)))
        theta[table.covariate[dropped]] = 0
        flags = table.x[:, [k for k in in_use if k not in dropped]]
        is_shifted = ~(flags > flags.min(0)).any(1)[table.incomplete] & may_shift
        shift[table.incomplete] = changes.mean(0) * is_shifted
        doubt[table.incomplete] = np.square(changes - shift[table.incomplete]).mean(0)
        rival = own.but(point=own.point._replace(theta=theta), doubt=doubt, shift=shift)
        rivals.append((yield from rival.climbed()))
    return rivals
