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

from flowgp.gp.process import Parameters, Predictive, Process
from flowgp.gp.solver import Inputs, Terms

DOF = 4.0
"""ν, unless it is inferred. The prior then weighs as much as two rows."""


class SeveralOutputs(Process):
    """A `Process` whose `y` is (N, outputs), with standardised columns.

    R is their sample correlation, so v and σ² mean what they do for one output.
    """

    baseline: Tensor
    """The highest log likelihood that noise alone reaches."""
    correlation: Tensor

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.register_buffer("correlation", self.y.T @ self.y / len(self.y), persistent=False)
        self.register_buffer("baseline", self._null_log_likelihood(), persistent=False)

    def residual(self, parameters: Parameters) -> Tensor:
        return self.y.T

    def between(self, parameters: Parameters) -> Tensor:
        """The posterior mean of Ω, for each draw."""
        terms = [self._condition(self._inputs(part)).terms for part in self._chunks(parameters)]
        return self._between(torch.cat([each.quadratic for each in terms]), parameters.dof)[1]

    def _null_log_likelihood(self) -> Tensor:
        """`baseline`, by a grid search over σ². Units add their gain on each whitened output."""
        n, logs = len(self.y), torch.arange(-3, 3, 0.02, dtype=self.y.dtype, device=self.y.device)
        quadratic = self.y.T @ self.y / logs.exp()[:, None, None]
        best = self._log_density(Terms(n * logs, quadratic), None).max()
        if not self.units:
            return best
        root = torch.linalg.cholesky_ex(self.correlation).L
        white = torch.linalg.solve_triangular(root, self.y.T, upper=False)
        independent = -n / 2 * (1 + math.log(2 * math.pi))
        return best + (self.units.best_log_likelihood(white) - independent).sum()

    def _prior(self, like: Tensor, dof: Tensor | None) -> tuple[Tensor, Tensor]:
        """ν and Ψ, for each draw."""
        dof = self.y.new_full([len(like)], DOF) if dof is None else dof
        return dof, (dof[:, None, None] - 2) * self.correlation

    def _log_density(self, terms: Terms, dof: Tensor | None) -> Tensor:
        (n, m), (dof, psi) = self.y.shape, self._prior(terms.log_det, dof)
        halves = (dof[:, None] + torch.arange(m, device=dof.device)) / 2
        constant = ((halves + n / 2).lgamma() - halves.lgamma() - n / 2 * math.log(math.pi)).sum(1)
        before, after = psi.logdet(), (psi + terms.quadratic).logdet()
        return constant - 0.5 * (m * terms.log_det + n * after + (dof + m - 1) * (after - before))

    def _weight(self, quadratic: Tensor, dof: Tensor | None) -> Tensor:
        """The weight w of `solver.Weigh`, over m, since a solver counts log det A only once."""
        (n, m), (dof, psi) = self.y.shape, self._prior(quadratic, dof)
        return (dof[:, None, None] + m - 1 + n) / m * torch.linalg.inv_ex(psi + quadratic).inverse

    def _differentiate(self, inputs: Inputs, dof: Tensor | None) -> list[Tensor]:
        log_det, quadratic, *shares = super()._differentiate(inputs, dof)
        return [log_det, quadratic, *(self.y.shape[1] * share for share in shares)]

    def _widened(self, found: Predictive, quadratic: Tensor) -> Predictive:
        return Predictive(found.mean, found.variance, *self._between(quadratic, found.dof))

    def _between(self, quadratic: Tensor, dof: Tensor | None) -> tuple[Tensor, Tensor]:
        """The posterior's ν, and its mean of Ω."""
        dof, psi = self._prior(quadratic, dof)
        return dof + len(self.y), (psi + quadratic) / (dof[:, None, None] + len(self.y) - 2)
