"""The last layer of the variational family, which maps the flow's output u to the parameters z."""

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid, pad, softplus


class Pullback(Protocol):
    """A last layer's forward pass at some draws u, kept for the backward pass.

    Its methods return gradients of Σ d_z·z + d_log_det·Σ log_slopes.
    """

    z: Tensor
    log_slopes: Tensor

    def to_input(self, d_z: Tensor, d_log_det: float) -> Tensor:
        """The gradient with respect to u."""

    def to_weights(self, d_z: Tensor, d_log_det: float) -> list[Tensor]:
        """The gradient with respect to each of the layer's `parameters()`."""


class LastLayer(nn.Module):
    """The base class of last layers: an increasing curve per entry, and optionally a shear.

    A shear has the determinant 1, so the log determinant is the sum of the curves' log slopes.
    """

    def forward(self, u: Tensor) -> tuple[Tensor, Tensor]:
        z, log_slopes = self.transform(u)
        return z, log_slopes.sum(1)

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """z, and the log slope of each entry's curve, both as (draws, dim)."""
        raise NotImplementedError

    def solve(self, vectors: Tensor, log_slopes: Tensor) -> Tensor:
        """J⁻ᵀ times each vector, for the Jacobian J at the draw with these slopes."""
        return vectors / log_slopes.exp()

    def pullback(self, u: Tensor) -> Pullback:
        return AutogradPullback(self, u)


class AutogradPullback:
    """The `Pullback` of any last layer, by autograd."""

    def __init__(self, last: LastLayer, u: Tensor) -> None:
        self.weights, self.u = list(last.parameters()), u.detach().requires_grad_()
        with torch.enable_grad():
            self.z, self.log_slopes = last.transform(self.u)

    def to_input(self, d_z: Tensor, d_log_det: float) -> Tensor:
        return self._to([self.u], d_z, d_log_det)[0]

    def to_weights(self, d_z: Tensor, d_log_det: float) -> list[Tensor]:
        return self._to(self.weights, d_z, d_log_det) if self.weights else []

    def _to(self, leaves: Sequence[Tensor], d_z: Tensor, d_log_det: float) -> list[Tensor]:
        seeds = d_z, torch.full_like(d_z, d_log_det)
        outputs = self.z, self.log_slopes
        return [*torch.autograd.grad(outputs, leaves, seeds, retain_graph=True)]


class Gaussians(LastLayer):
    """A location and a scale per entry. Alone, this is the mean-field family."""

    def __init__(self, start: Tensor) -> None:
        super().__init__()
        self.location = nn.Parameter(start.clone())
        self.log_scale = nn.Parameter(torch.full_like(start, -1.0))

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor]:
        z = torch.addcmul(self.location, u, self.log_scale.exp())
        return z, self.log_scale.expand_as(u)


class Marginals(LastLayer):
    """The default last layer: a learnt increasing curve per entry, then a linear shear.

    The curve's slope blends learnt values, one between each pair of knots, and grows linearly to
    the left. That gives log θ the exponential left tail that a pole at θ = 0 implies, which no
    bounded layer can reach.

    The shear adds multiples of the global parameters to every other entry, with the weights `lean`.
    It lets the θ of irrelevant covariates move with τ, and those of relevant ones against v. The
    constant factors lower some weights' learning rates relative to that of `location`.
    """

    KNOTS, SHARPNESS = (-1.5, -0.5, 0.5, 1.5), 3.0
    signs: Tensor
    offsets: Tensor
    at_zero: Tensor
    mixing: Tensor
    leaning: Tensor

    def __init__(self, start: Tensor, global_entries: slice) -> None:
        super().__init__()
        self.global_entries, count, k = global_entries, len(self.KNOTS) + 2, self.SHARPNESS
        self.location = nn.Parameter(start.clone())
        self.log_scale = nn.Parameter(torch.full_like(start, -1.0))
        self.shape = nn.Parameter(start.new_zeros(len(start), count))
        self.lean = nn.Parameter(start.new_zeros(len(start[global_entries]), len(start)))
        leaning = torch.full_like(start, 0.3)
        leaning[global_entries] = 0
        # From the learnt slopes to the first of them, its change at each knot, and the tail.
        mixing = start.new_ones(count).diag() - start.new_ones(count - 1).diag(-1)
        mixing[-1, -2], mixing[-1, -1] = 0, 0.3 / k
        offsets = -k * start.new_tensor([*self.KNOTS, 0])[:, None, None]
        buffers = {
            "signs": k * start.new_tensor([1] * len(self.KNOTS) + [-1])[:, None, None],
            "offsets": offsets,
            "at_zero": softplus(offsets[:-1]),
            "mixing": mixing,
            "leaning": leaning,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor]:
        curves = _Curves(self, u)
        return curves.z, curves.log_slopes

    def solve(self, vectors: Tensor, log_slopes: Tensor) -> Tensor:
        solved = super().solve(vectors, log_slopes)
        solved[:, self.global_entries].sub_(solved.mm((self.lean * self.leaning).T))
        return solved

    def pullback(self, u: Tensor) -> Pullback:
        with torch.inference_mode():
            return _Curves(self, u)


class _Curves:
    """The `Pullback` of `Marginals`, in closed form, with a third of autograd's operations.

    Each curve is a weighted sum of a line, a softplus ramp at each knot, and a square to the left.
    """

    def __init__(self, last: Marginals, u: Tensor) -> None:
        self.last, k, parts = last, last.SHARPNESS, (len(last.KNOTS), 1)
        past = torch.addcmul(last.offsets, last.signs, u)
        ramps, self.left = softplus(past).split_with_sizes(parts)
        self.rises = past.sigmoid()
        rises, self.fade = self.rises.split_with_sizes(parts)
        line = k * u[None]
        self.basis = torch.cat([line, ramps - last.at_zero, -0.5 * self.left.square()]) / k
        self.basis_slopes = torch.cat([torch.ones_like(line), rises, self.left * self.fade])

        self.learnt = torch.add(last.log_scale, last.shape.T, alpha=0.5).exp()
        self.factors = last.mixing.mm(self.learnt)[:, None]
        curve = (self.factors * self.basis).sum(0)
        self.slopes = (self.factors * self.basis_slopes).sum(0)
        self.globals, self.lean = curve[:, last.global_entries], last.lean * last.leaning
        self.z = torch.addmm(curve + last.location, self.globals, self.lean)
        self.log_slopes = self.slopes.log()

    @torch.inference_mode()
    def to_input(self, d_z: Tensor, d_log_det: float) -> Tensor:
        bends = torch.addcmul(self.rises, self.rises, self.rises, value=-1)
        bends[-1:].mul_(self.left).addcmul_(self.fade, self.fade).neg_()
        bend = bends.mul_(self.factors[1:]).sum(0)
        d_u = self._to_curve(d_z).mul_(self.slopes)
        return d_u.addcdiv_(bend, self.slopes, value=d_log_det * self.last.SHARPNESS)

    @torch.inference_mode()
    def to_weights(self, d_z: Tensor, d_log_det: float) -> list[Tensor]:
        d_factors = self.basis * self._to_curve(d_z)
        if d_log_det:
            d_factors.addcdiv_(self.basis_slopes, self.slopes, value=d_log_det)
        d_logs = self.last.mixing.T.mm(d_factors.sum(1)).mul_(self.learnt)
        d_lean = self.globals.T.mm(d_z).mul_(self.last.leaning)
        return [d_z.sum(0), d_logs.sum(0), 0.5 * d_logs.T, d_lean]

    def _to_curve(self, d_z: Tensor) -> Tensor:
        d_curve = d_z.clone()
        d_curve[:, self.last.global_entries].addmm_(d_z, self.lean.T)
        return d_curve


class Softplus(LastLayer):
    """The last layer of Knaus (2025): z = log softplus(u) for the first `positive` entries."""

    BETA = 0.7

    def __init__(self, positive: int) -> None:
        super().__init__()
        self.positive = positive

    def transform(self, u: Tensor) -> tuple[Tensor, Tensor]:
        scaled = self.BETA * u[:, : self.positive]
        floored = scaled.clamp(min=-30)  # below this, log softplus is the identity
        z = softplus(floored, threshold=40).log() + (scaled - floored) - math.log(self.BETA)
        rest = u[:, self.positive :]
        return torch.cat([z, rest], dim=1), pad(logsigmoid(scaled) - z, (0, rest.shape[1]))
