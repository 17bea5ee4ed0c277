"""What every inference method reports, while it runs and when it ends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from flowgp.inference.shares import Shares


class Progress(NamedTuple):
    """A snapshot of a running fit, which a `ProgressCallback` receives."""

    step: int
    total: int
    """The number of steps now expected. It grows while a fit has not converged."""
    curve: Sequence[float] = ()
    """The ELBO of every step so far, NaN where a step was skipped."""
    draws: Callable[[int], Tensor] | None = None
    """Returns that many draws from the current approximation."""
    checkpoint: Callable[[], bytes] | None = None
    """Returns a checkpoint, from which a resumed fit reaches exactly the same result."""
    share_done: Callable[[], float] | None = None
    """Returns the share of the expected work that is done, if steps differ in their cost."""
    seconds: float = 0.0
    """The fit's own share of the time so far."""
    settled: int = 0
    """The step from which all of the family has been training for a while."""


ProgressCallback = Callable[[Progress], bool]
"""Called every few steps. True stops the fit, which still returns its best answer so far."""


@dataclass(frozen=True)
class Inference:
    """The result of an inference method, on the encoded scale."""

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
    """The correction that `swaps` made to `z`, which fresh draws need too."""
