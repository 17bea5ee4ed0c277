"""How predictions fare on test rows, from a table of `observed`, `mean`, `std` and `cdf`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from flowgp.plots.style import IDLE, RELEVANT

MOST_POINTS = 1000


def against_observed(ax: Axes, table: pd.DataFrame) -> Axes:
    rows = table.sample(min(len(table), MOST_POINTS), random_state=0)
    observed, mean, std = rows["observed"], rows["mean"], rows["std"]
    ax.vlines(observed, mean - std, mean + std, RELEVANT, alpha=0.2, lw=0.8)
    ax.plot(observed, mean, ".", ms=5, color=RELEVANT)
    ends = observed.min(), observed.max()
    ax.plot(ends, ends, color="black", lw=0.8, ls="--")
    shown = f"{len(rows):,} of {len(table):,}" if len(rows) < len(table) else f"{len(table):,}"
    ax.set(xlabel=f"observed, in {shown} test rows", ylabel="predicted mean ± standard deviation")
    return ax


def calibration(ax: Axes, table: pd.DataFrame) -> Axes:
    """The share of rows inside each central predictive interval, against its probability."""
    levels, needed = np.linspace(0, 1, 101), np.sort(np.abs(2 * table["cdf"] - 1))
    chance = 1.96 * np.sqrt(levels * (1 - levels) / len(table))
    band = np.clip([levels - chance, levels + chance], 0, 1)
    ax.fill_between(levels, *band, color=IDLE, alpha=0.3, lw=0, label="within chance (95%)")
    ax.plot(levels, np.searchsorted(needed, levels) / len(table), color=RELEVANT, label="this fit")
    ax.set(xlabel="central predictive interval", ylabel="test rows inside it")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    ax.legend(loc="upper left", frameon=False)
    return ax
