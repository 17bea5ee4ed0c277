"""The `Solver` protocol: the linear algebra that a `Process` needs of its covariance matrix.

That matrix is A = v·C + diag(noise), plus σ_b²·ZZᵀ if the rows have units. C is the sum of terms in
`covariance`, and `flowgp.gp` defines the symbols.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from flowgp.gp.covariance import Covariance
from flowgp.gp.units import Units

CACHE_ENTRIES = 2**20
"""The default `Solver.budget`, which suits a CPU's cache."""


class Inputs(NamedTuple):
    """A solver's differentiable inputs, one row per draw. Gradients have the same form."""

    theta: Tensor
    """The weight of each column in its term, as (draws, columns)."""
    amplitude: Tensor
    """v, as (draws,)."""
    noise: Tensor
    """The noise variance: (draws,), or (draws, N) if each row has its own."""
    residual: Tensor
    """The target less its mean: (draws, N), or (draws, outputs, N)."""
    unit_noise: Tensor
    """σ_b², as (draws,). A solver without units ignores it."""

    @property
    def row_noise(self) -> Tensor:
        """`noise` in a shape that broadcasts to (draws, N)."""
        return self.noise if self.noise.ndim == 2 else self.noise[:, None]

    @property
    def targets(self) -> Tensor:
        """`residual` as (draws, outputs, N)."""
        return self.residual if self.residual.ndim == 3 else self.residual[:, None]

    def squeezed(self, per_output: Tensor) -> Tensor:
        """Drop the axis of outputs from `per_output`, if `residual` has no such axis."""
        return per_output if self.residual.ndim == 3 else per_output[:, 0]

    def to(self, dtype: torch.dtype) -> "Inputs":
        return Inputs(*(value.to(dtype) for value in self))

    def for_rows(self, rows: Tensor) -> "Inputs":
        """The inputs for a subset of the training rows."""
        noise = self.noise[:, rows] if self.noise.ndim == 2 else self.noise
        return self._replace(noise=noise, residual=self.residual[..., rows])


class Terms(NamedTuple):
    """The two terms through which the marginal likelihood depends on A, for each draw."""

    log_det: Tensor
    """log det A, with any penalty for approximating A. NaN if the factorisation failed."""
    quadratic: Tensor
    """residualᵀ A⁻¹ residual, as (draws, outputs, outputs)."""

    @property
    def failed(self) -> Tensor:
        """A mask of the draws whose terms are not finite."""
        return ~(self.log_det + self.quadratic.sum((1, 2))).isfinite()


Weigh = Callable[[Tensor], Tensor]
"""Maps `Terms.quadratic` to w = −2·∂(log likelihood)/∂quadratic, which is 1 for a Gaussian."""


class Conditioned(Protocol):
    """The process conditioned on the training rows: a factorisation of A, ready to predict."""

    terms: Terms

    def at(self, x: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        """The latent function's posterior mean and variance at the rows of `x`, without noise.

        Both are (draws, rows). The mean has an axis of outputs if the residual has one. With
        `joint`, the variance is a covariance, as (draws, rows, rows).
        """


class LatentMarginals(Protocol):
    """The posterior q(f) of the function plus the units' effects, at each training row."""

    mean: Tensor
    """(draws, N), as is `variance`."""
    variance: Tensor
    kl: Tensor
    """KL(q(f) ‖ p(f)), for each draw."""

    def gradient(self, d_mean: Tensor, d_variance: Tensor) -> Inputs:
        """The gradient of E − kl, for any E(mean, variance) with these partial derivatives.

        The noise, which holds the sites' variances, counts as fixed.
        """


class Solver(Protocol):
    """Computes with A, exactly (`exact.Exact`) or approximately (`inducing.Inducing`).

    A new solver is a class with every member below, and needs no base class. `_assemble` in
    `model/assembly.py` chooses and builds it. `differentiate` serves training, `condition` the
    final ELBO and prediction, `marginals` the likelihoods that are not Gaussian, and `left_out` the
    search for outliers. The pilot builds solvers of its own, and training on a subset of the rows
    uses `Exact` except as `for_rows` says.

    `x` is always the terms' columns at the training rows, as (N, columns). Autograd does not
    see a solver's work, so the solver returns gradients itself. `for_rows`, `marginals` and
    `differentiate` may read no value back from the device. A draw that cannot be factorised
    must give NaN terms and not raise: `Process` may retry it with jitter. State that a saved model
    needs, such as inducing rows, goes in the buffers of an `nn.Module`.
    """

    covariance: Covariance
    budget: int
    """How many matrix entries to work on at once. `Process` halves it when memory runs out."""
    is_exact: bool
    """If False, the terms give a lower bound on the marginal likelihood."""
    units: Units | None
    """The units whose rows share the noise σ_b², or None."""

    @property
    def inducing_points(self) -> int | None:
        """Their number, from which `size.Size` estimates the cost.

        With None, training is planned as for `Exact`, and may pass inputs in float32.
        """

    def entries(self, rows: int) -> int:
        """The size of one draw's largest matrix for `rows` rows. It sets the draws per chunk."""

    def adapt(self, x: Tensor, theta: Tensor) -> None:
        """Tune the approximation to `theta`, as (columns,). `Elbo` calls this periodically."""

    def for_rows(self, x: Tensor, rows: Tensor) -> "Solver":
        """A solver of the same kind for a subset. Its methods will be given `x[rows]`.

        Training asks for one only after annealing, and only if there are `inducing_points`.
        """

    def condition(self, x: Tensor, inputs: Inputs) -> Conditioned:
        """Factorise A, for the terms and for prediction. No gradient is needed."""

    def left_out(self, x: Tensor, inputs: Inputs) -> Tensor:
        """The leave-one-out residuals, in standard deviations, as (draws, outputs, N)."""

    def marginals(self, x: Tensor, inputs: Inputs) -> LatentMarginals:
        """q(f) at the training rows, for one output and a noise per row. See `sites`."""

    def differentiate(self, x: Tensor, inputs: Inputs, weigh: Weigh) -> tuple[Terms, Inputs]:
        """The terms, and the gradient of −(log_det + tr(w·quadratic))/2 with respect to `inputs`.

        w = `weigh(quadratic)` is held fixed. The work is done in the precision of `inputs`.
        """
