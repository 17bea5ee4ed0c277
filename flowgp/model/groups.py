"""Credible sets: correlated covariates of which at least one matters, if unclear which."""

from collections.abc import Callable

import numpy as np

LEVEL = 0.95
"""The probability at which a set is complete."""
RELATED, TWINS = 0.5, 0.95
"""The least correlation between a set's members, and that of covariates that join it anyway."""
STAND_IN = 0.2
"""The least probability of a further member, given that none of the others is in use."""
CANDIDATE = 0.02
"""The least probability of any member."""


def find(
    in_use: np.ndarray, likeness: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each covariate, a label of its group and the probability that any of that is in use.

    `in_use` is (draws, covariates), and `likeness` gives some covariates' correlations with all.
    A covariate that is in no set is a group of its own.
    """
    probability = in_use.mean(0)
    labels, of_group = np.arange(len(probability)), probability.copy()
    unsure = np.flatnonzero((probability >= CANDIDATE) & (probability < LEVEL))
    unsure = unsure[np.argsort(-probability[unsure], kind="stable")]
    if len(unsure) < 2:
        return labels, of_group
    flags, alike, free = in_use[:, unsure], likeness(unsure)[:, unsure], np.ones(len(unsure), bool)
    for first in range(len(unsure)):
        if not free[first]:
            continue
        members = _with_twins(_grown(first, flags, alike, free), flags, alike, free)
        if len(members) > 1 and (together := flags[:, members].any(1).mean()) > 0.5:
            labels[unsure[members]], of_group[unsure[members]] = unsure[first], together
            free[members] = False
    return labels, of_group


def _grown(first: int, flags: np.ndarray, alike: np.ndarray, free: np.ndarray) -> list[int]:
    """Add whoever is most often in use when the members are not. If that falls short, nobody."""
    members, uncovered = [first], ~flags[:, first]
    while uncovered.mean() > 1 - LEVEL:
        eligible = np.flatnonzero(free & (alike[members] >= RELATED).all(0))
        stands_in = flags[:, eligible][uncovered].mean(0)
        if stands_in.max(initial=0) < STAND_IN:
            return [first]
        members.append(eligible[stands_in.argmax()])
        uncovered &= ~flags[:, members[-1]]
    return members


def _with_twins(
    members: list[int], flags: np.ndarray, alike: np.ndarray, free: np.ndarray
) -> list[int]:
    """A set must not name some near copies, and leave out others that are about as probable."""
    candidates = np.flatnonzero(free & (alike[members] >= TWINS).all(0))
    probable = flags[:, candidates].mean(0) >= flags[:, members].mean(0).min() / 2
    return sorted({*members, *candidates[probable]})
