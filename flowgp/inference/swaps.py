"""Find the modes that a flow has missed among correlated covariates, and give them their mass.

If either of two covariates explains the data, the posterior has a mode for each, and a flow settles
in one. Exchanging the two θ leads from one mode to the other.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, log_expit
from torch import Tensor

from flowgp.batching import Work
from flowgp.inference import requests
from flowgp.inference.joint import Joint
from flowgp.inference.shares import Shares

ALIKE = 0.8
"""The least correlation of two covariates whose θ are exchanged."""
TWINS = 0.96
"""From this correlation on, the chains run without first testing whether the flow needs them."""
IN_USE = 0.4
"""The least posterior inclusion probability at which a covariate's swaps are tried."""
MISSED = 0.08
"""The share of a covariate's θ that swaps must move to others for it to count as misplaced."""
MOVED = 0.06
"""A group is corrected only if the chains change an inclusion probability by more than this."""
ROUNDS = 16
"""The Metropolis moves per chain, for each covariate in use."""
STATES = 1000
"""The most states that are kept, over all chains."""
LOGIT_SCALE = 3.0
"""The scale of the logistic proposal for the log ratio of two covariates' θ."""

Density = Callable[[np.ndarray], Work[np.ndarray]]


def correct(
    joint: Joint, z: Tensor, trained_on: int, seed: int, float32: bool
) -> Work[Shares | None]:
    """The `Shares` that correct the flow's draws `z`, or None if they need no correction.

    The work is in proportion to `trained_on`, the cost of training counted in draws.
    """

    def density(points: np.ndarray) -> Work[np.ndarray]:
        fit = yield from requests.log_likelihood(joint, at := z.new_tensor(points), float32)
        return (fit + joint.log_prior(at)).nan_to_num(-1e10).cpu().numpy()

    draws, rng = z.cpu().numpy(), np.random.default_rng([seed, 3])
    log_threshold, partners = _log_threshold(joint, z), candidates(joint, z)
    twins = [j for j, correlations in partners.items() if correlations.max() >= TWINS]
    suspects = [j for j in partners if j not in twins]
    count = _rounded(np.clip(trained_on / 10 / max(1, len(suspects)), 12, 64))
    for some in (draws[:count], draws[-3 * count :]):  # a suspicion must hold on further draws
        before = (yield from density(some)) if suspects else some[:, 0]
        for j in list(suspects):
            if not (yield from _is_misplaced(density, some, before, j, partners[j], rng)):
                suspects.remove(j)
    if not (twins or suspects):
        return None

    members, groups = _linked({j: partners[j] > 0 for j in twins + suspects})
    affinity = _affinity(_likeness(joint, members)[:, members] * (groups[:, None] == groups))
    in_use = (draws[:, members] > log_threshold).mean(0)
    rounds = math.ceil(np.clip(ROUNDS * in_use.sum(), ROUNDS, max(3 * ROUNDS, trained_on / 4)))
    chains = _rounded(np.clip(2 * trained_on / rounds, 8, 256))
    states = yield from _chains(
        density, draws[:chains], rounds, members, affinity, log_threshold, rng
    )
    later = np.stack(states[rounds // 3 :])
    # Where the chains agree with the flow, its own draws are the better: they keep all dependence.
    by_chain = (later > log_threshold).mean(0)
    noise = 3 * by_chain.std(0, ddof=1) / math.sqrt(chains)
    moved = np.isin(groups, groups[np.abs(by_chain.mean(0) - in_use) > np.maximum(MOVED, noise)])
    if not moved.any():
        return None
    _, groups = np.unique(groups[moved], return_inverse=True)
    parts = rng.permutation(np.concatenate(later)[:, moved])[:STATES], members[moved], groups
    return Shares.of(*(torch.tensor(part, device=z.device) for part in parts))


def candidates(joint: Joint, z: Tensor) -> dict[int, np.ndarray]:
    """For each covariate in use that has highly correlated partners, its row of `_likeness`."""
    in_use = (z[:, : joint.covariates] > _log_threshold(joint, z)).double().mean(0)
    used = np.flatnonzero(in_use.cpu().numpy() > IN_USE)
    rows = zip(used.tolist(), _likeness(joint, used), strict=True)
    return {j: correlations for j, correlations in rows if correlations.any()}


def _rounded(count: float) -> int:
    """To two binary digits, so that the fits of a batch ask for few different numbers of draws."""
    unit = 2 ** (int(math.log2(count)) - 1)
    return round(count / unit) * unit


def _log_threshold(joint: Joint, z: Tensor) -> float:
    return math.log(max(joint.threshold(joint.values(z)), 1e-300))


def _likeness(joint: Joint, covariates: np.ndarray) -> np.ndarray:
    """The absolute correlation of each of `covariates` with every other, or 0 if below ALIKE."""
    correlations = joint.correlations(covariates)
    correlations[range(len(covariates)), covariates] = 0
    return correlations * (correlations >= ALIKE)


def _affinity(correlations: np.ndarray) -> np.ndarray:
    """The unnormalised probability of proposing each pair, which grows with its correlation."""
    return (correlations > 0) / (1.01 - correlations)


def _linked(partners: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """These covariates and their partners, and for each the number of its group."""
    links = np.array(list(partners.values()))
    links[range(len(links)), list(partners)] = True
    members = np.flatnonzero(links.any(0))
    _, groups = connected_components(links[:, members].T @ links[:, members])
    return members, groups


def _is_misplaced(
    density: Density,
    z: np.ndarray,
    before: np.ndarray,
    j: int,
    correlations: np.ndarray,
    rng: np.random.Generator,
) -> Work[bool]:
    """Whether swaps carry more θ away from covariate j than back. In the posterior they do not."""
    rows, chances, swapped = np.arange(len(z)), _affinity(correlations), z.copy()
    chances /= chances.sum()
    other = rng.choice(len(chances), len(z), p=chances)
    swapped[rows, j], swapped[rows, other] = z[rows, other], z[:, j]
    taken = expit((yield from density(swapped)) - before)
    flux = taken * np.tanh((z[:, j] - z[rows, other]) / 2)
    shift = flux.mean() / (chances.max() + taken.mean())  # by the time it has levelled out
    enough = MISSED * max(1, math.sqrt(0.25 / chances.max()))  # many partners mix more slowly
    return shift > enough and flux.mean() > 2.5 * flux.std() / math.sqrt(len(z))


def _chains(
    density: Density,
    z: np.ndarray,
    rounds: int,
    members: np.ndarray,
    affinity: np.ndarray,
    log_threshold: float,
    rng: np.random.Generator,
) -> Work[list[np.ndarray]]:
    """Metropolis moves from each row of `z`: two covariates swap their θ, or divide their sum anew.

    The first of a pair is mostly in use, and the second correlates with it. Returns the members'
    log θ after each round.
    """
    rows, partner = np.arange(len(z))[:, None], affinity / affinity.sum(1, keepdims=True)

    def first(z: np.ndarray) -> np.ndarray:
        weights = expit(z[:, members] - log_threshold)
        return weights / weights.sum(1, keepdims=True)

    def log_chance(z: np.ndarray, pair: np.ndarray) -> np.ndarray:
        return np.log((first(z)[rows, pair] * partner[pair, pair[:, ::-1]]).sum(1))

    current, states = (yield from density(z)), []
    for _ in range(rounds):
        one = _pick(first(z), rng)
        pair = np.c_[one, _pick(partner[one], rng)]
        old = z[rows, members[pair]]
        logit, fresh = old[:, 0] - old[:, 1], rng.logistic(0, LOGIT_SCALE, len(z))
        new = np.where(rng.random(len(z)) < 0.5, -logit, fresh)
        moved = z.copy()
        moved[rows, members[pair]] = np.logaddexp(*old.T)[:, None] + log_expit(np.c_[new, -new])
        proposed = yield from density(moved)
        ratio = proposed - current + log_chance(moved, pair) - log_chance(z, pair)
        ratio += _log_logistic(logit) - _log_logistic(new)
        taken = np.log(rng.random(len(z))) < ratio
        z, current = np.where(taken[:, None], moved, z), np.where(taken, proposed, current)
        states.append(z[:, members])
    return states


def _pick(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sample a column index for each row, in proportion to `chances`."""
    return (chances / rng.exponential(size=chances.shape)).argmax(1)


def _log_logistic(logit: np.ndarray) -> np.ndarray:
    return log_expit(logit / LOGIT_SCALE) + log_expit(-logit / LOGIT_SCALE)
