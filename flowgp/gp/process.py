"""The marginal likelihood and predictive distribution of a Gaussian process, batched over draws."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from flowgp.errors import MachineError
from flowgp.gp import baselines, kernels, tails
from flowgp.gp.curves import Basis
from flowgp.gp.effort import FULL, Effort, true_float32
from flowgp.gp.exact import Exact
from flowgp.gp.noise import Drivers
from flowgp.gp.profile import by_fit, features
from flowgp.gp.size import Size
from flowgp.gp.solver import Conditioned, Inputs, Solver, Terms

NOISE_FLOOR = 1e-11
"""σ² counts as at least this times N·v, so that A stays invertible for a noise-free target."""
FLOAT32_FLOOR = 2.4e-7
"""`NOISE_FLOOR` for a step in float32, whose gradients are off by half a nat at that σ²."""
JITTERS = (1e-6, 1e-4)
"""The multiples of v that are added to σ², one per retry, when float64 cannot factorise A."""
SMALLEST_BUDGET = 256
BASELINE_DRAWS = 32

P = ParamSpec("P")
S = TypeVar("S", bound="Process")
T = TypeVar("T")


class Parameters(NamedTuple):
    """The parameters of a process, one row per draw. Those that the model lacks are None."""

    theta: Tensor
    """θ, as (draws, covariates)."""
    amplitude: Tensor
    noise: Tensor
    """σ²."""
    coefficients: Tensor | None = None
    """β of a linear mean."""
    dof: Tensor | None = None
    """The degrees of freedom ν of a Student-t process."""
    unit_noise: Tensor | None = None
    """The variance of the noise that the rows of a unit share."""
    intercept: Tensor | None = None
    shape: Tensor | None = None
    """A likelihood's own parameter, such as a dispersion."""
    sites: Tensor | None = None
    """Each draw's own Gaussian sites, as (draws, 2, N), which override the shared ones."""
    curves: Tensor | None = None
    """w and p, as (draws, 2)."""
    noise_factors: Tensor | None = None
    """exp γ, as (draws, drivers)."""

    def rows(self, index: slice | Tensor) -> "Parameters":
        picked: list[Any] = [None if value is None else value[index] for value in self]
        return Parameters(*picked)


class Predictive(NamedTuple):
    """The mean and variance per draw and new row, and a Student-t's degrees of freedom per draw."""

    mean: Tensor
    variance: Tensor
    dof: Tensor | None
    between: Tensor | None = None
    """Several outputs' covariance Ω, as (draws, outputs, outputs). It multiplies `variance`."""


def retry_out_of_memory(
    method: Callable[Concatenate[S, P], T],
) -> Callable[Concatenate[S, P], T]:
    """Make a method of `Process` retry with half the solver's budget when memory runs out."""

    @functools.wraps(method)
    def retried(process: S, /, *args: P.args, **kwargs: P.kwargs) -> T:
        while True:
            try:
                return method(process, *args, **kwargs)
            except torch.OutOfMemoryError as error:
                if not process.shrink():
                    raise MachineError(
                        "The GPU ran out of memory, even for one draw at a time. Raise "
                        "cluster.gpus_per_trial, or set model.inducing_points."
                    ) from error

    return retried


class Process(nn.Module):
    """A Gaussian or Student-t process on the training rows: its likelihood and predictions.

    The target `y` has the mean x[:, linear]·β and the covariance A, which `solver` factorises.
    `feature_index` says which θ weights each column of `x` in r². `known` is each row's known noise
    variance, which adds to σ². With a `basis` there are curves, and with `drivers` σ² varies.

    A gradient is a pure function of tensors, and is NaN for a draw whose factorisation fails.
    Anything else retries such a draw with jitter, and counts it in `recoveries`.
    """

    x: Tensor
    y: Tensor
    feature_index: Tensor
    linear: Tensor
    design: Tensor
    """The linear mean's design matrix."""
    known: Tensor | None
    curve_index: Tensor
    """As `feature_index`, for the functions of the basis. They are the last columns of `x`."""
    log_eigenvalues: Tensor | None
    noise_design: Tensor | None
    extent: Tensor
    """The largest squared value in each column of `x`."""

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        feature_index: Tensor,
        solver: Solver,
        linear: Tensor | None = None,
        known: Tensor | None = None,
        basis: Basis | None = None,
        drivers: Drivers | None = None,
    ) -> None:
        super().__init__()
        self.kernel, self.solver, self.units = solver.covariance.kernel, solver, solver.units
        self.n, self.basis, self.drivers = len(y), basis, drivers
        self.recoveries: Counter[str] = Counter()
        columns, linear = self._features(x), feature_index[:0] if linear is None else linear
        blocks = columns[:, solver.covariance.of_kernel].shape[1] // len(feature_index)
        buffers = {
            "x": columns,
            "y": y,
            "feature_index": feature_index.repeat(blocks),
            "linear": linear,
            "design": x[:, linear],
            "known": known,
            "curve_index": basis.covariate if basis else feature_index[:0],
            "log_eigenvalues": basis and basis.log_eigenvalues,
            "noise_design": drivers and drivers.design,
            "extent": torch.linalg.vector_norm(columns, math.inf, 0).square(),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    @property
    def size(self) -> Size:
        return Size(self.n, self.x.shape[-1], self.solver.inducing_points)

    @property
    def cost(self) -> float:
        return self.size.cost

    @property
    def is_exact(self) -> bool:
        """If False, `log_likelihood` is a lower bound."""
        return self.solver.is_exact

    @property
    def has_float32(self) -> bool:
        """Whether steps may use float32. A plugin's kernel need not work in it."""
        return type(self.kernel).__module__ == kernels.__name__

    def shape(self) -> Hashable | None:
        """What the processes of a `stack.Stack` have in common. None if this one cannot join."""
        if type(self) is not Process or not isinstance(self.solver, Exact):
            return None
        indices = (
            tuple(index.tolist()) for index in (self.feature_index, self.curve_index, self.linear)
        )
        drivers = self.drivers and len(self.drivers.columns)
        return self.n, *indices, bool(self.units), self.known is None, drivers

    def capacity(self, draws: int, rows: int | None = None) -> int:
        """How many fits' `draws` on this many `rows` the solver's budget holds, but at least 1."""
        return max(1, self._draws_per_chunk(rows or self.n) // draws)

    def shrink(self) -> bool:
        """Halve the solver's budget, unless it is as small as can be."""
        if shrinks := self.solver.budget > SMALLEST_BUDGET:
            self.solver.budget //= 2
            self.recoveries["memory"] += 1
        return shrinks

    def float32_error(self, parameters: Parameters, rows: int) -> Tensor:
        """Estimate float32's error in each draw's log likelihood of `rows` rows, in nats.

        The rounding error of a distance is in proportion to the rows' squared norms.
        """
        theta = by_fit(self._weights(parameters), self.x)
        reach = (theta * self.extent.unsqueeze(-2)).sum(2).flatten()
        factors = self._noise_factors(parameters)
        noise = parameters.noise * (1 if factors is None else factors.amin(1))
        return FLOAT32_FLOOR / 2 * (rows + reach) * self._signal(parameters) / noise

    def variance(self) -> float:
        """The encoded target's mean square, with less weight on rows of large known noise."""
        if self.known is None or self.y.ndim > 1:
            return float(self.y.square().mean())
        mean, variance = baselines.weighted_moments(self.y, self.known)
        return mean**2 + variance or 1.0

    def typical_noise(self, noise: float) -> float:
        """A typical row's noise variance, known noise included, given `noise` = σ² + σ_b²."""
        return noise if self.known is None else 1 / float((1 / (noise + self.known)).mean())

    @retry_out_of_memory
    def log_likelihood(self, parameters: Parameters, effort: Effort = FULL) -> Tensor:
        """log p(y | parameters) per draw. Autograd receives the solver's closed-form gradient.

        Only a gradient can use the `effort`'s subset of the rows.
        """
        parts = self._chunks(parameters, effort.rows)
        values = [self._log_likelihood(part, effort) for part in parts]
        return values[0] if len(values) == 1 else torch.cat(values)

    def baseline(self, parameters: Parameters) -> Tensor:
        """The best log likelihood of mere noise around the mean, on average over the draws."""
        some = parameters.rows(slice(BASELINE_DRAWS))
        targets = self.residual(some).view(-1, self.y[0].numel(), self.n)
        if (factors := self._noise_factors(some)) is not None:
            targets = targets.expand(len(factors), -1, -1)
        density = functools.partial(self._log_density, dof=None)
        return baselines.mere_noise(targets, self.known, self.units, density, factors).mean()

    def residual(self, parameters: Parameters) -> Tensor:
        """y less its mean: one row per draw, or a single one if that is the same for all."""
        y = self._per_draw(self.y, len(parameters.theta))
        if parameters.coefficients is None:
            return y
        return y - self._linear_mean(parameters.coefficients, self.design)

    @retry_out_of_memory
    def predict(
        self, parameters: Parameters, x: Tensor, joint: bool = False, noise: bool = True
    ) -> Predictive:
        """The predictive distribution at `x`, for rows of new units and without known noise.

        With `joint`, `variance` is a covariance. Without `noise`, it is the latent function's.
        """
        columns, means, variances, quadratics = self._features(x), [], [], []
        for part in self._chunks(parameters):
            inputs = self._inputs(part)
            state = self._condition(inputs)
            rows = (
                x.shape[-2]
                if joint
                else max(256, self.solver.budget // 2 // inputs.residual.numel())
            )
            batches = [state.at(batch, joint) for batch in columns.split(rows, -2)]
            mean, variance = (torch.cat(side, dim=-1) for side in zip(*batches, strict=True))
            marginal = variance.diagonal(dim1=1, dim2=2) if joint else variance
            means.append(mean + self._mean(part, x[..., self.linear]))
            own = self._noise(part, self._new_noise_factors(part, x, means[-1]))
            marginal.clamp_(min=0).add_(own + inputs.unit_noise[:, None], alpha=int(noise))
            variances.append(variance)
            quadratics.append(state.terms.quadratic)
        found = Predictive(torch.cat(means), torch.cat(variances), parameters.dof)
        return self._widened(found, torch.cat(quadratics))

    def left_out(self, parameters: Parameters) -> Tensor:
        """The leave-one-out residuals, in standard deviations, as (draws, outputs, N)."""
        return self.solver.left_out(self.x, self._inputs(parameters))

    def adapt(self, centre: Parameters, on_subsets: bool = False) -> None:
        """Tune the solver to `centre`, a single typical draw."""
        self.solver.adapt(self.x, self._weights(centre)[0])

    def end_step(self, summed: Callable[[Tensor], Tensor]) -> None:
        """Update any state in place after a step. `summed` sums a tensor over the DDP ranks."""

    def own_sites(self, parameters: Parameters) -> Tensor | None:
        """Each draw's optimal sites, to pass to `predict`. A Gaussian likelihood has none."""
        return None

    def _draws_per_chunk(self, rows: int) -> int:
        entries = max(self.solver.entries(rows), rows * self.x.shape[-1] // 4)
        return max(1, self.solver.budget // entries)

    def _chunks(self, parameters: Parameters, rows: Tensor | None = None) -> Iterator[Parameters]:
        """Split the draws into chunks that fit the solver's budget."""
        draws = len(parameters.theta)
        size = self._draws_per_chunk(self.n if rows is None else len(rows))
        for start in range(0, draws, size):
            yield parameters if size >= draws else parameters.rows(slice(start, start + size))

    def _features(self, x: Tensor) -> Tensor:
        columns = features(self.kernel, x)
        return torch.cat([columns, self.basis(x)], 1) if self.basis else columns

    def _weights(self, parameters: Parameters) -> Tensor:
        """The weight of each column of `x` in its term of the covariance."""
        theta = parameters.theta.index_select(1, self.feature_index)
        if parameters.curves is None:
            return theta
        return torch.cat(
            [theta, self._curve_variances(parameters) / parameters.amplitude[:, None]], 1
        )

    def _curve_variances(self, parameters: Parameters) -> Tensor:
        """w·θ_j·e_jk^p."""
        assert parameters.curves is not None and self.log_eigenvalues is not None
        w, p = parameters.curves.split(1, 1)
        fading = (p * self._per_draw(self.log_eigenvalues, len(p))).clamp(min=-30).exp()
        return w * parameters.theta.index_select(1, self.curve_index) * fading

    def _noise_factors(self, parameters: Parameters) -> Tensor | None:
        """Each training row's σ_i²/σ², as (draws, N), if the noise varies."""
        if parameters.noise_factors is None or self.noise_design is None:
            return None
        return self._linear_mean(parameters.noise_factors.log(), self.noise_design).exp()

    def _new_noise_factors(self, parameters: Parameters, x: Tensor, means: Tensor) -> Tensor | None:
        """The same at new rows. Several outputs have no driver that reads their `means`."""
        if parameters.noise_factors is None or self.drivers is None:
            return None
        design = self.drivers(x, means if means.ndim == 2 else means[:, 0])
        return (design @ parameters.noise_factors.log()[:, :, None])[:, :, 0].exp()

    def _per_draw(self, rows: Tensor, draws: int) -> Tensor:
        """A value for each training row, in a shape that broadcasts to (draws, N)."""
        return rows[None]

    def _linear_mean(self, coefficients: Tensor, design: Tensor) -> Tensor:
        return coefficients @ design.T

    def _mean(self, parameters: Parameters, design: Tensor) -> Tensor | float:
        beta = parameters.coefficients
        mean = 0.0 if beta is None else self._linear_mean(beta, design)
        return mean if parameters.intercept is None else mean + parameters.intercept[:, None]

    def _signal(self, parameters: Parameters) -> Tensor:
        amplitude, unit_noise = parameters.amplitude, parameters.unit_noise
        if parameters.curves is not None:
            amplitude = amplitude + self._curve_variances(parameters).sum(1)
        return amplitude if unit_noise is None else amplitude + unit_noise

    def _floor(self, parameters: Parameters, effort: Effort = FULL) -> Tensor:
        """The least σ² that keeps A well conditioned at the effort's precision."""
        single = (
            effort.float32 * FLOAT32_FLOOR * (self.n if effort.rows is None else len(effort.rows))
        )
        return max(NOISE_FLOOR * self.n, single) * self._signal(parameters)

    def _noise(
        self, parameters: Parameters, factors: Tensor | None, effort: Effort = FULL
    ) -> Tensor:
        """σ² times any `factors`, raised to its floor, as (draws, 1 or rows). It lacks `known`."""
        noise = (
            parameters.noise[:, None] if factors is None else parameters.noise[:, None] * factors
        )
        return torch.maximum(noise, self._floor(parameters, effort)[:, None])

    def _inputs(self, parameters: Parameters, effort: Effort = FULL) -> Inputs:
        noise = self._noise(parameters, self._noise_factors(parameters), effort)
        if self.known is not None:
            noise = noise + self._per_draw(self.known, len(noise))
        noise, residual = noise.squeeze(1), self.residual(parameters)
        return self._inputs_with(
            parameters, noise, residual.expand(len(noise), *residual.shape[1:])
        )

    def _inputs_with(self, parameters: Parameters, noise: Tensor, residual: Tensor) -> Inputs:
        amplitude, unit_noise = parameters.amplitude, parameters.unit_noise
        unit_noise = torch.zeros_like(amplitude) if unit_noise is None else unit_noise
        return Inputs(self._weights(parameters), amplitude, noise, residual, unit_noise)

    def _solver_on(self, effort: Effort) -> tuple[Solver, Tensor]:
        """The solver and the terms' columns for the effort's rows."""
        if effort.rows is None:
            return self.solver, self.x
        solver = Exact(self.solver.covariance, self.units) if effort.exact else self.solver
        return solver.for_rows(self.x, effort.rows), self.x[..., effort.rows, :]

    def _log_likelihood(self, parameters: Parameters, effort: Effort) -> Tensor:
        inputs = self._inputs(parameters, effort)
        if not any(value.requires_grad for value in inputs):
            return self._log_density(self._terms(inputs, effort), parameters.dof)
        scale = 1 if effort.rows is None else self.n / len(effort.rows)
        inputs = inputs if effort.rows is None else inputs.for_rows(effort.rows)
        dtype = torch.float32 if effort.float32 else torch.float64
        solver, x = self._solver_on(effort)
        with torch.inference_mode(), true_float32():  # no_grad is slower: it still tracks views
            terms, gradient = solver.differentiate(
                x,
                inputs.to(dtype),
                lambda quadratic: self._weight(scale * quadratic, parameters.dof),
            )
        value = self._log_density(Terms(*(scale * t.double() for t in terms)), parameters.dof)
        outputs = inputs.targets.shape[1]  # see `_weight` of `SeveralOutputs`
        return KnownGradient.apply(value, scale * outputs, gradient, *inputs)

    def _terms(self, inputs: Inputs, effort: Effort) -> Terms:
        if effort.float32:
            with true_float32():
                terms = self.solver.condition(self.x.float(), inputs.to(torch.float32)).terms
            if not terms.failed.any():
                return Terms(*(term.double() for term in terms))
        return self._condition(inputs).terms

    def _condition(self, inputs: Inputs) -> Conditioned:
        state = self.solver.condition(self.x, inputs)
        for jitter in JITTERS:
            failed = state.terms.failed
            if not failed.any():
                break
            self.recoveries["jitter"] += int(failed.sum())
            state = self.solver.condition(self.x, _with_jitter(inputs, jitter * failed))
        return state

    def _log_density(self, terms: Terms, dof: Tensor | None) -> Tensor:
        return tails.log_density(terms, self.n, dof)

    def _weight(self, quadratic: Tensor, dof: Tensor | None) -> Tensor:
        return tails.weight(quadratic, self.n, dof)

    def _widened(self, found: Predictive, quadratic: Tensor) -> Predictive:
        """Turn a Gaussian prediction into the Student-t process's, if `found` has a prior's ν."""
        if found.dof is None:
            return found
        widening = tails.widening(quadratic, self.n, found.dof)
        widening = widening if found.variance.ndim == 3 else widening[:, 0]
        return Predictive(found.mean, found.variance * widening, found.dof + self.n)


def _with_jitter(inputs: Inputs, jitter: Tensor | float) -> Inputs:
    noise = inputs.row_noise + (jitter * inputs.amplitude)[:, None]
    return inputs._replace(noise=noise.view_as(inputs.noise))


class KnownGradient(torch.autograd.Function):
    """Attaches `scale` times a precomputed gradient to one value per draw, for autograd."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, scale: float, gradient: Inputs, *inputs: Tensor) -> Tensor:
        ctx.scale, ctx.gradient = scale, gradient
        return value.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        scaled, wanted = ctx.scale * seed, zip(ctx.gradient, ctx.needs_input_grad[3:], strict=True)
        parts = (g * scaled.view(-1, *[1] * (g.ndim - 1)) if on else None for g, on in wanted)
        return seed, None, None, *parts
