"""Plot predictions on test rows, from a table of `observed`, `mean`, `std` and `cdf`.

Counts also have `cdf_below`, the probability of a smaller count.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import PercentFormatter
from pandas.api.typing import DataFrameGroupBy

from flowgp.data.messages import count
from flowgp.plots.colours import GROUPED, IDLE, RELEVANT, TRUTH

MOST_POINTS = 1000
FEWEST_BINS, MOST_BINS, IN_BIN = 4, 10, 10


def against_observed(ax: Axes, table: pd.DataFrame) -> Axes:
    """Plot predicted against observed. A gross outlier is an arrowhead at the edge."""
    errors = (table["observed"] - table["mean"]).abs()
    reach = np.ptp(table["mean"]) + 10 * errors.median()
    window = table["mean"].min() - reach, table["mean"].max() + reach
    far = ~table["observed"].between(*window)
    rows = _some(table[~far])
    observed, mean, std = rows["observed"], rows["mean"], rows["std"]
    lower, upper = np.clip([mean - std, mean + std], *window)
    ax.vlines(observed, lower, upper, RELEVANT, alpha=0.2, lw=0.8)
    ax.plot(observed, mean, ".", ms=5, color=RELEVANT)
    ends = observed.min(), observed.max()
    ax.plot(ends, ends, color="black", lw=0.8, ls="--")
    if far.any():
        for edge, marker in zip(ax.get_xlim(), "<>", strict=True):
            beyond = table["mean"][far & ((table["observed"] > ends[1]) == (marker == ">"))]
            ax.plot(np.full(len(beyond), edge), beyond, marker, ms=5, color=TRUTH)
    said = f"observed, in {_shown(len(rows) + far.sum(), table)}"
    said += f";\n{count(far.sum(), 'arrowhead')} far off the axis" * bool(far.any())
    ax.set(xlabel=said, ylabel="predicted mean ± standard deviation")
    return ax


def counts(ax: Axes, table: pd.DataFrame) -> Axes:
    """Plot counts against their predicted mean, on square-root axes to even out Poisson noise."""
    rows, means = _some(table), bins(table)[["mean", "observed"]].mean()
    ax.plot(rows["mean"], rows["observed"], ".", ms=5, alpha=0.5, mew=0, color=RELEVANT)
    ax.plot(
        means["mean"], means["observed"], "o-", ms=4, color=GROUPED, label="mean of a group of rows"
    )
    ends = table["mean"].min(), table["mean"].max()
    ax.plot(ends, ends, color="black", lw=0.8, ls="--")
    _roots(ax.xaxis, smallest=0.01)
    _roots(ax.yaxis, smallest=1)
    ax.set(xlabel="predicted mean", ylabel=f"observed count, in {_shown(len(rows), table)}")
    ax.legend(loc="upper left", frameon=False)
    return ax


def calibration(ax: Axes, table: pd.DataFrame) -> Axes:
    """Plot the share of rows inside each central predictive interval against its probability.

    A count spans a range of the cdf, and counts as inside by the fraction of that range that is.
    That is the non-randomised probability integral transform (PIT) of Czado, Gneiting and Held
    (2009).
    """
    levels, cdf = np.linspace(0, 1, 101), table["cdf"].to_numpy()
    below = np.asarray(table.get("cdf_below", cdf))
    width = np.maximum(cdf - below, 1e-12)
    below = below.clip(max=1 - width)

    def up_to(level: float) -> float:
        return ((level - below) / width).clip(0, 1).mean()

    chance = 1.96 * np.sqrt(levels * (1 - levels) / len(table))
    band = np.clip([levels - chance, levels + chance], 0, 1)
    ax.fill_between(levels, *band, color=IDLE, alpha=0.3, lw=0, label="within chance (95%)")
    inside = [up_to((1 + level) / 2) - up_to((1 - level) / 2) for level in levels]
    ax.plot(levels, inside, color=RELEVANT, label="this fit")
    ax.set(xlabel="central predictive interval", ylabel="test rows inside it")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper left", frameon=False)
    return ax


def bins(table: pd.DataFrame) -> DataFrameGroupBy:
    """The rows in groups of about equal size, by their predicted mean."""
    number = int(np.clip(len(table) // IN_BIN, FEWEST_BINS, MOST_BINS))
    edges = np.quantile(table["mean"], np.linspace(0, 1, number + 1)[1:-1])
    return table.groupby(np.searchsorted(edges, table["mean"]))


def _roots(axis: Axis, smallest: float) -> None:
    """Put an axis on a square-root scale, with round ticks that do not overlap."""
    both_ways = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: np.sign(x) * np.square(x))
    getattr(axis.axes, f"set_{axis.axis_name}scale")("function", functions=both_ways)  # type: ignore[attr-defined]
    axis.axes.autoscale()
    (low, high), ticks = np.clip(axis.get_view_interval(), 0, None), list[float]()
    spacing = (np.sqrt(high) - np.sqrt(low)) / 12
    for tick in [0, *smallest * np.outer(10.0 ** np.arange(16), [1, 2, 5]).ravel()]:
        if low <= tick <= high and (not ticks or np.sqrt(tick) - np.sqrt(ticks[-1]) > spacing):
            ticks.append(tick)
    if len(ticks) > 2:  # in a narrower range, the default ticks are fine
        axis.set_ticks(ticks)
    axis.set_major_formatter("{x:g}")


def _some(table: pd.DataFrame) -> pd.DataFrame:
    return table.sample(min(len(table), MOST_POINTS), random_state=0)


def _shown(rows: int, table: pd.DataFrame) -> str:
    return f"{rows:,} of " * int(rows < len(table)) + f"{len(table):,} test rows"
