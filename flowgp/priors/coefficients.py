"""The coefficients of a linear mean, under the triple gamma's signed form."""

import math

from torch import Tensor, nn

from flowgp.priors.triple_gamma import Balanced, TripleGamma


class Coefficients(nn.Module):
    """β = sign(u)·|u|^power / √count, where p(β) is the triple gamma's density at β², times |β|.

    That density has a pole |β|^(2a−1) at zero, which this power turns into a finite density of u.
    a and c are those of θ's prior if it is a triple gamma, and else the default prior's.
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
        """The density of u and of the log of the coefficients' own global scale."""
        log_u = u.abs().log()
        log_beta = math.log(self.unit) + self.power * log_u
        jacobian = math.log(self.power) + log_beta - log_u
        signed = self.prior.log_density(2 * log_beta, log_tau[:, None]) + log_beta
        return (signed + jacobian).sum(1) + self.prior.log_hyperprior(log_tau) + log_tau
