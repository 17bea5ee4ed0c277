"""A fitted model: posterior draws over encoded training rows, spoken of in the user's terms."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from flowgp.config.fit import FitSettings
from flowgp.data.preprocess import Preprocessor
from flowgp.errors import FlowGPError, NumericalError
from flowgp.gp.process import Predictive
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.shares import Shares
from flowgp.model import groups, importance
from flowgp.model.assembly import suitable_threads
from flowgp.outcomes.outcome import Distribution

INTERVAL = (0.05, 0.95)
MOST_JOINT_ROWS = 10_000


@dataclass(eq=False)
class Posterior:
    settings: FitSettings
    preprocessor: Preprocessor
    columns: list[str]
    """Every column that the fit was given, also those that were left out."""
    x: np.ndarray
    joint: Joint
    family: Family | None
    z: Tensor
    summary: dict[str, Any] = field(default_factory=dict)
    """How the fit went, in the target's units."""
    curve: np.ndarray = field(default_factory=lambda: np.zeros(0))
    shares: Shares | None = None
    """Corrects the family's draws, if it has missed a mode. `z` is corrected already."""
    importance: np.ndarray | None = None
    """Of each covariate, once it is known."""
    last_prediction: dict[tuple[bool, bytes], Distribution] | None = None
    """Given as a dict, it keeps the latest batch of `predictive` for a call on the same rows."""

    def draws(self, z: Tensor | None = None) -> pd.DataFrame:
        """θ and the scalars on the encoded scale, and β in the user's units."""
        z = self.z if z is None else z
        found = {name: value.cpu().numpy() for name, value in self.joint.values(z).items()}
        if self.joint.prior is None:
            found["tau"] = 1 / found["amplitude"]  # the paper's name for it
        encoding = self.preprocessor
        parts = [pd.DataFrame(found.pop("theta"), columns=[f"theta[{n}]" for n in encoding.names])]
        found.pop("beta", None)
        usual = {name: found[name] for name in ("tau", "sigma2", "amplitude") if name in found}
        parts.append(pd.DataFrame(usual | found))
        names, beta = self._beta(z)
        parts.append(pd.DataFrame(beta, columns=[f"beta[{name}]" for name in names]))
        return pd.concat(parts, axis=1)

    def sample(self, count: int, seed: int) -> Tensor:
        """Fresh draws from the family, or else the stored ones in a random order."""
        if self.family is None:
            picks = np.random.default_rng(seed).choice(len(self.z), count, count > len(self.z))
            return self.z[picks]
        z = self.family.sample(count, seed, self.z.device)[0]
        return self.shares.applied(z, seed) if self.shares else z

    @functools.cached_property
    def threshold(self) -> float:
        """The θ above which a covariate counts as relevant."""
        found = self.joint.values(self.z)
        theta = self.shares.pooled(found["theta"]) if self.shares else found["theta"]
        return self.settings.model.threshold or self.joint.threshold(found | {"theta": theta})

    def relevance(self) -> pd.DataFrame:
        theta = self.joint.values(self.z)["theta"].cpu().numpy()
        table = _quantiles(self.preprocessor.names, theta)
        # Without a signal the θ are not identified, and their size means nothing.
        in_use = (theta > self.threshold) & self.summary["signal"]
        table["probability"] = in_use.mean(0)
        if self.importance is None:
            self.importance = self._total_indices()
        table["importance"] = self.importance
        table["group"], table["group_probability"] = groups.find(in_use, self.joint.likeness)
        table = table.sort_values("median", ascending=False, kind="stable", ignore_index=True)
        return table.assign(group=pd.factorize(table["group"])[0] + 1)

    def coefficients(self) -> pd.DataFrame:
        """The linear mean's β in the user's units. It has no rows under a zero mean."""
        return _quantiles(*self._beta(self.z))

    def shrinkage(self) -> tuple[np.ndarray, np.ndarray]:
        """E[ρ_j] and Pr(ρ_j < ½), each as (draws, covariates)."""
        if not hasattr(self.joint.prior, "shrinkage"):
            raise FlowGPError("Shrinkage factors need a triple gamma prior and a Bayesian method.")
        per_draw = (
            self.joint.prior.shrinkage(*self.joint.prior_arguments(z[None]))
            for z in self._some(100)
        )
        factor, probability = (
            torch.cat(side).cpu().numpy() for side in zip(*per_draw, strict=True)
        )
        return factor, probability

    def model_size(self) -> pd.Series:
        """The distribution of the count of ρ_j < ½, which are independent given a draw."""
        _, chances = self.shrinkage()
        sizes = np.eye(1, chances.shape[1] + 1).repeat(len(chances), axis=0)
        for chance in chances.T[:, :, None]:
            sizes = (1 - chance) * sizes + chance * np.roll(sizes, 1, axis=1)
        return pd.Series(sizes.mean(0), name="probability").rename_axis("size")

    def predictive(
        self, x: pd.DataFrame, noise: bool = True
    ) -> Iterator[tuple[slice, Distribution]]:
        """One for each batch of rows, so that memory does not grow with their number."""
        z, encoded = self._predictive_draws(), self.preprocessor.transform(x)
        size = max(1, min(2**21 // len(z), 2**24 // encoded.shape[1]))
        for start in range(0, max(len(encoded), 1), size):
            rows = slice(start, start + size)
            kept = {} if self.last_prediction is None else self.last_prediction
            if (key := (noise, encoded[rows].tobytes())) not in kept:
                mean, variance, dof = self._predict(z, encoded[rows], noise=noise)
                kept.clear()
                dof = None if dof is None else dof[:, None]
                kept[key] = self.joint.outcome.predictive(mean, variance, dof)
            yield rows, kept[key]

    def held_out(self, x: pd.DataFrame, y: np.ndarray) -> dict[str, np.ndarray]:
        """By column, how well each of these targets is predicted."""
        parts = [self.joint.outcome.per_row(found, y[rows]) for rows, found in self.predictive(x)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def sample_targets(self, x: pd.DataFrame, count: int, seed: int, noise: bool) -> np.ndarray:
        """Joint draws of the target at the rows of `x`, as (rows, count)."""
        if len(x) > MOST_JOINT_ROWS:
            raise FlowGPError(f"Joint samples take at most {MOST_JOINT_ROWS:,} rows at a time.")
        rng, encoded = np.random.default_rng(seed), self.preprocessor.transform(x)
        z, samples = self._predictive_draws(), np.empty((len(x), count))
        chosen = rng.integers(len(z), size=count)
        for draw in np.unique(chosen):
            mean, covariance, dof = self._predict(z[draw : draw + 1], encoded, True, noise)
            spread, axes = np.linalg.eigh(covariance[0])  # singular, if there is no noise
            white = rng.standard_normal((len(x), (chosen == draw).sum()))
            if dof is not None:
                white *= np.sqrt((dof - 2) / rng.chisquare(dof[0], white.shape[1]))
            samples[:, chosen == draw] = mean.T + axes * np.sqrt(spread.clip(min=0)) @ white
        return self.joint.outcome.decode(samples)

    def _total_indices(self) -> np.ndarray:
        if not (self.summary["signal"] or self.joint.mean):
            return np.zeros(self.joint.covariates)
        z = self.z[np.arange(importance.DRAWS) * len(self.z) // importance.DRAWS]
        decode = self.joint.outcome.decode
        unit = np.ptp(decode(np.array([-1.0, 1.0])))  # so that no square overflows
        return importance.total_indices(
            lambda draw, rows: decode(self._predict(z[draw : draw + 1], rows)[0][0]) / unit,
            self.x,
            self.preprocessor.feature_index,
            self.joint.squared_slopes(z).sqrt().cpu().numpy() + 1e-150,
        )

    def _beta(self, z: Tensor) -> tuple[list[str], np.ndarray]:
        """The columns of the linear mean, and their coefficients in the user's units."""
        encoding, linear = self.preprocessor, self.joint.process.linear.tolist()
        beta = self.joint.values(z).get("beta", z[:, :0]).cpu().numpy()
        names = [encoding.labels[k] for k in linear]
        return names, beta * self.joint.outcome.scale / encoding.scale[linear]

    def _predictive_draws(self) -> Tensor:
        affordable = int(np.clip(4e9 / self.joint.process.cost, 32, 128))
        return self._some(self.settings.model.predictive_draws or affordable)

    def _some(self, count: int) -> Tensor:
        count = min(count, len(self.z))
        return self.z[np.arange(count) * len(self.z) // count]

    def _predict(
        self, z: Tensor, encoded: np.ndarray, joint: bool = False, noise: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        with torch.no_grad(), suitable_threads(self.joint):
            rows = torch.tensor(encoded, device=z.device)
            found: Predictive = self.joint.process.predict(self.joint.unpack(z), rows, joint, noise)
        if not (found.mean.isfinite().all() and found.variance.isfinite().all()):
            raise NumericalError("The predictions are not finite: some rows are too far out.")
        dof = None if found.dof is None else found.dof.cpu().numpy()
        return found.mean.cpu().numpy(), found.variance.cpu().numpy(), dof


def _quantiles(names: list[str], draws: np.ndarray) -> pd.DataFrame:
    median, lower, upper = np.quantile(draws, [0.5, *INTERVAL], axis=0).reshape(3, len(names))
    return pd.DataFrame({"name": names, "median": median, "lower": lower, "upper": upper})
