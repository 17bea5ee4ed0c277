"""The seam between a process and the linear algebra of its covariance.

That is A = v·g(r²) + σ²I, and with units σ_b²·ZZᵀ more.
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
    residual: Tensor
    """(draws, N): the target less its mean."""
    unit_noise: Tensor
    """σ_b². A solver without units takes no notice of it."""


class Terms(NamedTuple):
    """The two numbers per draw that the density of the residual depends on."""

    log_det: Tensor
    """log det A, with any penalty for approximating A. NaN if the factorisation failed."""
    quadratic: Tensor
    """residualᵀ A⁻¹ residual"""


Weigh = Callable[[Tensor], Tensor]
"""From `Terms.quadratic` to its weight w in the gradient; 1 for a Gaussian process."""


class Conditioned(Protocol):
    """A solver's state after it has seen the training rows."""

    terms: Terms

    def at(self, x: Tensor, joint: bool = False) -> tuple[Tensor, Tensor]:
        """The latent function's mean at `x`, and its variance, or its covariance if `joint`."""


class Solver(Protocol):
    budget: int
    """How many matrix entries to work on at once."""
    is_exact: bool
    """If not, its terms give a lower bound on the likelihood."""
    units: Units | None

    def entries(self, rows: int) -> int:
        """The size of the largest matrix that one draw needs, for `rows` rows."""

    def cost(self, rows: int, columns: int) -> float:
        """Roughly the floating-point operations of `differentiate` for one draw."""

    def adapt(self, x: Tensor, theta: Tensor) -> None:
        """Prepare for draws near this one θ."""

    def subsample(self, step: int | None) -> None:
        """During the warm-up, let `differentiate` use a subset of the rows that `step` picks."""

    def condition(self, x: Tensor, inputs: Inputs) -> Conditioned: ...

    def differentiate(self, x: Tensor, inputs: Inputs, weigh: Weigh) -> tuple[Terms, Inputs]:
        """The terms, and the gradient of −(log_det + w·quadratic)/2 with w held fixed.

        The work is done in the precision of `inputs`.
        """
