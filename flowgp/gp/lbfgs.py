"""L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995), for many minimisations at once.

Each problem has its own memory, line search and end. A round evaluates one trial point of each
problem that is still running, so none waits for another's line search.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import vecdot

MEMORY = 20
"""How many of the last steps shape the estimate of the Hessian."""
DECREASE, CURVATURE = 1e-3, 0.9
"""The constants of Wolfe's conditions."""
TRIALS = 20
"""A problem ends after this many trial points in a row that are no better."""
FLAT = 2e-9
"""A problem ends once a step gains less than this share of its loss."""

Loss = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps points, as (problems, dim), and those problems' indices to the losses and gradients."""
Stop = Callable[[int, list[float]], bool]
"""Whether to end a problem, given its index and its losses: at the start and after each step."""


class Minimum(NamedTuple):
    """Where a problem has ended. `loss` is infinite if the start had no finite loss or gradient."""

    point: Tensor
    loss: float
    converged: bool
    """Whether no step gains any more. False if `stop` has ended it sooner."""


class _Point(NamedTuple):
    x: Tensor
    loss: Tensor
    gradient: Tensor

    @classmethod
    def at(cls, x: Tensor, which: Tensor, function: Loss) -> Self:
        loss, gradient = function(x, which)
        finite = (loss + gradient.sum(1)).isfinite()
        return cls(x, loss.where(finite, math.inf), gradient.where(finite[:, None], 0))


def minimise(
    function: Loss, starts: Tensor, low: Tensor | float, high: Tensor | float, stop: Stop
) -> list[Minimum]:
    """A local minimum from each row of `starts`, within finite bounds that all problems share."""
    low, high = (starts.new_zeros(starts.shape[1]) + bound for bound in (low, high))
    which = torch.arange(len(starts), device=starts.device)
    here = _Point.at(starts.clamp(low, high), which, function)
    pairs = starts.new_zeros(len(starts), 2, MEMORY, starts.shape[1])
    length, failures = torch.ones_like(here.loss), torch.zeros_like(which)
    paths, found = [[loss] for loss in here.loss.tolist()], {}
    while len(which):
        direction = _direction(here, pairs, low, high)
        x = torch.addcmul(here.x, length[:, None], direction).clamp_(low, high)
        trial = _Point.at(x, which, function)
        step, change = x - here.x, trial.gradient - here.gradient
        slope, curvature = vecdot(step, here.gradient), vecdot(step, change)
        gain = here.loss - trial.loss
        moves = (gain >= -DECREASE * slope) & (slope < 0)
        curves = moves & (curvature > (CURVATURE - 1) * slope)

        pair = torch.stack([step, change], 1) * curvature.rsqrt()[:, None, None]
        pairs = _where(curves, torch.cat([pairs[:, :, 1:], pair[:, :, None]], 2), pairs)
        factor = torch.where(moves, 4, _shorter(-gain, slope, slope + curvature))
        length, failures = (length * factor).masked_fill(curves, 1), (failures + 1) * ~moves
        here = _Point(*(_where(moves, *both) for both in zip(trial, here, strict=True)))
        least = FLAT * here.loss.abs().clamp(min=1)
        flat = torch.where(moves, curves & (gain < least), slope.abs() < least)
        flat |= failures >= TRIALS

        running = []
        states = zip(*(part.tolist() for part in (which, here.loss, moves, flat)), strict=True)
        for row, (problem, loss, has_moved, converged) in enumerate(states):
            paths[problem] += [loss] * has_moved
            if (has_moved and stop(problem, paths[problem])) or converged:
                found[problem] = Minimum(here.x[row], loss, converged)
            else:
                running.append(row)
        if len(running) < len(which):
            rows = which.new_tensor(running)
            here = _Point(*(part[rows] for part in here))
            which, pairs, length, failures = which[rows], pairs[rows], length[rows], failures[rows]
    return [found[problem] for problem in range(len(starts))]


def _where(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    return chosen.where(mask.view(-1, *[1] * (chosen.ndim - 1)), other)


def _shorter(rise: Tensor, slope: Tensor, end_slope: Tensor) -> Tensor:
    """The share of a failed step at which a cubic through both of its ends is lowest."""
    bend = slope + end_slope - 3 * rise
    root = (bend.square() - slope * end_slope).sqrt()
    share = 1 - (end_slope + root - bend) / (end_slope - slope + 2 * root)
    return share.nan_to_num(0).clamp(0.1, 0.7)


class _Hessian(NamedTuple):
    """The estimate scale·I + Wᵀ·diag(signs)·W."""

    scale: Tensor
    w: Tensor
    signs: Tensor

    @classmethod
    def of(cls, pairs: Tensor) -> Self:
        """From the steps s and the gradient's changes y, scaled to s·y = 1, or else zero."""
        s, y = pairs.unbind(1)
        scale = y[:, -1:].square().sum(2)
        scale = scale.where(scale > 0, 1)
        earlier, scaled = (s @ y.mT).tril_(-1), scale[:, None] * s
        gram = torch.baddbmm(scaled @ s.mT, earlier, earlier.mT)
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += diagonal == 0
        lower = torch.linalg.cholesky_ex(gram).L
        removed = torch.linalg.solve_triangular(lower, scaled.baddbmm_(earlier, y), upper=False)
        signs = scale.new_tensor([1, -1]).repeat_interleave(MEMORY)
        return cls(scale, torch.cat([y, removed], 1), signs)

    def times(self, v: Tensor) -> Tensor:
        return self.scale * v + ((v[:, None] @ self.w.mT * self.signs) @ self.w)[:, 0]

    def solve(self, v: Tensor, free: Tensor) -> Tensor:
        """Solve within the `free` coordinates, by Woodbury's identity. The others get zero."""
        w, v = self.w * free[:, None], v * free
        core = w @ w.mT
        core.diagonal(dim1=1, dim2=2).add_(self.scale * self.signs)
        weights = torch.linalg.solve_ex(core, w @ v[:, :, None]).result
        return (v - (weights.mT @ w)[:, 0]) / self.scale


@torch.inference_mode()
def _direction(here: _Point, pairs: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The step to the quadratic model's minimum, with the bounds that its Cauchy point has met."""
    (x, _, gradient), hessian = here, _Hessian.of(pairs)
    below, above = low - x, high - x
    breaks = (-below.where(gradient > 0, above) / gradient).nan_to_num_(0, 0, 0)
    time = _cauchy_time(hessian, gradient * (breaks > 0), breaks)
    cauchy, free = (-time * gradient).clamp(below, above), breaks > time
    onward = -hessian.solve(gradient + hessian.times(cauchy), free).nan_to_num_(0, 0, 0)
    allowed = onward.clamp(below - cauchy, above - cauchy)
    # Clamping can undo the descent. Then go only as far as the first bound.
    share = (allowed / onward).nan_to_num_(1).amin(1, keepdim=True)
    return cauchy + _where(vecdot(allowed, gradient) < 0, allowed, share * onward)


def _cauchy_time(hessian: _Hessian, gradient: Tensor, breaks: Tensor) -> Tensor:
    """The model's first minimum along x − t·gradient, whose coordinates halt at t = `breaks`."""
    # Between two breaks the model is a parabola. They are taken from the last to the first.
    ends, order = breaks.sort(dim=1, descending=True)
    begins = torch.cat([ends[:, 1:], torch.zeros_like(ends[:, :1])], 1)
    gradient = gradient.gather(1, order)
    parts = hessian.w.gather(2, order[:, None].expand_as(hessian.w)) * gradient[:, None]
    speed, moving = gradient.square().cumsum(1), parts.cumsum(2)
    halted = (parts.roll(-1, 2) * begins[:, None]).flip(2).cumsum(2).flip(2)
    signed = moving * hessian.signs[:, None]
    lowest = (speed - (signed * halted).sum(1)) / (hessian.scale * speed + (signed * moving).sum(1))
    times = lowest.maximum(begins).where((lowest < ends) & (ends > 0), ends[:, :1])
    return times.amin(1, keepdim=True)
