"""What every inference method reports, while it runs and when it ends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from flowgp.inference.shares import Shares


class Progress(NamedTuple):
    step: int
    total: int
    """The number of steps now expected. It grows while a fit has not converged."""
    curve: Sequence[float] = ()
    """The ELBO of every step so far, NaN where a step was skipped."""
    draws: Callable[[int], Tensor] | None = None
    """Gives draws from the approximation as it stands."""
    checkpoint: Callable[[], bytes] | None = None
    """Gives the state from which the fit can go on to the very same numbers."""
    share_done: Callable[[], float] | None = None
    """Gives the share of the expected work that is done, if steps differ in their cost."""


ProgressCallback = Callable[[Progress], bool]
"""Called every few steps. True stops the fit, which still returns its best answer so far."""


@dataclass(frozen=True)
class Inference:
    z: Tensor
    """Posterior draws, or the one point that maximum likelihood finds."""
    steps: int
    converged: bool
    stopped: bool
    gain: float
    """The mean gain in log likelihood over mere noise."""
    curve: list[float] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)
    """The method's own diagnostics."""
    ended_by_callback: bool = False
    """Such a fit is finished, whereas one that was `stopped` can be resumed."""
    shares: Shares | None = None
