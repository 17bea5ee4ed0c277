"""A target with several outputs and Gaussian noise. Each output has its own warp and scale."""

import dataclasses
import math
import re
from typing import Any, Self

import numpy as np
from scipy.special import gammaln, logsumexp

from flowgp.config.fit import Model
from flowgp.data.targets import Target
from flowgp.data.warp import Warp
from flowgp.gp.outputs import SeveralOutputs
from flowgp.gp.process import Process
from flowgp.outcomes.gaussian import Gaussian
from flowgp.outcomes.outcome import Distribution, Predicted, Rows


@dataclasses.dataclass(eq=False)
class MultiOutput(Gaussian):
    """One `Gaussian` per output. Targets and predictions have the outputs on their last axis."""

    outputs: tuple[Gaussian, ...] = ()

    @classmethod
    def fit(cls, target: Target, model: Model, warps: list[Warp | None], has_units: bool) -> Self:
        """Standardise each output whatever `model.scaling` says, as `SeveralOutputs` needs."""
        scaled = model.model_copy(update={"scaling": "standard"})
        pairs = zip(target.values.T, warps, strict=True)
        outputs = tuple(Gaussian.fit(Target(y), scaled, [warp], has_units) for y, warp in pairs)
        return cls(model, has_units, names=target.names, outputs=outputs)

    def remarks(self, target: Target, noise_share: float | None) -> list[str]:
        return []

    @classmethod
    def from_dict(cls, state: dict[str, Any], model: Model, has_units: bool) -> Self:
        outputs = tuple(Gaussian.from_dict(part, model, has_units) for part in state["outputs"])
        return cls(
            model, has_units, names=tuple(state["names"]), strays=state["strays"], outputs=outputs
        )

    def to_dict(self) -> dict[str, Any]:
        outputs = [part.to_dict() for part in self.outputs]
        return {"names": self.names, "strays": self.strays, "outputs": outputs}

    def encode(self, y: np.ndarray) -> np.ndarray:
        return np.stack([part.encode(y[..., k]) for k, part in enumerate(self.outputs)], axis=-1)

    def decode(self, latent: np.ndarray) -> np.ndarray:
        """`latent` has the outputs before the rows."""
        parts = [part.decode(latent[..., k, :]) for k, part in enumerate(self.outputs)]
        return np.stack(parts, axis=-1)

    def log_jacobian(self, y: np.ndarray) -> float:
        return sum(part.log_jacobian(y[:, k]) for k, part in enumerate(self.outputs))

    def process(self, *arguments: Any) -> Process:
        return SeveralOutputs(*arguments)

    def predictive(self, found: Predicted) -> Distribution:
        assert found.between is not None
        marginals = [
            dataclasses.replace(part, strays=self.strays).predictive(
                Predicted(
                    found.means[:, k], found.variances * found.between[:, k, k, None], found.dof
                )
            )
            for k, part in enumerate(self.outputs)
        ]
        return JointPredictive(self, found, marginals)

    def sample(self, latent: np.ndarray, found: Predicted, rng: np.random.Generator) -> np.ndarray:
        return self.decode(latent).clip(*np.transpose([part.range for part in self.outputs]))

    def table(self, predicted: Distribution, tail: float) -> Rows:
        return self._by_output(super().table(predicted, tail))

    def per_row(self, predicted: Distribution, y: np.ndarray) -> Rows:
        assert isinstance(predicted, JointPredictive)
        rows = super().per_row(predicted, y)
        return self._by_output(rows | {"log_density": predicted.log_marginals(y)}) | {
            "log_density": rows["log_density"]
        }

    def scores(self, rows: Rows) -> dict[str, float | None]:
        """The joint LPDS of whole rows, RMSE and coverage pooled, and then each output's scores."""
        own = [of_output(rows, name) for name in self.names]
        pooled = {key: np.concatenate([each[key] for each in own]) for key in own[0]}
        scores = super().scores(pooled | {"log_density": rows["log_density"]})
        for suffix, each in zip(suffixes(self.names), own, strict=True):
            scores |= {f"{key}_{suffix}": value for key, value in super().scores(each).items()}
        return scores

    def _by_output(self, rows: Rows) -> Rows:
        names = enumerate(self.names)
        return {f"{key}[{name}]": value[:, k] for k, name in names for key, value in rows.items()}


def of_output(rows: Rows, name: str) -> Rows:
    """One output's columns, under the names that a single output's have."""
    keys = ("observed", "mean", "std", "log_density", "cdf")
    return {key: rows[f"{key}[{name}]"] for key in keys}


def suffixes(names: tuple[str, ...]) -> list[str]:
    """The outputs' names in the characters that MLflow allows a metric."""
    plain = [re.sub(r"[^\w-]+", "_", name).strip("_")[:100] for name in names]
    return [s if s and plain.count(s) == 1 else f"{s}_{k + 1}" for k, s in enumerate(plain)]


@dataclasses.dataclass(frozen=True)
class JointPredictive:
    """The predictive distribution of several outputs: per draw, a multivariate Student-t."""

    outcome: MultiOutput
    found: Predicted
    marginals: list[Distribution]

    def mean(self) -> np.ndarray:
        return np.column_stack([each.mean() for each in self.marginals])

    def std(self) -> np.ndarray:
        return np.column_stack([each.std() for each in self.marginals])

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return np.column_stack([each.cdf(y[:, k]) for k, each in enumerate(self.marginals)])

    def quantile(self, level: float) -> np.ndarray:
        return np.column_stack([each.quantile(level) for each in self.marginals])

    def log_marginals(self, y: np.ndarray) -> np.ndarray:
        return np.column_stack([each.log_density(y[:, k]) for k, each in enumerate(self.marginals)])

    def log_density(self, y: np.ndarray) -> np.ndarray:
        """The joint log density of each row, or the marginals' sum if a warp rules the row out."""
        means, variances, dof, between, *_ = self.found
        assert dof is not None and between is not None
        outputs, m = self.outcome.outputs, y.shape[1]
        possible = np.all(
            [part.warp.allows(y[:, k]) for k, part in enumerate(outputs) if part.warp], 0
        )
        inside = np.where(np.reshape(possible, (-1, 1)), y, self.mean())
        root, spread = np.linalg.cholesky(between), (dof - 2) * variances
        white = np.linalg.solve(root, self.outcome.encode(inside).T - means)
        logs = gammaln((dof + m) / 2) - gammaln(dof / 2) - m / 2 * np.log(np.pi * spread)
        logs -= np.log(np.diagonal(root, 0, 1, 2)).sum(1, keepdims=True)
        logs -= (dof + m) / 2 * np.log1p(np.square(white).sum(1) / spread)
        jacobian = sum(
            (part.warp.log_slope(inside[:, k]) if part.warp else 0) - math.log(part.scale)
            for k, part in enumerate(outputs)
        )
        joint = logsumexp(logs, axis=0) - math.log(len(logs)) + jacobian
        if strays := self.outcome.strays:  # a row with an outlier is scored output by output
            apart = self.log_marginals(y).sum(1) + math.log(strays)
            joint = np.logaddexp(joint + math.log1p(-strays), apart)
        return joint if possible.all() else np.where(possible, joint, self.log_marginals(y).sum(1))
