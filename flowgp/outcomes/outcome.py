"""The seam between the latent function and the target that is observed."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from torch import Tensor

from flowgp.config.fit import Model
from flowgp.data.warp import Warp
from flowgp.gp.process import Parameters, Process

Metrics = dict[str, Callable[[dict[str, np.ndarray]], float]]


class Distribution(Protocol):
    """The posterior predictive distribution of some rows, in the target's units."""

    def mean(self) -> np.ndarray: ...

    def std(self) -> np.ndarray: ...

    def log_density(self, y: np.ndarray) -> np.ndarray: ...

    def cdf(self, y: np.ndarray) -> np.ndarray: ...

    def quantile(self, level: float) -> np.ndarray: ...


class Outcome(Protocol):
    """One fit's target: how it is encoded, how it arises from the function, and how it scores."""

    metrics: ClassVar[Metrics]
    """By name, the scores of held-out rows, from the columns of `per_row`."""
    warp: Warp | None
    scale: float
    """What one unit of the encoded target is worth, after any warp."""
    parameters: tuple[str, ...]
    """Its own positive parameters, whose logarithms join the flow's dimensions."""

    @staticmethod
    def checked(y: np.ndarray) -> np.ndarray:
        """The target as numbers, or an error that says why it cannot be fitted."""

    @staticmethod
    def warps(y: np.ndarray, model: Model) -> list[Warp | None]:
        """The transforms to choose from. The first stays, unless the data ask for another."""

    @classmethod
    def fit(cls, y: np.ndarray, model: Model, warp: Warp | None, has_units: bool) -> Self: ...

    @classmethod
    def from_dict(cls, state: dict[str, Any], model: Model, has_units: bool) -> Self: ...

    def to_dict(self) -> dict[str, Any]: ...

    def encode(self, y: np.ndarray) -> np.ndarray:
        """The target as the process sees it."""

    def decode(self, latent: np.ndarray) -> np.ndarray:
        """Values of the process in the target's units."""

    def log_jacobian(self, y: np.ndarray) -> float:
        """What takes a log density of the encoded rows to the target's units."""

    def start(self, log_variance: float) -> dict[str, float]:
        """The logs of `parameters` at which inference starts, given the encoded target's spread."""

    def values(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        """From draws of `parameters` to the values that the user and the process know."""

    def log_prior(self, logs: dict[str, Tensor]) -> Tensor:
        """The prior density of the logs of `parameters`."""

    def log_likelihood(self, process: Process, parameters: Parameters) -> Tensor:
        """Of the encoded target, for each draw."""

    def baseline(self, process: Process, parameters: Parameters) -> Tensor:
        """The best log likelihood that the mean can reach without the function."""

    def predictive(
        self, means: np.ndarray, variances: np.ndarray, dof: np.ndarray | None
    ) -> Distribution:
        """From the process's predictions, which are (draws, rows)."""

    def per_row(self, predicted: Distribution, y: np.ndarray) -> dict[str, np.ndarray]:
        """The columns of `predictions.csv`."""
