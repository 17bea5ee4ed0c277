"""The prior of a linear mean's coefficients β: a triple gamma on β², with a random sign."""

import math

from torch import Tensor, nn

from flowgp.priors.triple_gamma import Balanced, TripleGamma


class Coefficients(nn.Module):
    """Maps the flow's entries u to `count` coefficients β = sign(u)·|u|^power / √count.

    p(β) is the triple gamma's density at β², times |β|. It has a pole |β|^(2a−1) at zero, which the
    power turns into a finite density of u. a and c are those of θ's prior if that is a triple
    gamma, and else the default prior's.
    """

    def __init__(self, count: int, theta_prior: object) -> None:
        super().__init__()
        shape = theta_prior if isinstance(theta_prior, TripleGamma) else Balanced()
        self.prior = TripleGamma(shape.a, shape.c)
        self.power = 1.0 if theta_prior is None else min(max(1, 0.5 / self.prior.a), 5)
        self.unit = count**-0.5

    def forward(self, u: Tensor) -> Tensor:
        return self.unit * u * u.abs() ** (self.power - 1)

    def log_prior(self, u: Tensor, log_tau: Tensor) -> Tensor:
        """log p(u, log τ) per draw, for `u` as (draws, count). τ is β's own global scale."""
        log_u = u.abs().log()
        log_beta = math.log(self.unit) + self.power * log_u
        jacobian = math.log(self.power) + log_beta - log_u
        signed = self.prior.log_density(2 * log_beta, log_tau[:, None]) + log_beta
        return (signed + jacobian).sum(1) + self.prior.log_hyperprior(log_tau) + log_tau
