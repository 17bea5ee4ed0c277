"""`model.likelihood=bernoulli`: binary classification with the logistic link."""

import functools
import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, logit, logsumexp
from torch import Tensor

from flowgp.config.fit import Model
from flowgp.data import columns
from flowgp.data.targets import Target
from flowgp.data.warp import Warp
from flowgp.gp import logistic
from flowgp.gp.process import Parameters
from flowgp.outcomes.latent import LinkedOutcome
from flowgp.outcomes.mixture import Mixture
from flowgp.outcomes.outcome import Distribution, Metrics, Predicted, Rows

SCALE = math.pi / math.sqrt(3)
"""The standard deviation of logistic noise, in logits."""
_on_host = functools.partial(torch.tensor, device="cpu")


def auc(rows: Rows) -> float | None:
    """The area under the ROC curve, or None if the rows are all of one class."""
    positive = rows["observed"] == 1
    if not 0 < (n := positive.sum()) < len(positive):
        return None
    ranks = pd.Series(rows["mean"]).rank().to_numpy()
    return (ranks[positive].mean() - (n + 1) / 2) / (len(positive) - n)


class Bernoulli(LinkedOutcome):
    """y is 1 for the second of the classes `names`, and its logit is the scaled latent function."""

    metrics: ClassVar[Metrics] = {
        "lpds": lambda rows: rows["log_density"].mean(),
        "log_loss": lambda rows: -rows["log_density"].mean(),
        "accuracy": lambda rows: ((rows["mean"] > 0.5) == rows["observed"]).mean(),
        "auc": auc,
        "brier": lambda rows: np.square(rows["mean"] - rows["observed"]).mean(),
    }

    @classmethod
    def fit(cls, target: Target, model: Model, warps: list[Warp | None], has_units: bool) -> Self:
        return cls(model, has_units, None, float(logit(target.values.mean())), SCALE, target.names)

    def decode(self, latent: np.ndarray) -> np.ndarray:
        return expit(super().decode(latent))

    def expected(self, y: Tensor, mean: Tensor, variance: Tensor, parameters: Parameters) -> Tensor:
        mean, variance = self.linked(mean, variance)
        return -logistic.MeanSoftplus.apply((1 - 2 * y) * mean, variance)

    def initial_sites(self, y: Tensor) -> Tensor:
        """Pseudo-observations at ±2 logits from the centre, with equal precision per class."""
        precision = self.scale**2 * (y - y.mean()).abs() / 2
        return torch.stack([precision, precision * (4 * y - 2) / self.scale])

    def predictive(self, found: Predicted) -> Distribution:
        return ClassProbability(*self.linked(found.means, found.variances))

    def sample(self, latent: np.ndarray, found: Predicted, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(1, self.decode(latent)) if found.noise else self.decode(latent)

    def table(self, predicted: Distribution, tail: float) -> Rows:
        table = super().table(predicted, tail)
        chances = np.c_[1 - table["mean"], table["mean"]]
        return table | class_table(np.array(self.names, object), chances)

    def per_row(self, predicted: Distribution, y: np.ndarray) -> Rows:
        return {"observed": y, "mean": predicted.mean(), "log_density": predicted.log_density(y)}


def class_table(classes: np.ndarray, chances: np.ndarray) -> Rows:
    """The likeliest class of each row, and the probability of every one."""
    names = (f"probability[{columns.label(label)}]" for label in classes)
    return {"class": classes[chances.argmax(1)], **dict(zip(names, chances.T, strict=True))}


@dataclass(frozen=True)
class ClassProbability:
    """The posterior of the second class's probability. Its logit has these (draws, rows) moments.

    `log_density` is the log probability of a class. The other methods describe the probability.
    """

    means: np.ndarray
    variances: np.ndarray

    def mean(self) -> np.ndarray:
        return np.exp(self.log_density(1))

    def std(self) -> np.ndarray:
        """Uses σ² = σ − σ′ for the logistic σ, on the side of ½ where that loses fewer digits."""
        flipped = self.means * np.where(self.means.mean(0) > 0, -1, 1)
        draws = map(logistic.means, _on_host(flipped), _on_host(self.variances))
        _, first, slope = np.mean([torch.stack(found).numpy() for found in draws], axis=0)
        return np.sqrt((first - slope - first**2).clip(min=0))

    def log_density(self, y: np.ndarray | int) -> np.ndarray:
        signed = _on_host(self.means * (2 * y - 1))
        logs = [*map(logistic.log_mean_sigmoid, signed, _on_host(self.variances))]
        return (logsumexp(torch.stack(logs).numpy(), axis=0) - math.log(len(logs))).clip(max=0)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return Mixture(self.means, self.variances).cdf(logit(y))

    def quantile(self, level: float) -> np.ndarray:
        return expit(Mixture(self.means, self.variances).quantile(level))
