"""Increasing transforms that take the skew out of a column, and the ones worth trying on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import boxcox, inv_boxcox

POWERS = (0.0, 0.25, 0.5, 0.75)
OFFSETS = 2.0 ** np.arange(-7, 4)
"""How far a shifted origin lies before the first value, in typical distances from that value."""
EDGE = 0.05
"""It lies at least as far before it as this quantile lies behind, since new values may too."""
REACH = 3.0
"""By what factor the curve goes on past the training values, before it turns straight."""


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
        """The one whose curve covers these values, which all lie on one side of the origin."""
        distances = values - origin
        near, far = sorted([distances.min(), distances.max()], key=abs)
        low, high = sorted([origin + near / reach, origin + far * reach])
        low = max(low, values.min() / reach) if positive else low
        scale = float(np.median(distances))
        return cls(power, float(origin), scale, float(low), float(high), positive)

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
        """Which of them its inverse can give."""
        return (values > 0) | (not self.positive)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """Of a `positive` warp, at positive values alone."""
        slope = np.log(self._slope(np.clip(values, self.low, self.high)))
        return slope - np.log(np.minimum(values / self.low, 1)) if self.positive else slope

    def formula(self, name: str) -> str:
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
        return [warp for warp in found if _is_sound(warp)]


def credited_log_slopes(warps: list[Warp], values: np.ndarray) -> np.ndarray:
    """Each warp's log slope at each value, but no more than across that value's neighbours.

    A warp could else gain without end by a steep stretch at the smallest value, or at one that many
    rows share. A value that m rows share has the m rows on either side as its neighbours.
    """
    distinct, which, ties = np.unique(values, return_inverse=True, return_counts=True)
    ordered, stops = np.sort(values), ties.cumsum()
    left, right = ordered.take([stops - 2 * ties, stops + ties - 1], mode="clip")
    slopes = np.empty((len(warps), len(distinct)))
    for row, warp in zip(slopes, warps, strict=True):
        with np.errstate(all="ignore"):
            across = np.log((warp(right) - warp(left)) / (right - left))
        # Between values that differ in their last digits alone, a difference is all rounding.
        apart = right - left > 1e-9 * np.maximum(np.abs(right), abs(warp.scale))
        row[:] = np.minimum(np.where(apart, across, np.inf), warp.log_slope(distinct))
    return slopes[:, which]


def _is_sound(warp: Warp) -> bool:
    """Whether floating point can hold it."""
    ends = np.array([warp.low, warp.high])
    return bool(np.isfinite([*warp(ends), *warp.log_slope(ends)]).all())
