"""The marginal likelihood and predictive distribution of a Gaussian process, batched over draws."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from flowgp.errors import MachineError
from flowgp.gp import baselines, kernels, tails
from flowgp.gp.effort import Effort, Subset, random_rows
from flowgp.gp.exact import Exact
from flowgp.gp.profile import Kernel, features
from flowgp.gp.size import Size
from flowgp.gp.solver import Conditioned, Inputs, Solver, Terms

NOISE_FLOOR = 1e-11
"""σ² counts as at least this times N·v, so that A stays invertible for a noise-free target."""
FLOAT32_FLOOR = 2.4e-7
"""`NOISE_FLOOR` for a step in float32, whose gradients are off by half a nat at that σ²."""
JITTERS = (1e-6, 1e-4)
"""The multiples of v that are added to σ², one per retry, when float64 cannot factorise A."""
SMALLEST_BUDGET = 256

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
                if process.solver.budget <= SMALLEST_BUDGET:
                    raise MachineError(
                        "The GPU ran out of memory, even for one draw at a time. Raise "
                        "cluster.gpus_per_trial, or set model.inducing_points."
                    ) from error
            process.solver.budget //= 2
            process.recoveries["memory"] += 1

    return retried


class Process(nn.Module):
    """A Gaussian or Student-t process on the training rows: its likelihood and predictions.

    The target `y` has the mean x[:, linear]·β and the covariance A, which `solver` factorises.
    `feature_index` says which θ weights each column of `x` in r². `known` is each row's known noise
    variance, which adds to σ². `precision` applies to training only.

    While `retry_failed` is set, a draw whose factorisation fails is retried in float64, then with
    jitter, and counted in `recoveries`. Otherwise it is NaN, which avoids synchronising with a GPU.
    On a CPU, a step whose `effort` is float32 always retries.
    """

    x: Tensor
    y: Tensor
    feature_index: Tensor
    linear: Tensor
    design: Tensor
    """The linear mean's design matrix."""
    known: Tensor | None
    extent: Tensor
    """The largest squared value in each column of `x`."""

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        feature_index: Tensor,
        kernel: Kernel,
        solver: Solver,
        linear: Tensor | None = None,
        precision: torch.dtype = torch.float64,
        known: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.kernel, self.solver, self.precision = kernel, solver, precision
        self.units, self.retry_failed, self.effort = solver.units, True, Effort()
        self.recoveries: Counter[str] = Counter()
        columns, linear = features(kernel, x), feature_index[:0] if linear is None else linear
        index = feature_index.repeat(columns.shape[1] // len(feature_index))
        buffers = {
            "x": columns,
            "y": y,
            "feature_index": index,
            "linear": linear,
            "design": x[:, linear],
            "known": known,
            "extent": torch.linalg.vector_norm(columns, math.inf, 0).square(),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    @property
    def size(self) -> Size:
        return Size(len(self.x), self.x.shape[1], self.solver.inducing_points)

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

    def float32_error(self, parameters: Parameters, rows: int) -> float:
        """Estimate float32's largest error in the log likelihood of `rows` rows, in nats.

        The rounding error of a distance is in proportion to the rows' squared norms.
        """
        reach = parameters.theta[:, self.feature_index] @ self.extent
        rounding = FLOAT32_FLOOR / 2 * (rows + reach) * self._signal(parameters)
        return float((rounding / parameters.noise).max())

    def subset(self, count: int, seed: int, exact: bool) -> Subset:
        """`count` random rows with a solver: an exact one if `exact`, else the process's kind."""
        rows = random_rows(count, len(self.y), seed).to(self.x.device)
        solver = Exact(self.kernel, self.units) if exact else self.solver
        return Subset(rows, solver.for_rows(self.x, rows))

    @contextlib.contextmanager
    def limited_to(self, effort: Effort) -> Iterator[None]:
        """Compute the likelihood with `effort` inside this block. Only gradients use its subset."""
        self.effort = effort
        try:
            yield
        finally:
            self.effort = Effort()

    def variance(self) -> float:
        """The encoded target's mean square, with less weight on rows of large known noise."""
        if self.known is None:
            return float(self.y.square().mean())
        mean, variance = baselines.weighted_moments(self.y, self.known)
        return mean**2 + variance or 1.0

    def typical_noise(self, noise: float) -> float:
        """A typical row's noise variance, known noise included, given `noise` = σ² + σ_b²."""
        return noise if self.known is None else 1 / float((1 / (noise + self.known)).mean())

    @retry_out_of_memory
    def log_likelihood(self, parameters: Parameters) -> Tensor:
        """log p(y | parameters) per draw. Autograd receives the solver's closed-form gradient."""
        values = [self._log_likelihood(part) for part in self._chunks(parameters)]
        return values[0] if len(values) == 1 else torch.cat(values)

    def residual(self, parameters: Parameters) -> Tensor:
        """y less its mean: one row per draw, or a single vector if the mean is zero."""
        if parameters.coefficients is None:
            return self.y
        return self.y - parameters.coefficients @ self.design.T

    @retry_out_of_memory
    def predict(
        self, parameters: Parameters, x: Tensor, joint: bool = False, noise: bool = True
    ) -> Predictive:
        """The predictive distribution at `x`, for rows of new units and without known noise.

        With `joint`, `variance` is a covariance. Without `noise`, it is the latent function's.
        """
        columns, means, variances, quadratics = features(self.kernel, x), [], [], []
        for part in self._chunks(parameters):
            inputs = self._inputs(part)
            state = self._condition(inputs)
            rows = len(x) if joint else max(256, self.solver.budget // inputs.residual.numel())
            batches = [state.at(batch, joint) for batch in columns.split(rows)]
            mean, variance = (torch.cat(side, dim=-1) for side in zip(*batches, strict=True))
            marginal = variance.diagonal(dim1=1, dim2=2) if joint else variance
            all_noise = self._noise(part) + inputs.unit_noise
            marginal.clamp_(min=0).add_(all_noise[:, None], alpha=int(noise))
            means.append(mean + self._mean(part, x[:, self.linear]))
            variances.append(variance)
            quadratics.append(state.terms.quadratic)
        found = Predictive(torch.cat(means), torch.cat(variances), parameters.dof)
        return self._widened(found, torch.cat(quadratics))

    def left_out(self, parameters: Parameters) -> Tensor:
        """The leave-one-out residuals, in standard deviations, as (draws, outputs, N)."""
        return self.solver.left_out(self.x, self._inputs(parameters))

    def adapt(self, centre: Parameters) -> None:
        """Tune the solver to `centre`, a single typical draw."""
        self.solver.adapt(self.x, centre.theta[0, self.feature_index])

    def end_step(self, summed: Callable[[Tensor], Tensor]) -> None:
        """Update any state after a training step. `summed` sums a tensor over the DDP ranks."""

    def own_sites(self, parameters: Parameters) -> Tensor | None:
        """Each draw's optimal sites, to pass to `predict`. A Gaussian likelihood has none."""
        return None

    def _chunks(self, parameters: Parameters) -> Iterator[Parameters]:
        """Split the draws into chunks that fit the solver's budget."""
        draws = len(parameters.theta)
        rows, solver = self.effort.subset or (self.y, self.solver)
        entries = max(solver.entries(len(rows)), len(rows) * self.x.shape[1] // 4)
        size = max(1, self.solver.budget // entries)
        for start in range(0, draws, size):
            yield parameters if size >= draws else parameters.rows(slice(start, start + size))

    def _mean(self, parameters: Parameters, design: Tensor) -> Tensor | float:
        mean = 0.0 if parameters.coefficients is None else parameters.coefficients @ design.T
        return mean if parameters.intercept is None else mean + parameters.intercept[:, None]

    def _signal(self, parameters: Parameters) -> Tensor:
        amplitude, unit_noise = parameters.amplitude, parameters.unit_noise
        return amplitude if unit_noise is None else amplitude + unit_noise

    def _floor(self, parameters: Parameters) -> Tensor:
        """The least σ² that keeps A well conditioned at the current precision."""
        subset, float32 = self.effort
        single = float32 * FLOAT32_FLOOR * len(subset.rows if subset else self.y)
        return max(NOISE_FLOOR * len(self.y), single) * self._signal(parameters)

    def _noise(self, parameters: Parameters) -> Tensor:
        """σ², raised to its floor. Known noise is not included."""
        return torch.maximum(parameters.noise, self._floor(parameters))

    def _inputs(self, parameters: Parameters) -> Inputs:
        noise = self._noise(parameters)
        noise = noise if self.known is None else noise[:, None] + self.known
        residual = self.residual(parameters).expand(len(noise), *reversed(self.y.shape))
        return self._inputs_with(parameters, noise, residual)

    def _inputs_with(self, parameters: Parameters, noise: Tensor, residual: Tensor) -> Inputs:
        theta, amplitude = parameters.theta, parameters.amplitude
        unit_noise = parameters.unit_noise
        unit_noise = torch.zeros_like(amplitude) if unit_noise is None else unit_noise
        return Inputs(
            theta.index_select(1, self.feature_index), amplitude, noise, residual, unit_noise
        )

    def _log_likelihood(self, parameters: Parameters) -> Tensor:
        inputs = self._inputs(parameters)
        if not any(value.requires_grad for value in inputs):
            return self._log_density(self._terms(inputs), parameters.dof)
        with torch.inference_mode():  # faster than no_grad, which still tracks views
            log_det, quadratic, *gradient = self._differentiate(inputs, parameters.dof)
        value = self._log_density(Terms(log_det, quadratic.clone()), parameters.dof)
        return KnownGradient.apply(value, gradient, *inputs)

    def _terms(self, inputs: Inputs) -> Terms:
        if self.effort.float32:
            terms = self.solver.condition(
                self.x.float(), Inputs(*(v.float() for v in inputs))
            ).terms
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

    def _differentiate(self, inputs: Inputs, dof: Tensor | None) -> list[Tensor]:
        """`Terms` and the gradient in one list, after retrying failed draws if `retry_failed`."""
        dtype = torch.float32 if self.effort.float32 else self.precision
        outputs = self._attempt(inputs, dof, dtype)
        if not (self.retry_failed or (self.effort.float32 and self.y.is_cpu)):
            return outputs
        for jitter in JITTERS if dtype == torch.float64 else (0, *JITTERS):
            failed = ~(outputs[0] + outputs[2].sum(1)).isfinite()
            if not failed.any():
                break
            if jitter or not self.effort.float32:  # automatic float32 falls back without a warning
                self.recoveries["jitter" if jitter else "float64"] += int(failed.sum())
            again = _with_jitter(Inputs(*(value[failed] for value in inputs)), jitter)
            retried = self._attempt(again, None if dof is None else dof[failed], torch.float64)
            for output, rows in zip(outputs, retried, strict=True):
                output[failed] = rows
        return outputs

    def _attempt(self, inputs: Inputs, dof: Tensor | None, dtype: torch.dtype) -> list[Tensor]:
        weigh, solver = functools.partial(self._weight, dof=dof), self.effort.subset or self.solver
        if dtype == inputs.theta.dtype:
            terms, gradient = solver.differentiate(self.x, inputs, weigh)
            return [*terms, *gradient]
        cast = Inputs(*(value.to(dtype) for value in inputs))
        (log_det, quadratic), gradient = solver.differentiate(self.x, cast, weigh)
        if not self.effort.float32:  # automatic float32 has a floor for σ² instead
            # N·v/σ² bounds the condition number. Past this, a factor may exist and still be wrong.
            signal = inputs.amplitude + inputs.unit_noise
            rounding = len(self.y) * torch.finfo(dtype).eps * signal
            log_det = log_det.masked_fill(rounding > 0.05 * inputs.row_noise.amin(1), math.nan)
        return [value.double() for value in (log_det, quadratic, *gradient)]

    def _log_density(self, terms: Terms, dof: Tensor | None) -> Tensor:
        return tails.log_density(terms, len(self.y), dof)

    def _weight(self, quadratic: Tensor, dof: Tensor | None) -> Tensor:
        return tails.weight(quadratic, len(self.y), dof)

    def _widened(self, found: Predictive, quadratic: Tensor) -> Predictive:
        """Turn a Gaussian prediction into the Student-t process's, if `found` has a prior's ν."""
        if found.dof is None:
            return found
        widening = tails.widening(quadratic, len(self.y), found.dof)
        widening = widening if found.variance.ndim == 3 else widening[:, 0]
        return Predictive(found.mean, found.variance * widening, found.dof + len(self.y))


def _with_jitter(inputs: Inputs, jitter: Tensor | float) -> Inputs:
    noise = inputs.row_noise + (jitter * inputs.amplitude)[:, None]
    return inputs._replace(noise=noise.view_as(inputs.noise))


class KnownGradient(torch.autograd.Function):
    """Attaches a precomputed gradient to one value per draw, so that autograd can use it."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradient: list[Tensor], *inputs: Tensor) -> Tensor:
        ctx.gradient = gradient
        return value.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        seeds = {1: seed, 2: seed[:, None], 3: seed[:, None, None]}
        wanted = zip(ctx.gradient, ctx.needs_input_grad[2:], strict=True)
        return seed, None, *(g * seeds[g.ndim] if needed else None for g, needed in wanted)
