"""The seam between the latent function and the target that is observed.

The defaults here suit a number that the process models as it is.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
import torch
from torch import Tensor

from flowgp.config.fit import Model
from flowgp.data import targets
from flowgp.data.targets import Columns, Target
from flowgp.data.warp import Warp
from flowgp.gp.process import Parameters, Process

Rows = dict[str, np.ndarray]
"""The columns of a table, by name."""
Metrics = dict[str, Callable[[Rows], float | None]]


class Predicted(NamedTuple):
    """The process's prediction for some rows, and what else an outcome needs to make its own."""

    means: np.ndarray
    """(draws, rows), or (draws, outputs, rows)."""
    variances: np.ndarray
    dof: np.ndarray | None = None
    """Of a Student-t process, as (draws, 1)."""
    between: np.ndarray | None = None
    """See `gp.process.Predictive`."""
    values: Mapping[str, np.ndarray] = {}
    """The outcome's own, each as (draws, 1)."""
    known: np.ndarray | None = None
    """As in `Target`."""
    noise: bool = True
    """If not, the function alone is asked for."""


class Distribution(Protocol):
    """The posterior predictive distribution of some rows, in the target's units."""

    def mean(self) -> np.ndarray: ...

    def std(self) -> np.ndarray: ...

    def log_density(self, y: np.ndarray) -> np.ndarray: ...

    def cdf(self, y: np.ndarray) -> np.ndarray: ...

    def quantile(self, level: float) -> np.ndarray: ...


@dataclasses.dataclass(eq=False)
class OutcomeModel(ABC):
    """One fit's target: how it is encoded, how it arises from the function, and how it scores.

    The function's unit is `scale`, and its zero is `center`, after any warp or link.
    """

    model: Model
    has_units: bool
    warp: Warp | None = None
    center: float = 0.0
    scale: float = 1.0
    names: tuple[Any, ...] = ()
    """As in `Target`."""

    metrics: ClassVar[Metrics] = {
        "lpds": lambda rows: rows["log_density"].mean(),
        "rmse": lambda rows: math.sqrt(np.square(rows["mean"] - rows["observed"]).mean()),
        "coverage_90": lambda rows: covered(rows).mean(),
    }
    """By name, the scores of held-out rows, from the columns of `per_row`."""
    shape: ClassVar[str | None] = None
    """Which of its `values` is `Parameters.shape`."""
    is_discrete: ClassVar[bool] = False
    discounts_rows: ClassVar[bool] = False
    """If so, `fit` and the pilot are not shown the rows that may be gross errors."""
    ignores: ClassVar[tuple[str, ...]] = ()
    """The config keys that have no effect on it."""

    @staticmethod
    def warps(y: np.ndarray, model: Model, has_known: bool) -> list[Warp | None]:
        """The transforms to choose from. The first stays, unless the data ask for another."""
        return [None]

    @staticmethod
    def telling(target: Target) -> np.ndarray:
        """Which rows the pilot and `remarks` see: it takes all of them to be equally precise."""
        return np.ones(len(target.values), bool)

    @staticmethod
    def working(target: Target) -> np.ndarray:
        """What the pilot fits in the target's place: (outputs, rows), with near-Gaussian noise."""
        return np.atleast_2d(target.values.T)

    @classmethod
    @abstractmethod
    def fit(cls, target: Target, model: Model, warps: list[Warp | None], has_units: bool) -> Self:
        """`warps` has the chosen one of each output."""

    def remarks(self, target: Target, noise_share: float | None) -> list[str]:
        """Doubts about the likelihood. The pilot takes this share of `working` for noise."""
        return []

    @classmethod
    def from_dict(cls, state: dict[str, Any], model: Model, has_units: bool) -> Self:
        warp, names = state["warp"] and Warp(**state["warp"]), tuple(state.get("names", ()))
        return cls(model, has_units, **state | {"warp": warp, "names": names})

    def to_dict(self) -> dict[str, Any]:
        own = (field.name for field in dataclasses.fields(self)[2:])
        warp = self.warp and dataclasses.asdict(self.warp)
        return {name: getattr(self, name) for name in own} | {"warp": warp}

    def numbers(self, y: Columns) -> np.ndarray:
        """Held-out targets as `Target.values` has them."""
        return targets.as_held_out(y, self.names, self.model)

    def encode(self, y: np.ndarray) -> np.ndarray:
        """The target as the process sees it."""
        return ((self.warp(y) if self.warp else y) - self.center) / self.scale

    def encode_known(self, known: np.ndarray) -> np.ndarray:
        """From `Target.known` to `Process.known`."""
        return np.square(known / self.scale)

    def decode(self, latent: np.ndarray) -> np.ndarray:
        """Values of the function in the target's units."""
        warped = latent * self.scale + self.center
        return self.warp.inverse(warped) if self.warp else warped

    def log_jacobian(self, y: np.ndarray) -> float:
        """What takes a log density of the encoded rows to the target's units."""
        by_warp = float(self.warp.log_slope(y).sum()) if self.warp else 0.0
        return by_warp - len(y) * math.log(self.scale)

    def process(self, *arguments: Any) -> Process:
        """Given the arguments of `Process`."""
        return Process(*arguments)

    @property
    @abstractmethod
    def parameters(self) -> tuple[str, ...]:
        """Its own positive parameters, whose logarithms join the flow's dimensions."""

    @abstractmethod
    def start(self, log_variance: float) -> dict[str, float]:
        """The logs of `parameters` at which inference starts, given the encoded target's spread."""

    @abstractmethod
    def values(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        """From draws of `parameters` to the values that the user and the process know."""

    def unpack(self, found: dict[str, Tensor]) -> Parameters:
        """From all of the model's values by name, its own among them."""
        amplitude = found["amplitude"]
        noise = found["sigma2"] if "sigma2" in found else torch.zeros_like(amplitude)
        optional = map(found.get, ("beta", "nu", "sigma2_unit", "intercept", self.shape or ""))
        return Parameters(found["theta"], amplitude, noise, *optional)

    @abstractmethod
    def log_prior(self, logs: dict[str, Tensor]) -> Tensor:
        """The prior density of the logs of `parameters`, which must be independent."""

    @abstractmethod
    def baseline(self, process: Process, parameters: Parameters) -> Tensor:
        """The best log likelihood that the mean can reach without the function."""

    @abstractmethod
    def predictive(self, found: Predicted) -> Distribution: ...

    @abstractmethod
    def sample(self, latent: np.ndarray, found: Predicted, rng: np.random.Generator) -> np.ndarray:
        """Targets, given the process's (samples, rows) under one posterior draw."""

    def table(self, predicted: Distribution, tail: float) -> Rows:
        """The columns of `flowgp predict`, whose interval leaves out `tail` on either side."""
        lower, upper = predicted.quantile(tail), predicted.quantile(1 - tail)
        return {"mean": predicted.mean(), "std": predicted.std(), "lower": lower, "upper": upper}

    def per_row(self, predicted: Distribution, y: np.ndarray) -> Rows:
        """The columns of `predictions.csv`."""
        return {
            "observed": y,
            "mean": predicted.mean(),
            "std": predicted.std(),
            "log_density": predicted.log_density(y),
            "cdf": predicted.cdf(y),
        }

    def scores(self, rows: Rows) -> dict[str, float | None]:
        """None stands for a score that these rows cannot give."""
        return {name: metric(rows) for name, metric in self.metrics.items()}


def covered(rows: Rows) -> np.ndarray:
    """Which rows lie in their central 90% interval. Counts also have the cdf just below them."""
    return (rows["cdf"] >= 0.05) & (rows.get("cdf_below", rows["cdf"]) <= 0.95)
