"""The marginal likelihood and the predictive distribution of a process, batched over draws."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor, nn

from flowgp.errors import MachineError
from flowgp.gp import tails
from flowgp.gp.profile import Kernel, features
from flowgp.gp.solver import Conditioned, Inputs, Solver, Terms

NOISE_FLOOR = 1e-11
"""σ² counts as at least this times N·v, so that A stays invertible for a noise-free target."""
JITTERS = (1e-6, 1e-4)
"""The multiples of v that are added to σ², in turn, when float64 cannot factorise A."""
SMALLEST_BUDGET = 256

P = ParamSpec("P")
T = TypeVar("T")


class Parameters(NamedTuple):
    """One row per draw."""

    theta: Tensor
    amplitude: Tensor
    noise: Tensor
    coefficients: Tensor | None = None
    """Of a linear mean."""
    dof: Tensor | None = None
    """Of a Student-t process."""
    unit_noise: Tensor | None = None
    """The variance of the noise that the rows of a unit share."""

    def rows(self, index: slice | Tensor) -> "Parameters":
        picked: list[Any] = [None if value is None else value[index] for value in self]
        return Parameters(*picked)


class Predictive(NamedTuple):
    """The mean and variance per draw and new row, and the dof per draw if it is Student-t."""

    mean: Tensor
    variance: Tensor
    dof: Tensor | None


def _within_memory(
    method: Callable[Concatenate["Process", P], T],
) -> Callable[Concatenate["Process", P], T]:
    """Halve the chunks and call again, for as long as the device's memory runs out."""

    @functools.wraps(method)
    def retried(process: "Process", /, *args: P.args, **kwargs: P.kwargs) -> T:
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
    """y has the mean x[:, linear]·β and the solver's covariance A.

    `feature_index` says which θ weights each column of x in r².

    `precision` applies to training only. While `careful` is set, a draw whose factorisation fails
    is done again in float64, then with jitter, and counted in `recoveries`. Otherwise it is NaN,
    and nothing waits for the device.
    """

    x: Tensor
    y: Tensor
    feature_index: Tensor
    linear: Tensor
    design: Tensor

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        feature_index: Tensor,
        kernel: Kernel,
        solver: Solver,
        linear: Tensor | None = None,
        precision: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        self.kernel, self.solver, self.precision = kernel, solver, precision
        self.units, self.careful = solver.units, True
        self.recoveries: Counter[str] = Counter()
        columns, linear = features(kernel, x), feature_index[:0] if linear is None else linear
        index = feature_index.repeat(columns.shape[1] // len(feature_index))
        buffers = {
            "x": columns,
            "y": y,
            "feature_index": index,
            "linear": linear,
            "design": x[:, linear],
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    @property
    def cost(self) -> float:
        """Roughly the floating-point operations of one draw's value and gradient."""
        return self.solver.cost(*self.x.shape)

    @_within_memory
    def log_likelihood(self, parameters: Parameters) -> Tensor:
        """log p(y | parameters) per draw. Autograd receives the solver's closed-form gradient."""
        values = [self._log_likelihood(part) for part in self._chunks(parameters)]
        return values[0] if len(values) == 1 else torch.cat(values)

    def residual(self, parameters: Parameters) -> Tensor:
        """y less its mean: one row per draw, or a single vector if the mean is zero."""
        if parameters.coefficients is None:
            return self.y
        return self.y - parameters.coefficients @ self.design.T

    @_within_memory
    def predict(
        self, parameters: Parameters, x: Tensor, joint: bool = False, noise: bool = True
    ) -> Predictive:
        """The distribution of new targets at `x`, each of a new unit.

        With `joint`, `variance` is a covariance.
        """
        columns, n = features(self.kernel, x), len(self.y)
        means, variances = [], []
        for part in self._chunks(parameters):
            inputs = self._inputs(part)
            state = self._condition(inputs)
            rows = len(x) if joint else max(256, self.solver.budget // inputs.residual.numel())
            batches = [state.at(batch, joint) for batch in columns.split(rows)]
            mean, variance = (torch.cat(side, dim=1) for side in zip(*batches, strict=True))
            if part.coefficients is not None:
                mean += part.coefficients @ x[:, self.linear].T
            marginal = variance.diagonal(dim1=1, dim2=2) if joint else variance
            all_noise = inputs.noise + inputs.unit_noise
            marginal.clamp_(min=0).add_(all_noise[:, None], alpha=int(noise))
            widening = tails.widening(state.terms.quadratic, n, part.dof)
            means.append(mean)
            variances.append(variance * widening.view(-1, *[1] * (variance.ndim - 1)))
        dof = None if parameters.dof is None else parameters.dof + n
        return Predictive(torch.cat(means), torch.cat(variances), dof)

    def adapt(self, theta: Tensor) -> None:
        """Let the solver prepare for draws near this θ."""
        self.solver.adapt(self.x, theta[self.feature_index])

    def _chunks(self, parameters: Parameters) -> Iterator[Parameters]:
        draws = len(parameters.theta)
        entries = max(self.solver.entries(len(self.y)), self.x.numel() // 4)
        size = max(1, self.solver.budget // entries)
        for start in range(0, draws, size):
            yield parameters if size >= draws else parameters.rows(slice(start, start + size))

    def _inputs(self, parameters: Parameters) -> Inputs:
        theta, amplitude = (
            parameters.theta.index_select(1, self.feature_index),
            parameters.amplitude,
        )
        unit_noise = parameters.unit_noise
        signal = amplitude if unit_noise is None else amplitude + unit_noise
        noise = torch.maximum(parameters.noise, NOISE_FLOOR * len(self.y) * signal)
        residual = self.residual(parameters).expand(len(theta), -1)
        unit_noise = torch.zeros_like(noise) if unit_noise is None else unit_noise
        return Inputs(theta, amplitude, noise, residual, unit_noise)

    def _log_likelihood(self, parameters: Parameters) -> Tensor:
        inputs, n = self._inputs(parameters), len(self.y)
        if not any(value.requires_grad for value in inputs):
            return tails.log_density(self._condition(inputs).terms, n, parameters.dof)
        with torch.inference_mode():  # unlike no_grad, it spares each view its bookkeeping
            log_det, quadratic, *gradient = self._differentiate(inputs, parameters.dof)
        value = tails.log_density(Terms(log_det, quadratic.clone()), n, parameters.dof)
        return _KnownGradient.apply(value, gradient, *inputs)

    def _condition(self, inputs: Inputs) -> Conditioned:
        state = self.solver.condition(self.x, inputs)
        for jitter in JITTERS:
            failed = ~(state.terms.log_det + state.terms.quadratic).isfinite()
            if not failed.any():
                break
            self.recoveries["jitter"] += int(failed.sum())
            noise = inputs.noise + jitter * inputs.amplitude * failed
            state = self.solver.condition(self.x, inputs._replace(noise=noise))
        return state

    def _differentiate(self, inputs: Inputs, dof: Tensor | None) -> list[Tensor]:
        """The terms and the gradient in one list, with failed draws done again if `careful`."""
        outputs = self._attempt(inputs, dof, self.precision)
        if not self.careful:
            return outputs
        for jitter in JITTERS if self.precision == torch.float64 else (0, *JITTERS):
            failed = ~(outputs[0] + outputs[2].sum(1)).isfinite()
            if not failed.any():
                break
            self.recoveries["jitter" if jitter else "float64"] += int(failed.sum())
            again = Inputs(*(value[failed] for value in inputs))
            again = again._replace(noise=again.noise + jitter * again.amplitude)
            mended = self._attempt(again, None if dof is None else dof[failed], torch.float64)
            for output, rows in zip(outputs, mended, strict=True):
                output[failed] = rows
        return outputs

    def _attempt(self, inputs: Inputs, dof: Tensor | None, dtype: torch.dtype) -> list[Tensor]:
        weigh = functools.partial(tails.weight, n=len(self.y), dof=dof)
        if dtype == inputs.theta.dtype:
            terms, gradient = self.solver.differentiate(self.x, inputs, weigh)
            return [*terms, *gradient]
        cast = Inputs(*(value.to(dtype) for value in inputs))
        terms, gradient = self.solver.differentiate(self.x, cast, weigh)
        # N·v/σ² bounds the condition number. Past this, a factor may exist and still be wrong.
        rounding = len(self.y) * torch.finfo(dtype).eps * (inputs.amplitude + inputs.unit_noise)
        log_det = terms.log_det.masked_fill(rounding > 0.05 * inputs.noise, math.nan)
        return [value.double() for value in (log_det, terms.quadratic, *gradient)]


class _KnownGradient(torch.autograd.Function):
    """Passes on one value per draw, whose gradient with respect to each input is given."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradient: list[Tensor], *inputs: Tensor) -> Tensor:
        ctx.gradient = gradient
        return value.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        seeds = {1: seed, 2: seed[:, None]}
        wanted = zip(ctx.gradient, ctx.needs_input_grad[2:], strict=True)
        return seed, None, *(g * seeds[g.ndim] if needed else None for g, needed in wanted)
