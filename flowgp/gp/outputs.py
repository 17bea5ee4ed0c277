"""A multi-output process, whose m outputs share θ and one factorisation: vec(Y) ~ N(0, Ω ⊗ A).

Ω, the covariance between the outputs, has an inverse-Wishart prior with the mean R and is
integrated out. With Q = YᵀA⁻¹Y, Ψ = (ν − 2)R and k = ν + m − 1, that leaves

    log p(Y | θ) = const − (m/2)·log det A − ((k + N)/2)·log det(Ψ + Q)

Each output by itself is then a Student-t process with ν degrees of freedom.
"""

import math
from typing import Any

import torch
from torch import Tensor

from flowgp.gp import linalg
from flowgp.gp.process import Parameters, Predictive, Process
from flowgp.gp.solver import Terms

DOF = 4.0
"""ν, unless it is inferred. The prior then weighs as much as two rows."""


class SeveralOutputs(Process):
    """A `Process` whose `y` is (N, outputs), with standardised columns.

    R is their sample correlation, so v and σ² mean what they do for one output.
    """

    correlation: Tensor

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.register_buffer("correlation", self.y.T @ self.y / len(self.y), persistent=False)

    def residual(self, parameters: Parameters) -> Tensor:
        return self.y.T[None]

    def between(self, parameters: Parameters) -> Tensor:
        """The posterior mean of Ω, for each draw."""
        terms = [self._condition(self._inputs(part)).terms for part in self._chunks(parameters)]
        return self._between(torch.cat([each.quadratic for each in terms]), parameters.dof)[1]

    def _prior(self, like: Tensor, dof: Tensor | None) -> tuple[Tensor, Tensor]:
        """ν and Ψ, for each draw."""
        dof = self.y.new_full([len(like)], DOF) if dof is None else dof
        return dof, (dof[:, None, None] - 2) * self.correlation

    def _log_density(self, terms: Terms, dof: Tensor | None) -> Tensor:
        (n, m), (dof, psi) = self.y.shape, self._prior(terms.log_det, dof)
        halves = (dof[:, None] + torch.arange(m, device=dof.device)) / 2
        constant = ((halves + n / 2).lgamma() - halves.lgamma() - n / 2 * math.log(math.pi)).sum(1)
        before, after = _log_det(psi), _log_det(psi + terms.quadratic)
        return constant - 0.5 * (m * terms.log_det + n * after + (dof + m - 1) * (after - before))

    def _weight(self, quadratic: Tensor, dof: Tensor | None) -> Tensor:
        """The weight w of `solver.Weigh`, over m, since a solver counts log det A only once."""
        (n, m), (dof, psi) = self.y.shape, self._prior(quadratic, dof)
        root = linalg.inverse_factor(psi + quadratic)
        return (dof[:, None, None] + m - 1 + n) / m * root.mT @ root

    def _widened(self, found: Predictive, quadratic: Tensor) -> Predictive:
        return Predictive(found.mean, found.variance, *self._between(quadratic, found.dof))

    def _between(self, quadratic: Tensor, dof: Tensor | None) -> tuple[Tensor, Tensor]:
        """The posterior's ν, and its mean of Ω."""
        dof, psi = self._prior(quadratic, dof)
        return dof + len(self.y), (psi + quadratic) / (dof[:, None, None] + len(self.y) - 2)


def _log_det(a: Tensor) -> Tensor:
    return -2 * linalg.inverse_factor(a).diagonal(dim1=1, dim2=2).log().sum(1)
