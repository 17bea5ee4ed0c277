"""The sparse axis-aligned subspace prior of Eriksson and Jankowiak (2021), as a flowgp plugin."""

import math

from torch import Tensor
from torch.nn.functional import softplus


class Saas:
    """`prior=saas`: θ_j | τ ~ half-Cauchy(τ), with the global scale τ ~ half-Cauchy(alpha).

    Args:
        alpha: The scale of τ's prior, above 0. A smaller one is sparser.
    """

    hyperparameters = ("tau",)

    def __init__(self, alpha: float = 0.1) -> None:
        if not 0 < alpha < math.inf:
            raise ValueError("alpha must be a number above 0")
        self.log_alpha = math.log(alpha)

    def log_density(self, log_theta: Tensor, log_tau: Tensor) -> Tensor:
        return _half_cauchy(log_theta, log_tau)

    def log_hyperprior(self, log_tau: Tensor) -> Tensor:
        return _half_cauchy(log_tau, self.log_alpha)


def _half_cauchy(log_x: Tensor, log_scale: Tensor | float) -> Tensor:
    """log [2 / (π scale (1 + x²/scale²))], which is finite however far out x lies."""
    return math.log(2 / math.pi) - log_scale - softplus(2 * (log_x - log_scale), threshold=40)
