"""The seam between a process and the linear algebra of its covariance.

That is A = v·g(r²) + diag(noise), and with units σ_b²·ZZᵀ more.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from flowgp.gp.units import Units

CACHE_ENTRIES = 2**20
"""The budget that suits a CPU's cache."""


class Inputs(NamedTuple):
    """What a solver is given, one row per draw. The gradient comes back in the same form."""

    theta: Tensor
    """(draws, features)"""
    amplitude: Tensor
    noise: Tensor
    """(draws,), or (draws, N) if each row has its own."""
    residual: Tensor
    """The target less its mean: (draws, N), or (draws, outputs, N)."""
    unit_noise: Tensor
    """σ_b². A solver without units takes no notice of it."""

    @property
    def row_noise(self) -> Tensor:
        """`noise` in a shape that broadcasts to (draws, N)."""
        return self.noise if self.noise.ndim == 2 else self.noise[:, None]

    @property
    def targets(self) -> Tensor:
        """`residual` as (draws, outputs, N)."""
        return self.residual if self.residual.ndim == 3 else self.residual[:, None]

    def squeezed(self, per_output: Tensor) -> Tensor:
        """Without the axis of outputs, if `residual` has none."""
        return per_output if self.residual.ndim == 3 else per_output[:, 0]

    def part(self, rows: Tensor) -> "Inputs":
        noise = self.noise[:, rows] if self.noise.ndim == 2 else self.noise
        return self._replace(noise=noise, residual=self.residual[..., rows])


class Terms(NamedTuple):
    """What the density of the residual depends on, for each draw."""

    log_det: Tensor
    """log det A, with any penalty for approximating A. NaN if the factorisation failed."""
    quadratic: Tensor
    """residualᵀ A⁻¹ residual, as (draws, outputs, outputs)."""

    @property
    def failed(self) -> Tensor:
        return ~(self.log_det + self.quadratic.sum((1, 2))).isfinite()


Weigh = Callable[[Tensor], Tensor]
"""From `Terms.quadratic` to its weight w in the gradient, of the same shape. A Gaussian's is 1."""


class Conditioned(Protocol):
    """A solver's state after it has seen the training rows."""

    terms: Terms

    def at(self, x: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        """The latent function's mean at `x`, and its variance, or its covariance if `joint`."""


class Marginals(Protocol):
    """The posterior q(f) of the function and the units' effects at the training rows."""

    mean: Tensor
    variance: Tensor
    kl: Tensor
    """KL(q(f) ‖ p(f)), for each draw."""

    def gradient(self, d_mean: Tensor, d_variance: Tensor) -> Inputs:
        """Of E − kl, given the slopes of any E(mean, variance). The noise counts as fixed."""


class Solver(Protocol):
    budget: int
    """How many matrix entries to work on at once."""
    is_exact: bool
    """If not, its terms give a lower bound on the likelihood."""
    units: Units | None

    @property
    def inducing_points(self) -> int | None: ...

    def entries(self, rows: int) -> int:
        """The size of the largest matrix that one draw needs, for `rows` rows."""

    def adapt(self, x: Tensor, theta: Tensor) -> None:
        """Prepare for draws near this one θ."""

    def part(self, x: Tensor, rows: Tensor) -> "Solver":
        """The same kind of solver for these rows of `x`."""

    def condition(self, x: Tensor, inputs: Inputs) -> Conditioned: ...

    def left_out(self, x: Tensor, inputs: Inputs) -> Tensor:
        """Each row's error given the others, in standard deviations, as (draws, outputs, N)."""

    def marginals(self, x: Tensor, inputs: Inputs) -> Marginals:
        """For one output, with a noise for each row."""

    def differentiate(self, x: Tensor, inputs: Inputs, weigh: Weigh) -> tuple[Terms, Inputs]:
        """The terms, and the gradient of −(log_det + tr(w·quadratic))/2 with w held fixed.

        The work is done in the precision of `inputs`.
        """
