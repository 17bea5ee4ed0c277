"""The triple gamma prior of Cadonna, Frühwirth-Schnatter and Knaus (2020), on θ ≥ 0.

    θ_j | τ, λ_j ~ Gamma(1/2, rate 1/(2τλ_j)),   λ_j ~ F(2a, 2c),   τ ~ F(2c, 2a)

A small `a` sharpens the pole at zero, and a small `c` thickens the tail.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from flowgp.priors.tricomi import LogU


class TripleGamma(nn.Module):
    """`prior=triple_gamma`: the triple gamma shrinkage prior (Cadonna et al. 2020).

    Each inverse squared lengthscale θ_j is Gamma(1/2, rate 1/(2τλ_j)), with a local scale
    λ_j ~ F(2a, 2c) and a global scale τ ~ F(2c, 2a). λ_j is integrated out. The defaults are those
    of Knaus (2025): a sharp pole at zero and a very heavy tail.

    Args:
        a: The shape at zero, above 0 and at most 1000. A smaller one sharpens the pole, and so
            shrinks irrelevant covariates harder.
        c: The shape of the tail, above 0 and at most 1000. A smaller one thickens the tail, and so
            shrinks relevant covariates less.
        tau: A fixed value of the global scale τ, above 0. None infers τ.
    """

    constants: Tensor

    def __init__(self, a: float = 0.1, c: float = 0.1, tau: float | None = None) -> None:
        super().__init__()
        for name, value in {"a": a, "c": c, "tau": tau}.items():
            if value is not None and not 0 < value < math.inf:
                raise ValueError(f"{name} must be a number above 0")
        if max(a, c) > 1000:
            raise ValueError("a and c must be at most 1000")
        self.tau, self.hyperparameters = tau, ("tau",) if tau is None else ()
        self.log_u = LogU(c + 0.5, 1.5 - a)
        log_beta = math.lgamma(a) + math.lgamma(c) - math.lgamma(a + c)
        constant = math.lgamma(c + 0.5) - log_beta - 0.5 * math.log(math.pi)
        constants = [a, c, math.log(c / a), log_beta, math.log(2 * c / a), constant]
        # In a buffer, so that `vmap` can give each fit of a batch its own a and c.
        self.register_buffer("constants", self.log_u.tails.new_tensor(constants), persistent=False)

    @property
    def a(self) -> float:
        return float(self.constants[0])

    @property
    def c(self) -> float:
        return float(self.constants[1])

    def log_density(self, log_theta: Tensor, log_tau: Tensor | None = None) -> Tensor:
        """log p(θ_j | τ) = log [Γ(c + ½) U(c + ½, 3/2 − a, θ_j/2κ) / B(a, c) √(2πκθ_j)].

        κ is τc/a, U is Tricomi's function and B the beta function. `log_theta` and the result are
        (draws, d), and `log_tau` is (draws, 1).
        """
        *_, log_two_odds, constant = self.constants.unbind()
        log_two_kappa = self._log_tau(log_tau) + log_two_odds
        return self.log_u(log_theta - log_two_kappa) - 0.5 * (log_theta + log_two_kappa) + constant

    def log_hyperprior(self, log_tau: Tensor) -> Tensor:
        """The log density of τ ~ F(2c, 2a)."""
        a, c, log_odds, log_beta, *_ = self.constants.unbind()
        log_ratio = log_tau + log_odds
        return c * log_ratio - (a + c) * softplus(log_ratio, threshold=40) - log_tau - log_beta

    def shrinkage(self, log_theta: Tensor, log_tau: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """E[ρ_j] and Pr(ρ_j < ½) given θ_j and τ, for the shrinkage factor ρ_j = 1/(1 + τλ_j).

        Simpson's rule over log τλ, on either side of zero.
        """
        a, c, log_odds, log_beta, *_ = self.constants.unbind()
        log_kappa = self._log_tau(log_tau) + log_odds
        t = torch.linspace(0, 1, 201, dtype=log_theta.dtype, device=log_theta.device)
        simpson = torch.where(torch.arange(201, device=t.device) % 2 == 1, 4 / 600, 2 / 600)
        simpson[0] = simpson[-1] = 1 / 600
        low = (log_theta - 5).clamp(min=-20)
        high = torch.maximum(log_theta, log_kappa).clamp(min=0) + 3 + 20 / (c + 0.5)
        offset = self.log_density(log_theta, log_tau) + log_beta
        offset += 0.5 * (log_theta + math.log(2 * math.pi))

        kept = []
        for start, end in [(low.clamp(max=0), torch.zeros_like(low)), (low.clamp(min=0), high)]:
            width = (end - start)[..., None]
            s = start[..., None] + width * t
            ratio = s - log_kappa[..., None]
            log_weight = a * ratio - (a + c) * softplus(ratio) - 0.5 * s
            log_weight -= 0.5 * (log_theta[..., None] - s).exp() + offset[..., None]
            weight = log_weight.exp() * width * simpson
            kept.append((weight * s.sigmoid()).sum(-1))
        return (1 - kept[0] - kept[1]).clamp(0, 1), weight.sum(-1).clamp(max=1)

    def _log_tau(self, log_tau: Tensor | None) -> Tensor | float:
        if self.tau is not None:
            return math.log(self.tau)
        assert log_tau is not None, "a hierarchical prior needs log τ"
        return log_tau


class Horseshoe(TripleGamma):
    """`prior=horseshoe`: the horseshoe prior, which is the triple gamma with a = c = ½.

    Args:
        a: The shape at zero, above 0 and at most 1000. A smaller one sharpens the pole.
        c: The shape of the tail, above 0 and at most 1000. A smaller one thickens the tail.
        tau: A fixed value of the global scale τ, above 0. None infers τ.
    """

    def __init__(self, a: float = 0.5, c: float = 0.5, tau: float | None = None) -> None:
        super().__init__(a, c, tau)


class Balanced(TripleGamma):
    """`prior=balanced`, the default: a triple gamma with a sharp pole at zero and a light tail.

    It suits both data in which few covariates matter and data in which many do.

    Args:
        a: The shape at zero, above 0 and at most 1000. A smaller one sharpens the pole.
        c: The shape of the tail, above 0 and at most 1000. A smaller one thickens the tail.
        tau: A fixed value of the global scale τ, above 0. None infers τ.
    """

    def __init__(self, a: float = 0.25, c: float = 2.0, tau: float | None = None) -> None:
        super().__init__(a, c, tau)
