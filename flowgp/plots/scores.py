"""Box plots of scores over repeats, and ELBO curves."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

FEW = 10
"""With at most this many repeats, each is also drawn as a point."""


class Box(NamedTuple):
    """One box of a box plot."""

    position: float
    colour: str
    values: np.ndarray


def floor(facets: Iterable[np.ndarray]) -> float:
    """The lower limit for an axis of LPDS, so that one very poor fit does not flatten all boxes.

    A score is an outlier only relative to its own facet, and never within 1 of that facet's median.
    """
    usual = []
    for values in facets:
        centre = np.median(values)
        usual += [*values[values >= centre - max(1, 3 * (values.max() - centre))]]
    return float(min(usual) - 0.1 * (np.ptp(usual) or 1))


def box(ax: Axes, found: Box, width: float, lowest: float, upright: bool = True) -> None:
    """Quartiles, whiskers and outliers. A value below `lowest` is an arrowhead there."""
    position, colour, values = found

    def plot(
        positions: Sequence[float], scores: Sequence[float] | np.ndarray, **how: object
    ) -> None:
        shown = positions, np.maximum(scores, lowest)
        ax.plot(*(shown if upright else shown[::-1]), color=colour, **how)  # type: ignore[arg-type]

    q1, median, q3 = np.quantile(values, [0.25, 0.5, 0.75])
    inside = np.abs(values - (q1 + q3) / 2) <= 2 * (q3 - q1)
    if len(values) > 2:
        a, b, line_break = position - width / 2, position + width / 2, np.nan
        outline = [a, b, b, a], np.maximum([q1, q1, q3, q3], lowest)
        ax.fill(*(outline if upright else outline[::-1]), fc=to_rgba(colour, 0.3), ec=colour)
        ends = [
            values[inside].min(),
            q1,
            line_break,
            q3,
            values[inside].max(),
            line_break,
            median,
            median,
        ]
        plot([*[position] * 6, a, b], ends, lw=1.2)
    points = values[(values >= lowest) & (~inside | (len(values) <= FEW))]
    size = 7 if len(values) <= 2 else 3
    plot([position] * len(points), points, marker="o", ms=size, mew=0, ls="")
    if values.min() < lowest:
        plot([position], [lowest], marker="v" if upright else "<", ls="")


def elbo_curves(ax: Axes, curves: Sequence[tuple[str, pd.DataFrame]]) -> Axes:
    """Tables of `step` and `elbo`, each with its colour. The steep start runs off the axis."""
    for colour, curve in curves:
        ax.plot(curve["step"], curve["elbo"], color=colour, lw=1.1, marker="." * (len(curve) < 3))
    later = pd.concat([curve["elbo"].iloc[len(curve) // 8 :] for _, curve in curves])
    low, high = later.quantile(0.02), max(curve["elbo"].max() for _, curve in curves)
    if high > low:
        ax.set_ylim(low - 0.3 * (high - low), high + 0.05 * (high - low))
    ax.set(xlabel="step", ylabel="ELBO")
    return ax
