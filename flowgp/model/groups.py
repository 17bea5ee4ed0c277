"""Find credible sets: groups of correlated covariates of which at least one is relevant."""

from collections.abc import Callable

import numpy as np

LEVEL, LIKELY = 0.95, 0.85
"""The share of the draws at which a set is complete, and the probability at which it is kept."""
RELATED, NEAR_COPY = 0.5, 0.95
"""The least correlation between a set's members, and the least of a near copy of them."""
SUBSTITUTE = 0.2
"""The least probability of a further member, given that none of the others is in use."""
CANDIDATE = 0.02
"""The least posterior inclusion probability of any member."""

Calibrated = Callable[[np.ndarray, int], np.ndarray]
"""Maps the share of the draws in which any of so many covariates is in use to a probability."""


def uncalibrated(chance: np.ndarray, size: int) -> np.ndarray:
    return chance


def find(
    in_use: np.ndarray,
    correlations: Callable[[np.ndarray], np.ndarray],
    calibrated: Calibrated = uncalibrated,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each covariate's probability, its group's label, and the probability of any of that group.

    `in_use` is a (draws, covariates) mask of θ above the threshold. `correlations(indices)` gives
    those covariates' correlations with all. A covariate that is in no set is a group of its own.
    Near copies are `calibrated` as one covariate, and a group's members share its probability.
    """
    raw = in_use.mean(0)
    probability = np.array(calibrated(raw, 1))
    labels, of_group = np.arange(len(raw)), probability.copy()
    unsure = np.flatnonzero((raw >= CANDIDATE) & (raw < LEVEL))
    unsure = unsure[np.argsort(-raw[unsure], kind="stable")]
    if len(unsure) < 2:
        return probability, labels, of_group
    flags, correlation = np.asfortranarray(in_use[:, unsure]), correlations(unsure)[:, unsure]
    free = np.ones(len(unsure), bool)
    for first in np.flatnonzero((correlation >= RELATED).sum(1) > 1).tolist():
        if not free[first]:
            continue
        members = _with_near_copies(
            _grow_set(first, flags, correlation, free), flags, correlation, free
        )
        own, are_copies = unsure[members], correlation[np.ix_(members, members)].min() >= NEAR_COPY
        together = calibrated(flags[:, members].any(1).mean(), 1 if are_copies else len(own))
        if len(own) > 1 and together > (0.5 if are_copies else LIKELY):
            labels[own], of_group[own] = unsure[first], max(together, *probability[own])
            probability[own] *= max(1, together / probability[own].sum())
            free[members] = False
    return probability, labels, of_group


def _grow_set(
    first: int, flags: np.ndarray, correlation: np.ndarray, free: np.ndarray
) -> list[int]:
    """Greedily add the covariate that is most often in use when no member is, up to `LEVEL`.

    If the set cannot reach that probability, `first` stays alone.
    """
    members, uncovered = [first], ~flags[:, first]
    while uncovered.mean() > 1 - LEVEL:
        eligible = np.flatnonzero(free & (correlation[members] >= RELATED).all(0))
        substitutes = flags[:, eligible][uncovered].mean(0)
        if substitutes.max(initial=0) < SUBSTITUTE:
            return [first]
        members.append(eligible[substitutes.argmax()])
        uncovered &= ~flags[:, members[-1]]
    return members


def _with_near_copies(
    members: list[int], flags: np.ndarray, correlation: np.ndarray, free: np.ndarray
) -> list[int]:
    """Add the members' near copies that are about as probable, so that none is singled out."""
    candidates = np.flatnonzero(free & (correlation[members] >= NEAR_COPY).all(0))
    probable = flags[:, candidates].mean(0) >= flags[:, members].mean(0).min() / 2
    return sorted({*members, *candidates[probable]})
