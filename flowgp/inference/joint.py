"""The model's joint density, as a function of one unconstrained vector per draw."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from flowgp.config.fit import Model
from flowgp.errors import FlowGPError
from flowgp.gp.process import Parameters, Process
from flowgp.outcomes.outcome import OutcomeModel
from flowgp.priors import amplitude
from flowgp.priors.coefficients import Coefficients
from flowgp.priors.parts import CURVE_VARIANCE, Part

LARGEST_LOG = 690.0
THRESHOLD_SHARE, THRESHOLD_LIMIT = 0.03, 0.05
CLEAR_SLOPE = 30
"""A covariate is relevant if its mean squared slope v·θ exceeds this many times σ²/N."""
SLIGHT_SLOPE = (0.0005, 0.0075)
"""That slope must also exceed σ², clipped to these shares of the target's variance."""


class Start(NamedTuple):
    """The pilot's starting point for inference, which replaces the default one."""

    log_theta: list[float]
    """Empty for the default."""
    log_variances: dict[str, float]
    """The logs of `amplitude` and `sigma2`, relative to the encoded target's variance."""
    parts: Sequence[float] = ()
    """The logs of the parameters of the model's further parts, in order."""


class Joint(nn.Module):
    """The log joint density log p(y, z), in two parts: `log_likelihood` and `log_prior`.

    z is (draws, dim). It holds log θ for each of the `covariates`, then the logs of the global
    parameters that `scalars` names, then the entries of a linear mean.

    The `outcome` and any further `parts` bring their own parameters and priors. A tied amplitude is
    1/τ, and is left out of z. For a Student-t process, ν − 2 is Gamma(2, rate 0.1). With
    `prior=None`, for maximum likelihood, there is only the likelihood.
    """

    def __init__(
        self,
        process: Process,
        outcome: OutcomeModel,
        covariates: int,
        prior: Any,
        model: Model,
        start: Start | None = None,
        parts: Sequence[Part] = (),
    ) -> None:
        super().__init__()
        self.process, self.outcome, self.covariates = process, outcome, covariates
        self.prior, self.pilot_start, self.slopes = prior, start, model.slopes
        self.tied = model.amplitude == "tied" and prior is not None
        self.amplitude_prior = amplitude.PRIORS[model.amplitude_prior]
        self.hyperparameters: tuple[str, ...] = tuple(getattr(prior, "hyperparameters", ()))
        linear = len(process.linear)
        self.mean = Coefficients(linear, prior) if linear else None
        optional = {
            "amplitude": not self.tied,
            "nu": model.process == "student_t",
            "tau_beta": linear and prior is not None,
        }
        self.scalars = [*self.hyperparameters, *outcome.parameters, *filter(optional.get, optional)]
        self.parts, self.of_parts = parts, [name for part in parts for name in part.priors]
        self.scalars += self.of_parts
        self.global_entries = slice(covariates, covariates + len(self.scalars))
        self.dim = self.global_entries.stop + linear
        own = outcome.values(dict.fromkeys(outcome.parameters, torch.ones(1)))
        for name in set(self.hyperparameters) & {*own, *outcome.parameters, *self.of_parts}:
            raise FlowGPError(f"The prior's hyperparameter {name} has a name that the model uses.")
        self.shape: Hashable = None
        """Equal for joints that differ only in their data and prior. None is equal to no other."""
        self.fixed_tau = None if "tau" in self.scalars else getattr(prior, "tau", None)
        if self.tied and "tau" not in self.scalars and self.fixed_tau is None:
            raise FlowGPError(
                "model.amplitude=tied sets the amplitude to 1/tau, and this prior has no tau. "
                "Use model.amplitude=free."
            )

    def clear_gain(self, overlap: float = 0.0) -> float:
        """The gain in log likelihood over pure noise that chance alone rarely gives.

        It falls as `overlap`, the covariates' mean squared correlation, grows, since correlated
        covariates give fewer independent chances of a spurious fit.
        """
        return 2 + 1.6 * (1 - overlap) * math.log(self.covariates)

    def start(self) -> Tensor:
        """The initial z: the pilot's, or else θ_j = τ = 1/d, where distances are of order one."""
        y, small = self.process.y, -math.log(self.covariates)
        spread = math.log(self.process.variance())
        usual = {"tau": small, "tau_beta": small, "amplitude": spread, "nu": 2.5}
        usual |= self.outcome.start(spread)
        log_theta = [small] * self.covariates
        if self.pilot_start:
            log_theta = self.pilot_start.log_theta or log_theta
            usual |= zip(self.of_parts, self.pilot_start.parts, strict=True)
            usual[CURVE_VARIANCE] = usual.get(CURVE_VARIANCE, 0) + spread
            usual |= {
                name: spread + value for name, value in self.pilot_start.log_variances.items()
            }
        scalars = [usual.get(name, 0.0) for name in self.scalars]
        return y.new_tensor(log_theta + scalars + [0] * len(self.process.linear))

    def values(self, z: Tensor) -> dict[str, Tensor]:
        """The parameters on their own scales, by name."""
        positive = z[:, : self.global_entries.stop].clamp(-LARGEST_LOG, LARGEST_LOG).exp()
        theta, scalars = positive.split([self.covariates, len(self.scalars)], dim=1)
        values = {"theta": theta, **dict(zip(self.scalars, scalars.unbind(1), strict=True))}
        values |= self.outcome.values({name: values.pop(name) for name in self.outcome.parameters})
        if self.fixed_tau is not None:
            values["tau"] = z.new_full([len(z)], self.fixed_tau)
        if self.tied:
            values["amplitude"] = 1 / values["tau"]
        if "nu" in values:
            values["nu"] = 2 + values["nu"]
        if self.mean:
            values["beta"] = self.mean(z[:, self.global_entries.stop :])
        return values

    def unpack(self, z: Tensor) -> Parameters:
        """Convert draws of z to the process's `Parameters`."""
        found = self.values(z)
        own = self.outcome.unpack({k: found[k] for k in found if k not in self.hyperparameters})
        further = {p.field: torch.stack([found[k] for k in p.priors], 1) for p in self.parts}
        return own._replace(**further)

    def prior_arguments(self, z: Tensor) -> tuple[Tensor, ...]:
        """log θ as (draws, d), then the log of each hyperparameter as (draws, 1)."""
        sizes = [self.covariates] + [1] * len(self.hyperparameters)
        return z.split([*sizes, self.dim - sum(sizes)], dim=1)[:-1]

    def log_likelihood(self, z: Tensor) -> Tensor:
        return self.process.log_likelihood(self.unpack(z))

    def baseline(self, z: Tensor) -> float:
        """The log likelihood of mere noise around these draws' mean. A gain is measured from it."""
        return float(self.process.baseline(self.unpack(z)))

    def squared_slopes(self, z: Tensor) -> Tensor:
        """Roughly the function's mean squared change along each covariate, for each draw."""
        found = self.values(z)
        slopes = found["theta"].clamp(max=1) * found["amplitude"][:, None]
        if CURVE_VARIANCE in found:
            slopes += found["theta"] * found[CURVE_VARIANCE][:, None]
        if self.mean:
            linear = self.process.feature_index[self.process.linear]
            slopes.index_add_(1, linear, found["beta"].square())
        return slopes

    def threshold(self, values: dict[str, Tensor], importance: np.ndarray | None = None) -> float:
        """The θ above which a covariate counts as relevant, given posterior draws of `values`.

        A covariate's posterior inclusion probability is Pr(θ_j > threshold). The threshold is a
        small share of the sum of all θ, up to a limit. v·θ_j is the mean squared slope along
        covariate j, so it falls as the amplitude v exceeds the target's variance. With
        `model.slopes`, it is also enough that this slope stands clear of the noise. A curve adds
        w·θ_j to that, so with curves v + w takes the place of v.

        On many rows, inducing points favour a θ far too small for its slope. If the covariates'
        `importance` is given, `SLIGHT_SLOPE` is lowered by the largest such shortfall.
        """
        median = {name: np.median(draws.cpu(), axis=0) for name, draws in values.items()}
        variance = self.process.variance()
        share = THRESHOLD_SHARE * median["theta"].sum()
        ratio = float(median["amplitude"] + median.get(CURVE_VARIANCE, 0)) / variance
        if not self.slopes:
            return float(min(share, THRESHOLD_LIMIT) / max(1, ratio))
        noise = float(median.get("sigma2", 0) + median.get("sigma2_unit", 0))
        noise = self.process.typical_noise(noise) / variance
        slight = float(np.clip(noise, *SLIGHT_SLOPE))
        if importance is not None:
            fitted = importance * (1 - noise)
            clear = fitted > slight
            slight *= (ratio * median["theta"][clear] / fitted[clear]).min(initial=1)
        slope = max(CLEAR_SLOPE * noise / len(self.process.y), slight)
        return float(min(share, THRESHOLD_LIMIT / max(1, ratio), slope / ratio))

    def correlations(self, covariates: np.ndarray) -> np.ndarray:
        """The absolute correlation of each of these covariates with every covariate.

        For covariates with several columns it is the root of the RV coefficient, which generalises
        the squared correlation to matrices.
        """
        feature_index = self.process.feature_index.cpu().numpy()
        x = self.process.x[:, : len(feature_index)].cpu().numpy()
        x = x - x.mean(0)
        blocks = [x[:, feature_index == j] for j in range(self.covariates)]
        norms = np.array([np.linalg.norm(block.T @ block) for block in blocks]).clip(min=1e-100)
        shared = [np.bincount(feature_index, np.square(blocks[j].T @ x).sum(0)) for j in covariates]
        return np.sqrt(np.reshape(shared, (-1, len(norms))) / norms / norms[covariates, None])

    def log_prior(self, z: Tensor, prior: Any = None) -> Tensor:
        """The log prior density of z itself, so with the Jacobian of every logarithm.

        `prior` stands in for that of θ.
        """
        prior, (log_theta, *log_hyper) = (
            self.prior if prior is None else prior,
            self.prior_arguments(z),
        )
        logs = dict(zip(self.scalars, z[:, self.global_entries].unbind(1), strict=True))
        total = (prior.log_density(log_theta, *log_hyper) + log_theta).sum(1)
        total = sum((p.log_prior(logs) for p in self.parts), total + self.outcome.log_prior(logs))
        if log_hyper:
            total = total + prior.log_hyperprior(*log_hyper).reshape(len(z))
            total = sum((logs[name] for name in self.hyperparameters), total)
        if "amplitude" in logs:
            total = total + self.amplitude_prior(logs["amplitude"])
        if "nu" in logs:
            scaled_nu = logs["nu"] + math.log(0.1)
            total = total + 2 * scaled_nu - scaled_nu.exp()
        if self.mean:
            total = total + self.mean.log_prior(z[:, self.global_entries.stop :], logs["tau_beta"])
        return total
