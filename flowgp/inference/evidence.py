"""The log evidence, log p(y), and with it the KL divergence from the flow to the posterior."""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from flowgp.inference.diagnostics import pareto_k


def from_weights(log_weights: np.ndarray) -> dict[str, Any]:
    """The ELBO, and the evidence by importance sampling from the same draws."""
    count, elbo = len(log_weights), float(log_weights.mean())
    log_evidence = float(logsumexp(log_weights) - math.log(count))
    relative, centred = count * softmax(log_weights) - 1, log_weights - elbo
    return {
        "elbo": elbo,
        "elbo_se": float(centred.std(ddof=1) / math.sqrt(count)),
        "log_evidence": log_evidence,
        "log_evidence_se": float(relative.std(ddof=1) / math.sqrt(count)),
        "kl": log_evidence - elbo,
        "kl_se": float((relative - centred).std(ddof=1) / math.sqrt(count)),
        "evidence_is_lower_bound": (pareto_k(log_weights) or 0) > 0.7,
    }
