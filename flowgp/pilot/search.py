"""The one place that chooses among candidate models. The highest `Candidate.score` wins."""

from collections.abc import Callable

from flowgp.batching import Work
from flowgp.pilot import curves, doubt, interactions, lengthscales, noise, outliers, warps
from flowgp.pilot.candidate import Assessment, Candidate, Sample

Proposer = Callable[[Assessment], Work[list[Candidate]]]
"""Fits the rivals that a candidate's errors suggest, which are mostly none."""

PROPOSERS: list[Proposer] = [
    warps.propose,
    outliers.propose,
    lengthscales.propose,
    doubt.propose,
    curves.propose,
    noise.propose,
    interactions.propose,
]
LEAST_GAIN = 0.5
MOST_CHANGES = 24


def best(sample: Sample) -> Work[Assessment]:
    """The best model that is found from the paper's."""
    return (yield from improved((yield from Candidate.plain(sample)), PROPOSERS))


def improved(start: Candidate, proposers: list[Proposer]) -> Work[Assessment]:
    """Ask the proposers in turn, each for as long as it wins, until none has a better model."""
    leader, turn, refused, changes = (yield from start.assessed()), 0, 0, 0
    while refused < len(proposers) and changes < MOST_CHANGES:
        rivals = yield from proposers[turn % len(proposers)](leader)
        winner = max(rivals, key=lambda rival: rival.score, default=None)
        if winner and winner.score > leader.candidate.score + LEAST_GAIN:
            leader, refused, changes = (yield from winner.assessed()), 0, changes + 1
        else:
            turn, refused = turn + 1, refused + 1
    return leader
