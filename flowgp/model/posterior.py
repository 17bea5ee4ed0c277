"""`Posterior`, the fitted model: its draws, their summaries and its predictions."""

import copy
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from flowgp.batching import Work, alone
from flowgp.config.fit import COUNTS, FitSettings
from flowgp.data.preprocess import Preprocessor, indicator_name
from flowgp.data.targets import Columns, Known
from flowgp.errors import FlowGPError, NumericalError, warn
from flowgp.gp.effort import suitable_threads
from flowgp.gp.sites import LatentProcess
from flowgp.inference import requests
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.shares import Shares
from flowgp.model import assembly, groups, importance
from flowgp.model.calibration import Calibration
from flowgp.model.unknowns import COMPONENTS, Unknowns
from flowgp.outcomes.outcome import Distribution, OutcomeModel, Predicted, Rows

INTERVAL = (0.05, 0.95)
MOST_JOINT_ROWS = 10_000


@dataclass(eq=False)
class Posterior:
    """A fitted model: the encoded training rows `x`, the joint density, and posterior draws `z`.

    `z` holds a draw per row, on the unconstrained scale. `family` is the trained variational
    family, or None if the method has none. The estimators wrap this, and `storage` saves it.
    """

    settings: FitSettings
    preprocessor: Preprocessor
    columns: list[str]
    """Every column that the fit was given, also those that were left out."""
    x: np.ndarray
    gaps: np.ndarray
    """The row and the column of each cell of `x` that is filled in."""
    joint: Joint
    family: Family | None
    z: Tensor
    summary: dict[str, Any] = field(default_factory=dict)
    """The diagnostics of `summary_`, with log densities in the target's units."""
    curve: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The ELBO at each step."""
    shares: Shares | None = None
    """Corrects the family's draws, if it has missed a mode. `z` is corrected already."""
    importance: np.ndarray | None = None
    """A cache of `importance.indices`."""
    sites: Tensor | None = None
    """The cache of `own_sites`."""
    last_prediction: dict[tuple[bool, bytes], Distribution] | None = None
    """A cache of the latest batch of `predictive`. Set it to a dict to switch it on."""

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has its tensors on the CPU, so that it opens without a GPU."""
        if self.z.is_cpu:
            return vars(self)
        joint, family = copy.deepcopy((self.joint, self.family))
        return vars(self) | {
            "joint": joint.cpu(),
            "family": family and family.cpu(),
            "z": self.z.cpu(),
            "shares": self.shares and Shares(*(part.cpu() for part in self.shares)),
            "sites": None if self.sites is None else self.sites.cpu(),
        }

    @property
    def outcome(self) -> OutcomeModel:
        return self.joint.outcome

    def draws(self, z: Tensor | None = None) -> pd.DataFrame:
        """The table of `posterior.csv`: θ and the scalars on the encoded scale, β in user units."""
        z = self.z if z is None else z
        found = {name: value.cpu().numpy() for name, value in self.joint.values(z).items()}
        if self.joint.prior is None:
            found["tau"] = 1 / found["amplitude"]  # the paper's name for it
        encoding = self.preprocessor
        parts = [
            pd.DataFrame(found.pop("theta"), columns=[f"theta[{n}]" for n in encoding.covariates])
        ]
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
        z = self.family.sample(count, seed)[0]
        return self.shares.applied(z, seed) if self.shares else z

    @functools.cached_property
    def threshold(self) -> float:
        """The θ above which a covariate counts as relevant."""
        found = self.joint.values(self.z)
        theta = self.shares.pooled(found["theta"]) if self.shares else found["theta"]
        if given := self.settings.model.threshold:
            return given
        importance = self._importance()[0] if self._squeezes_theta else None
        return self.joint.threshold(found | {"theta": theta}, importance)

    @property
    def _squeezes_theta(self) -> bool:
        """Whether inducing points may bias θ downwards, so that the threshold must allow for it.

        Not under a linear mean, where a covariate can be important without any θ.
        """
        sparse = bool(self.joint.process.size.inducing)
        return sparse and self.settings.model.slopes and not self.joint.mean

    def in_use(self) -> np.ndarray:
        """Which θ exceed the threshold in each draw. Without a signal, their size means nothing."""
        theta = self.joint.values(self.z)["theta"].cpu().numpy()
        return (theta > self.threshold) & self.summary["signal"]

    def relevance(self) -> pd.DataFrame:
        """The table of `relevance.csv`. `probability` is the posterior inclusion probability."""
        theta = self.joint.values(self.z)["theta"].cpu().numpy()
        table = _quantiles(self.preprocessor.covariates, theta)
        in_use, model = self.in_use(), self.settings.model
        calibrated: groups.Calibrated = groups.uncalibrated
        if model.calibrate and not model.threshold:
            calibrated = Calibration(in_use.mean(0), self.joint.process.y[0].numel())
        table["probability"], *of_groups = groups.find(in_use, self.joint.correlations, calibrated)
        table["importance"], own_curve = self._importance()
        table["group"], table["group_probability"] = of_groups
        table["own_curve"] = own_curve
        table["drives_noise"] = table["name"].isin(self.noise_drivers())
        table = table.sort_values("median", ascending=False, kind="stable", ignore_index=True)
        return table.assign(group=pd.factorize(table["group"])[0] + 1)

    def by_column(self, relevance: pd.DataFrame) -> pd.Series:
        """The probability that each of `columns` matters, by its values or by its gaps."""
        columns = {indicator_name(name): name for name in self.preprocessor.indicators}
        probability = relevance.set_index("name")["probability"].rename(columns)
        return probability.groupby(level=0).max().reindex(self.columns, fill_value=0)

    def importance_by_output(self) -> pd.DataFrame:
        """Each covariate's importance for each of several outputs."""
        indices = alone(self._total_indices())[2:]
        return pd.DataFrame(indices.T, self.preprocessor.covariates, list(self.outcome.names))

    def noise_drivers(self) -> list[str]:
        return assembly.driver_columns(self.joint.process.drivers, self.preprocessor)

    def coefficients(self) -> pd.DataFrame:
        """The linear mean's β in the user's units. It has no rows under a zero mean."""
        return _quantiles(*self._beta(self.z))

    def shrinkage(self) -> tuple[np.ndarray, np.ndarray]:
        """E[ρ_j] and Pr(ρ_j < ½), each as (draws, covariates)."""
        if not hasattr(self.joint.prior, "shrinkage"):
            raise FlowGPError("Shrinkage factors need a triple gamma prior and a Bayesian method.")
        per_draw = (
            self.joint.prior.shrinkage(*self.joint.prior_arguments(z[None]))
            for z in self._thinned_draws(100)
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

    def compute_ahead(self, x: pd.DataFrame | None) -> Work[None]:
        """Fill the caches beside other fits: `importance`, and `last_prediction` for rows `x`."""
        self.importance = (yield from self._total_indices())[:2]
        if x is not None and len(x):
            (_, work), *others = self._predictives(x, True, None)
            self.last_prediction = {}
            if not others:  # it holds one batch of rows
                yield from work

    def skip_slow_parts(self) -> None:
        """Do without the importances, and without sites of each draw's own."""
        self.importance = np.full((2, self.joint.covariates), np.nan)
        if isinstance(process := self.joint.process, LatentProcess):
            self.sites = process.sites.repeat(len(self._predictive_draws()), 1, 1)

    def own_sites(self) -> Tensor | None:
        """The cached Gaussian sites of each predictive draw. A Gaussian likelihood has none."""
        if self.sites is None:
            with suitable_threads(self.joint.process.cost):
                self.sites = self.joint.process.own_sites(
                    self.joint.unpack(self._predictive_draws())
                )
        return self.sites

    def predictive(
        self, x: pd.DataFrame, noise: bool = True, known: Known | None = None
    ) -> Iterator[tuple[slice, Distribution]]:
        """Yield each batch's slice of `x` and its predictive distribution. Batches bound memory."""
        for rows, work in self._predictives(x, noise, known):
            yield rows, alone(work)

    def held_out(self, x: pd.DataFrame, y: Columns) -> Rows:
        """The columns of `predictions.csv`: each row's target, prediction and scores."""
        outcome = self.outcome
        numbers = outcome.numbers(y)
        return joined([outcome.per_row(found, numbers[rows]) for rows, found in self.predictive(x)])

    def sample_targets(
        self, x: pd.DataFrame, count: int, seed: int, noise: bool, known: Known | None = None
    ) -> np.ndarray:
        """Joint draws of the target at the rows of `x`, with the draws along the last axis."""
        if len(x) > MOST_JOINT_ROWS:
            raise FlowGPError(f"Joint samples take at most {MOST_JOINT_ROWS:,} rows at a time.")
        rng, encoded = np.random.default_rng(seed), self._encoded(x)
        draws, given = len(self._predictive_draws()), self._known(x, known, noise)
        samples = np.empty((count, len(x), *self.joint.process.y.shape[1:]))
        shifts, chosen = None, rng.integers(draws, size=count)
        if np.isnan(encoded).any():
            predict = functools.partial(self._predict, jointly=False, noise=noise)
            _, shifts = alone(self._unknowns.shifted(predict, draws, encoded))
            encoded = self._unknowns.filled(encoded)
        for draw in np.unique(chosen):
            found = alone(self._predict(slice(draw, draw + 1), encoded, True, noise))
            latent = _joint_samples(found, (own := chosen == draw).sum(), rng)
            if shifts is not None:  # each row's gaps are its own
                picks = rng.integers(
                    len(shifts), size=(len(latent), *[1] * (latent.ndim - 2), len(x))
                )
                shift = np.take_along_axis(shifts, picks, 0)
                latent, found = latent + shift, found._replace(means=found.means + shift)
            samples[own] = self.outcome.sample(latent, found._replace(known=given), rng)
        return np.moveaxis(samples, 0, -1)

    def _predictives(
        self, x: pd.DataFrame, noise: bool, known: Known | None
    ) -> Iterator[tuple[slice, Work[Distribution]]]:
        z, encoded = self._predictive_draws(), self._encoded(x)
        given, outputs = self._known(x, known, noise), self.joint.process.y[0].numel()

        def work(rows: slice) -> Work[Distribution]:
            own = None if given is None else given[rows]
            kept = {} if self.last_prediction is None else self.last_prediction
            content = encoded[rows].tobytes() + (b"" if own is None else own.tobytes())
            if (key := (noise, content)) not in kept:
                predict = functools.partial(self._predict, jointly=False, noise=noise)
                found = yield from self._unknowns.averaged(predict, len(z), encoded[rows])
                kept.clear()
                kept[key] = self.outcome.predictive(found._replace(known=own))
            return kept[key]

        components = max(len(z), COMPONENTS * int(np.isnan(encoded).any()))
        size = max(
            1,
            min(
                2**21 // components // outputs,
                2**24 // encoded.shape[1] // -(-components // len(z)),
            ),
        )
        for start in range(0, max(len(encoded), 1), size):
            yield (rows := slice(start, start + size)), work(rows)

    def _encoded(self, x: pd.DataFrame) -> np.ndarray:
        if self.settings.model.gaps == "fill":
            return self.preprocessor.transform(x)
        return self._unknowns.with_new_levels(self.preprocessor.transform(x, impute=False))

    @functools.cached_property
    def _unknowns(self) -> Unknowns:
        x, encoding = self.x.copy() if len(self.gaps) else self.x, self.preprocessor
        if len(self.gaps):
            x[*self.gaps.T] = np.nan
        linear = self.joint.process.linear.tolist()
        return Unknowns(x, encoding.feature_index, linear, slice(encoding.width, None))

    def _known(self, x: pd.DataFrame, known: Known | None, noise: bool) -> np.ndarray | None:
        """Each row's exposure or known noise: `known`, or else the column that the fit named."""
        outcome, named = self.outcome, self.preprocessor.conventions.reading.known
        if not known and named and (column := self.preprocessor.known(x)) is not None:
            known = Known(named[0], column)
        if known and outcome.warp:
            raise FlowGPError(f"A model with a warped target does not support {known.role}.")
        if known:
            given = known.checked(x.index, self.settings.model, self.joint.process.y.ndim > 1)
            if known.role == "exposure" and self.joint.process.known is None:
                warn("The fit had no exposure, so these count in multiples of a training row's.")
            return given
        if noise and self.joint.process.known is not None:
            if self.settings.model.likelihood in COUNTS:
                warn("These rows have no exposure, so they are predicted for an exposure of 1.")
            elif named:
                warn(f"These rows lack '{named[1]}', so they are given the inferred noise alone.")
        return None

    def _importance(self) -> np.ndarray:
        if self.importance is None:
            self.importance = alone(self._total_indices())[:2]
        return self.importance

    def _total_indices(self) -> Work[np.ndarray]:
        if not (self.summary["signal"] or self.joint.mean):
            return np.outer(
                [0, np.nan, *[0] * self.joint.process.y[0].numel()], np.ones(self.joint.covariates)
            )
        z = self.z[np.arange(importance.DRAWS) * len(self.z) // importance.DRAWS]
        decode = self.outcome.decode
        ends = np.broadcast_to([-1.0, 1.0], (*self.joint.process.y.shape[1:], 2))
        unit = np.ptp(decode(ends), axis=0)  # so that no square overflows

        def function(draw: int, rows: np.ndarray) -> Work[tuple[np.ndarray, np.ndarray]]:
            found = yield from requests.predict(self.joint, z[draw : draw + 1], rows)
            latent = found.mean[0].numpy()
            return (decode(latent) / unit).reshape(len(rows), -1), latent.reshape(-1, len(rows)).T

        power = 0.25 if self._squeezes_theta else 0.5
        effort = self.joint.squared_slopes(z).pow(power).cpu().numpy() + 1e-150
        index = self.preprocessor.feature_index
        return (yield from importance.indices(function, self.x, index, effort))

    def _beta(self, z: Tensor) -> tuple[list[str], np.ndarray]:
        """The columns of the linear mean, and their coefficients in the user's units."""
        encoding, linear = self.preprocessor, self.joint.process.linear.tolist()
        beta = self.joint.values(z).get("beta", z[:, :0]).cpu().numpy()
        names = [encoding.labels[k] for k in linear]
        return names, beta * self.outcome.scale / encoding.scale[linear]

    def _predictive_draws(self) -> Tensor:
        affordable = int(np.clip(4e9 / self.joint.process.cost, 32, 128))
        return self._thinned_draws(self.settings.model.predictive_draws or affordable)

    def _thinned_draws(self, count: int) -> Tensor:
        """At most `count` of the stored draws, evenly spaced."""
        count = min(count, len(self.z))
        return self.z[np.arange(count) * len(self.z) // count]

    def _predict(
        self, draws: slice, encoded: np.ndarray, jointly: bool, noise: bool
    ) -> Work[Predicted]:
        """Predict complete rows under these of the predictive draws."""
        z, sites = self._predictive_draws()[draws], self.own_sites()
        sites = None if sites is None else sites[draws]
        found = yield from requests.predict(self.joint, z, encoded, sites, jointly, noise)
        if not (found.mean.isfinite().all() and found.variance.isfinite().all()):
            raise NumericalError("The predictions are not finite: some rows are too far out.")
        means, variances = (t.cpu().numpy() for t in found[:2])
        dof, between = (None if t is None else t.cpu().numpy() for t in found[2:])
        values = {
            k: v[:, None].cpu().numpy() for k, v in self.joint.values(z).items() if v.ndim == 1
        }
        dof = None if dof is None else dof[:, None]
        return Predicted(means, variances, dof, between, values, noise=noise)


def joined(parts: list[Rows]) -> Rows:
    """Concatenate batches of rows, column by column."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _joint_samples(found: Predicted, count: int, rng: np.random.Generator) -> np.ndarray:
    """Samples of the process under one draw, as (count, rows) or (count, outputs, rows)."""
    spread, axes = np.linalg.eigh(found.variances[0])  # singular, if there is no noise
    white = rng.standard_normal((*found.means.shape[:0:-1], count)).T
    if found.dof is not None and found.between is not None:
        from scipy.stats import invwishart  # slow to import

        dof, outputs = float(found.dof[0, 0]), len(found.between[0])
        omega = invwishart(dof + outputs - 1, (dof - 2) * found.between[0]).rvs(count, rng)
        white = np.linalg.cholesky(omega) @ white
    elif found.dof is not None:
        white *= np.sqrt((found.dof - 2) / rng.chisquare(found.dof[0, 0], (count, 1)))
    return found.means + white @ (axes * np.sqrt(spread.clip(min=0))).T


def _quantiles(names: list[str], draws: np.ndarray) -> pd.DataFrame:
    median, lower, upper = np.quantile(draws, [0.5, *INTERVAL], axis=0).reshape(3, len(names))
    return pd.DataFrame({"name": names, "median": median, "lower": lower, "upper": upper})
