"""Scores over repeats, and the ELBO over the steps of a fit."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

FEW = 10
"""Up to this many repeats are all drawn as points."""


class Box(NamedTuple):
    place: float
    colour: str
    values: np.ndarray


def floor(facets: Iterable[np.ndarray]) -> float:
    """Where to cut an axis of LPDS, so that a wild fit or method does not flatten all boxes.

    A score is wild only beside those of its own facet, and never within 1 of their median.
    """
    usual = []
    for values in facets:
        centre = np.median(values)
        usual += [*values[values >= centre - max(1, 3 * (values.max() - centre))]]
    return float(min(usual) - 0.1 * (np.ptp(usual) or 1))


def box(ax: Axes, found: Box, width: float, lowest: float, upright: bool = True) -> None:
    """Quartiles, whiskers and outliers. A value below `lowest` is an arrowhead there."""
    place, colour, values = found

    def plot(places: Sequence[float], scores: Sequence[float] | np.ndarray, **how: object) -> None:
        shown = places, np.maximum(scores, lowest)
        ax.plot(*(shown if upright else shown[::-1]), color=colour, **how)  # type: ignore[arg-type]

    q1, median, q3 = np.quantile(values, [0.25, 0.5, 0.75])
    inside = np.abs(values - (q1 + q3) / 2) <= 2 * (q3 - q1)
    if len(values) > 2:
        a, b, gap = place - width / 2, place + width / 2, np.nan
        outline = [a, b, b, a], np.maximum([q1, q1, q3, q3], lowest)
        ax.fill(*(outline if upright else outline[::-1]), fc=to_rgba(colour, 0.3), ec=colour)
        ends = [values[inside].min(), q1, gap, q3, values[inside].max(), gap, median, median]
        plot([*[place] * 6, a, b], ends, lw=1.2)
    points = values[(values >= lowest) & (~inside | (len(values) <= FEW))]
    size = 7 if len(values) <= 2 else 3
    plot([place] * len(points), points, marker="o", ms=size, mew=0, ls="")
    if values.min() < lowest:
        plot([place], [lowest], marker="v" if upright else "<", ls="")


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
