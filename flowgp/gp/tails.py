"""The distribution of the residual given its covariance A: Gaussian, or Student-t.

Either depends on A through `Terms` alone. `dof` holds each draw's ν > 2, or is None for a Gaussian.
The Student-t process is that of Shah, Wilson and Ghahramani (2014), whose covariance is A itself.
"""

import math

import torch
from torch import Tensor

from flowgp.gp.solver import Terms


def log_density(terms: Terms, n: int, dof: Tensor | None) -> Tensor:
    """The log density of a residual of `n` rows, for each draw."""
    log_det, quadratic = terms.log_det, terms.quadratic.view(-1)
    if dof is None:
        return -0.5 * (log_det + quadratic + n * math.log(2 * math.pi))
    constant = ((dof + n) / 2).lgamma() - (dof / 2).lgamma() - n / 2 * (math.pi * (dof - 2)).log()
    return constant - 0.5 * (log_det + (dof + n) * torch.log1p(quadratic / (dof - 2)))


def weight(quadratic: Tensor, n: int, dof: Tensor | None) -> Tensor:
    """The weight w of `solver.Weigh`: −2 times the log density's derivative in `quadratic`."""
    if dof is None:
        return torch.ones_like(quadratic)
    return (dof[:, None, None] + n) / (dof[:, None, None] - 2 + quadratic)


def widening(quadratic: Tensor, n: int, dof: Tensor) -> Tensor:
    """The Student-t process's predictive covariance over a Gaussian's. Its ν becomes ν + n."""
    return (dof[:, None, None] - 2 + quadratic) / (dof[:, None, None] - 2 + n)
