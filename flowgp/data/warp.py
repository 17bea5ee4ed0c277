"""Warps: increasing Box-Cox transforms that remove a column's skew, and the candidates to try."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import boxcox, inv_boxcox

POWERS = (0.0, 0.25, 0.5, 0.75)
OFFSETS = 2.0 ** np.arange(-7, 4)
"""How far a shifted origin lies below the minimum, in median distances from the minimum."""
EDGE = 0.05
"""The origin lies at least as far below the minimum as this quantile lies above it.

That leaves room for new values below the minimum.
"""
REACH = 3.0
"""The factor by which the curve extends past the training values, before it becomes linear."""


@dataclass(frozen=True)
class Warp:
    """Box-Cox of (value − origin)/scale from `low` to `high`, and a straight line beyond.

    A negative scale mirrors it, for a long left tail. If it is `positive`, it goes on below `low`
    as a logarithm, so that its inverse is above zero everywhere.
    """

    power: float
    origin: float
    scale: float
    low: float
    high: float
    positive: bool

    @classmethod
    def over(
        cls, values: np.ndarray, power: float, origin: float, positive: bool, reach: float = REACH
    ) -> Self:
        """The warp whose curved part covers `values`, which all lie on one side of `origin`."""
        distances = values - origin
        near, far = sorted([distances.min(), distances.max()], key=abs)
        low, high = sorted([origin + near / reach, origin + far * reach])
        low = max(low, values.min() / reach) if positive else low
        scale = float(np.median(distances))
        return cls(power, float(origin), scale, float(low), float(high), positive)

    @classmethod
    def stacked(cls, warps: list[Self]) -> Self:
        """All of `warps`, which agree in `positive`, as one that gives a row for each."""
        fields = [[warp.power, warp.origin, warp.scale, warp.low, warp.high] for warp in warps]
        power, origin, scale, low, high = np.reshape(fields, (-1, 5)).T[:, :, None]
        return cls(power, origin, scale, low, high, any(warp.positive for warp in warps))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        knot = np.clip(values, self.low, self.high)
        beyond = values - knot
        if self.positive:
            with np.errstate(all="ignore"):
                beyond = np.where(beyond < 0, knot * np.log(values.clip(min=0) / knot), beyond)
        return self._curve(knot) + self._slope(knot) * beyond

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        ends = self._curve(np.array([self.low, self.high]))
        on_curve = np.clip(warped, *ends)
        knot = self.origin + self.scale * inv_boxcox(np.sign(self.scale) * on_curve, self.power)
        below = np.minimum(warped - ends[0], 0) / self._slope(self.low)
        above = np.maximum(warped - ends[1], 0) / self._slope(self.high)
        return (knot * np.exp(below / self.low) if self.positive else knot + below) + above

    def allows(self, values: np.ndarray) -> np.ndarray:
        """A mask of the values in the warp's domain: those above 0 if it is `positive`."""
        return (values > 0) | (not self.positive)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """The log derivative, or log Jacobian. A `positive` warp has one only above 0."""
        slope = np.log(self._slope(np.clip(values, self.low, self.high)))
        return slope - np.log(np.minimum(values / self.low, 1)) if self.positive else slope

    def formula(self, name: str) -> str:
        """The warp of the column `name` as text, such as `log(dose + 1)`."""
        digits = 3 + int(np.log10(max(1, abs(self.origin / self.scale))))
        shift = np.format_float_positional(abs(self.origin), digits, fractional=False, trim="-")
        if self.scale < 0:
            inner = f"{'−' * (self.origin < 0)}{shift} − {name}" if self.origin else f"−{name}"
        else:
            inner = f"{name} {'−' if self.origin > 0 else '+'} {shift}" if self.origin else name
        curve = f"log({inner})" if self.power == 0 else f"({inner})^{self.power:g}"
        return "−" * (self.scale < 0) + curve

    def _curve(self, values: np.ndarray) -> np.ndarray:
        return np.sign(self.scale) * boxcox((values - self.origin) / self.scale, self.power)

    def _slope(self, values: np.ndarray | float) -> np.ndarray:
        return np.power((values - self.origin) / self.scale, self.power - 1) / abs(self.scale)


def candidates(values: np.ndarray, keep_positive: bool) -> list[Warp]:
    """Powers of values that have one sign, and logarithms and roots from a shifted origin."""
    positive, found = keep_positive and bool(values.min() > 0), []
    with np.errstate(all="ignore"):
        for sign in (1, -1):
            first = (sign * values).min()
            typical = np.median((sign * values - first)[sign * values > first])
            origins = first - typical * OFFSETS
            shifted = [(0.0, at) for at in origins] + [(0.5, at) for at in origins[2::3]]
            nearest = 2 * first - np.quantile(sign * values, EDGE)
            pairs = [(power, 0.0) for power in POWERS if first > 0]
            pairs += [(power, at) for power, at in shifted if at <= nearest]
            found += [Warp.over(values, power, sign * at, positive) for power, at in pairs]
        return list(itertools.compress(found, _are_sound(found)))


def credited_log_slopes(
    warps: list[Warp], values: np.ndarray, rows: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Each warp's log slope at these rows, capped by the mean slope between a value's neighbours.

    Without the cap, a warp could raise the likelihood without bound by being steep at the smallest
    value, or at a tie. A value that m rows share has the m rows on either side as its neighbours.
    """
    _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    stops, ties, each = ties.cumsum()[which[rows]], ties[which[rows]], Warp.stacked(warps)
    left, right = np.sort(values).take([stops - 2 * ties, stops + ties - 1], mode="clip")
    with np.errstate(all="ignore"):
        across = np.log((each(right) - each(left)) / (right - left))
    # Between values that differ in their last digits alone, a difference is all rounding.
    apart = right - left > 1e-9 * np.maximum(np.abs(right), abs(each.scale))
    return np.minimum(np.where(apart, across, np.inf), each.log_slope(values[rows]))


def _are_sound(warps: list[Warp]) -> np.ndarray:
    """Which warps are finite, with their log slopes, at both ends of their curves."""
    each = Warp.stacked(warps)
    ends = np.c_[each.low, each.high]
    return (np.isfinite(each(ends)) & np.isfinite(each.log_slope(ends))).all(axis=1)
