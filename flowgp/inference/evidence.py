"""The log evidence, log p(y), and with it the KL divergence from the flow to the posterior.

The importance weights p(y, z)/q(z) have the mean p(y). The log of their average is too low whenever
the rare large ones have not been drawn, and its standard error does not show that. So none is
reported, and it only helps to judge the draws.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from flowgp.inference.diagnostics import pareto_k

FIGURES = "elbo", "elbo_se", "log_evidence", "kl", "evidence_is_lower_bound"
HEAVIEST_TAIL = 0.5
"""The Pareto k above which weights have no variance, and their estimate counts as a lower bound."""
NEGLIGIBLE = 0.01
"""While no draw has this share of the weight, the tail holds too little for its shape to matter."""
FEWEST_EFFECTIVE = 0.1
"""The share of effective draws below which an estimate counts as a lower bound."""
LARGEST_ERROR = 0.2
"""The standard error above which the draws are too few to judge their tail or that share."""
WIDEST_ANNEALED = 1.0
"""The standard deviation of annealed log weights above which an estimate is a lower bound."""


class Evidence(NamedTuple):
    """The ELBO with its standard error, and the log evidence. Their difference is the KL."""

    elbo: float
    elbo_se: float
    log_evidence: float
    roughness: float
    """The standard error that the log evidence would have if its draws had missed nothing."""
    evidence_is_lower_bound: bool

    def figures(self) -> dict[str, float | bool]:
        return {name: getattr(self, name) for name in FIGURES}

    @property
    def kl(self) -> float:
        return self.log_evidence - self.elbo

    @classmethod
    def sampled(cls, log_weights: np.ndarray) -> Self:
        """Estimate by importance sampling, from log p(y, z) − log q(z) at draws of q."""
        elbo, (log_evidence, relative) = float(log_weights.mean()), _average(log_weights)
        has_tail = relative.max() > NEGLIGIBLE * len(relative)
        heavy = has_tail and (pareto_k(log_weights) or 0) > HEAVIEST_TAIL
        few = 1 / np.square(relative).mean() < FEWEST_EFFECTIVE or _error(relative) > LARGEST_ERROR
        return cls(elbo, _error(log_weights), log_evidence, _error(relative), bool(heavy or few))

    def bounded_if(self, mass_is_missing: bool) -> Self:
        """Flag the estimate as a lower bound if the draws may miss some posterior mass."""
        return self._replace(
            evidence_is_lower_bound=self.evidence_is_lower_bound or mass_is_missing
        )

    def annealed(self, log_weights: np.ndarray) -> Self:
        """Keep the ELBO, and update the evidence from the log weights of annealed chains.

        Estimates err on the low side, so a lower one replaces this one only if it is more precise.
        Otherwise it can still clear the lower-bound flag.
        """
        log_evidence, relative = _average(log_weights)
        rougher = _error(relative) > self.roughness
        wide = bool(log_weights.std(ddof=1) > WIDEST_ANNEALED)
        if log_evidence < self.elbo:
            return self
        if rougher and log_evidence < self.log_evidence:
            return self._replace(evidence_is_lower_bound=self.evidence_is_lower_bound and wide)
        return self._replace(
            log_evidence=log_evidence, roughness=_error(relative), evidence_is_lower_bound=wide
        )


def _average(log_weights: np.ndarray) -> tuple[float, np.ndarray]:
    """The log of the weights' mean, and each weight as a multiple of that mean."""
    count = len(log_weights)
    return float(logsumexp(log_weights) - math.log(count)), count * softmax(log_weights)


def _error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / math.sqrt(len(values)))
