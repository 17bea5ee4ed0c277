"""Propose more noise for the rows that lack a covariate: as much as its likely values make."""

import numpy as np

from flowgp.batching import Work
from flowgp.pilot.candidate import Assessment, Candidate


def propose(leader: Assessment) -> Work[list[Candidate]]:
    own, table = leader.candidate, leader.candidate.table
    if not (table.allowed.doubt and len(table.incomplete)):
        return []

    def mean(rows: np.ndarray) -> np.ndarray:
        return own.climber.predict(own.point, leader.alpha, rows)[0]

    doubt, versions = np.zeros(len(table.x)), [*table.completed()]
    filled = mean(np.mean(versions, axis=0))
    doubt[table.incomplete] = np.mean([(mean(x) - filled) ** 2 for x in versions], axis=0)
    return [(yield from own.but(doubt=doubt).climbed())]
