"""`OutcomeModel`, the base class of the likelihoods, which link the latent function to the target.

Its defaults suit a real-valued target that the process models directly.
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
"""Scores by name, each a function of the columns of `OutcomeModel.per_row`."""


class Predicted(NamedTuple):
    """The process's prediction for some rows, on the encoded scale: the input of `predictive`."""

    means: np.ndarray
    """(draws, rows), or (draws, outputs, rows)."""
    variances: np.ndarray
    """(draws, rows)."""
    dof: np.ndarray | None = None
    """The degrees of freedom of a Student-t process, as (draws, 1)."""
    between: np.ndarray | None = None
    """See `gp.process.Predictive`."""
    values: Mapping[str, np.ndarray] = {}
    """The model's scalar parameters by name, each as (draws, 1). They include the outcome's own."""
    known: np.ndarray | None = None
    """Each row's exposure, or the standard deviation of its known noise."""
    noise: bool = True
    """If False, predict the latent function and not a new observation."""


class Distribution(Protocol):
    """The posterior predictive distribution of some rows, in the target's units."""

    def mean(self) -> np.ndarray: ...

    def std(self) -> np.ndarray: ...

    def log_density(self, y: np.ndarray) -> np.ndarray: ...

    def cdf(self, y: np.ndarray) -> np.ndarray: ...

    def quantile(self, level: float) -> np.ndarray: ...


@dataclasses.dataclass(eq=False)
class OutcomeModel(ABC):
    """A likelihood: how a fit's target is encoded, arises from the latent function, and is scored.

    After any warp or link, the target is `center` + `scale`·f, where f is the latent function.

    To add a likelihood, subclass one of these:

    - `latent.LinkedOutcome`, for a discrete target behind a link function, like `Bernoulli`.
      Implement `fit`, `expected`, `initial_sites`, `predictive` and `sample`, and override `decode`
      with the inverse link.
    - `latent.SiteOutcome` and `Gaussian`, for a number with other noise, like `StudentT`.
      Implement `expected` and `initial_sites`, and override `predictive` and `sample`.

    For a parameter of its own, such as a dispersion, extend `parameters`, `start`, `values` and
    `log_prior`, and name it in `shape`. Further dataclass fields are saved with the model, so they
    must suit JSON. CONTRIBUTING.md lists where to register, simulate and test the class.
    """

    model: Model
    has_units: bool
    warp: Warp | None = None
    center: float = 0.0
    scale: float = 1.0
    names: tuple[Any, ...] = ()
    """The names of the two classes, or of the outputs."""
    dof: float | None = None
    """The degrees of freedom of a new row's error, if the pilot has found heavy tails."""
    strays: float = 0.0
    """The share of the training rows that were set aside as outliers."""

    metrics: ClassVar[Metrics] = {
        "lpds": lambda rows: rows["log_density"].mean(),
        "rmse": lambda rows: math.sqrt(np.square(rows["mean"] - rows["observed"]).mean()),
        "coverage_90": lambda rows: covered(rows).mean(),
    }
    """The scores of held-out rows that a run reports."""
    shape: ClassVar[str | None] = None
    """The name of the entry of `values` that the likelihood receives as `Parameters.shape`."""
    is_discrete: ClassVar[bool] = False
    """Whether the target is classes or counts, whose values repeat by chance."""
    is_robust: ClassVar[bool] = False
    """Whether it is robust to outliers. If so, the pilot's stay in, but `fit` is not shown them."""
    has_row_noise: ClassVar[bool] = False
    """Whether its noise is the process's own, so that each row may have another variance."""
    ignores: ClassVar[tuple[str, ...]] = ()
    """The config keys that have no effect under this likelihood. Setting one gives a warning."""

    @staticmethod
    def warps(y: np.ndarray, model: Model, has_known: bool) -> list[Warp | None]:
        """The warps of `y` for the pilot to choose from, default first. None is the identity."""
        return [None]

    @staticmethod
    def pilot_rows(target: Target) -> np.ndarray:
        """A mask of the rows that are precise enough for the pilot, which weights all alike."""
        return np.ones(len(target.values), bool)

    @staticmethod
    def working_response(target: Target) -> np.ndarray:
        """The pilot's working response: the target with near-Gaussian noise, as (outputs, rows)."""
        return np.atleast_2d(target.values.T)

    @classmethod
    @abstractmethod
    def fit(cls, target: Target, model: Model, warps: list[Warp | None], has_units: bool) -> Self:
        """Build an instance, with `center` and `scale` estimated from the training target.

        `warps` has the warp that the pilot chose for each output.
        """

    def remarks(self, target: Target, noise_share: float | None) -> list[str]:
        """Warnings that the likelihood may not suit the target.

        `noise_share` is the share of the working response's variance that the pilot calls noise.
        """
        return []

    @classmethod
    def from_dict(cls, state: dict[str, Any], model: Model, has_units: bool) -> Self:
        warp, names = state["warp"] and Warp(**state["warp"]), tuple(state.get("names", ()))
        return cls(model, has_units, **state | {"warp": warp, "names": names})

    def to_dict(self) -> dict[str, Any]:
        """Serialise the fitted fields for the model file. `from_dict` reads them back."""
        own = (field.name for field in dataclasses.fields(self)[2:])
        warp = self.warp and dataclasses.asdict(self.warp)
        return {name: getattr(self, name) for name in own} | {"warp": warp}

    def numbers(self, y: Columns) -> np.ndarray:
        """Validate held-out targets, and convert them to the form of `Target.values`."""
        return targets.as_held_out(y, self.names, self.model)

    def encode(self, y: np.ndarray) -> np.ndarray:
        """The target as the process sees it: warped and standardised."""
        return ((self.warp(y) if self.warp else y) - self.center) / self.scale

    def encode_known(self, known: np.ndarray) -> np.ndarray:
        """Convert `Target.known` to `Process.known`: here, a standard deviation to a variance."""
        return np.square(known / self.scale)

    def decode(self, latent: np.ndarray) -> np.ndarray:
        """Convert values of the latent function to the target's units."""
        warped = latent * self.scale + self.center
        return self.warp.inverse(warped) if self.warp else warped

    def log_jacobian(self, y: np.ndarray) -> float:
        """The log Jacobian of `encode`, summed over rows. It puts the ELBO in the user's units."""
        by_warp = float(self.warp.log_slope(y).sum()) if self.warp else 0.0
        return by_warp - len(y) * math.log(self.scale)

    def process(self, *arguments: Any) -> Process:
        """Build the process that suits this likelihood, from the arguments of `Process`."""
        return Process(*arguments)

    @property
    @abstractmethod
    def parameters(self) -> tuple[str, ...]:
        """The names of the likelihood's positive parameters. Their logs are entries of z."""

    @abstractmethod
    def start(self, log_variance: float) -> dict[str, float]:
        """The initial log of each of `parameters`, given the encoded target's log variance."""

    @abstractmethod
    def values(self, parameters: dict[str, Tensor]) -> dict[str, Tensor]:
        """Map draws of `parameters` to the values that `unpack` and `posterior.csv` get."""

    def unpack(self, found: dict[str, Tensor]) -> Parameters:
        """Build the process's `Parameters` from all of the model's values by name."""
        amplitude = found["amplitude"]
        noise = found["sigma2"] if "sigma2" in found else torch.zeros_like(amplitude)
        optional = map(found.get, ("beta", "nu", "sigma2_unit", "intercept", self.shape or ""))
        return Parameters(found["theta"], amplitude, noise, *optional)

    @abstractmethod
    def log_prior(self, logs: dict[str, Tensor]) -> Tensor:
        """The log prior density of the logs of `parameters`, Jacobians included, as (draws,)."""

    @abstractmethod
    def predictive(self, found: Predicted) -> Distribution:
        """The posterior predictive distribution in the target's units, mixed over the draws."""

    @abstractmethod
    def sample(self, latent: np.ndarray, found: Predicted, rng: np.random.Generator) -> np.ndarray:
        """Sample targets, given the process's (samples, rows) values under one posterior draw."""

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
        """Each of `metrics` on the columns of `per_row`, or None where it is undefined."""
        return {name: metric(rows) for name, metric in self.metrics.items()}


def covered(rows: Rows) -> np.ndarray:
    """A mask of the rows in their central 90% interval. For counts, `cdf_below` is cdf(y − 1)."""
    return (rows["cdf"] >= 0.05) & (rows.get("cdf_below", rows["cdf"]) <= 0.95)
