"""ROC and calibration curves, from a table of `observed` (0 or 1) and `mean` (the chance of 1)."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter
from scipy.stats import beta
from sklearn.metrics import roc_curve

from flowgp.plots.colours import RELEVANT
from flowgp.plots.predictions import bins
from flowgp.plots.style import label


def roc(ax: Axes, table: pd.DataFrame) -> Axes:
    if table["observed"].nunique() > 1:
        ax.plot(*roc_curve(table["observed"], table["mean"])[:2], color=RELEVANT)
    else:
        ax.text(0.05, 0.9, "The test rows are all of one class.")
    ax.set(xlabel="false positive rate", ylabel="true positive rate")
    return _square(ax)


def calibration(ax: Axes, table: pd.DataFrame, positive: str) -> Axes:
    """The share of the positive class by predicted probability, with Clopper–Pearson intervals."""
    groups = bins(table)
    predicted, hits, rows = groups["mean"].mean(), groups["observed"].sum(), groups.size()
    ax.plot(predicted, hits / rows, "o-", ms=4, color=RELEVANT)
    lower = np.where(hits > 0, beta.ppf(0.025, hits, rows - hits + 1), 0)
    upper = np.where(hits < rows, beta.ppf(0.975, hits + 1, rows - hits), 1)
    ax.vlines(predicted, lower, upper, RELEVANT, alpha=0.35)
    ax.set(
        xlabel=f"predicted probability of {label(positive, 20)}",
        ylabel="its share of the test rows",
    )
    end = min(1, 1.2 * max(predicted.max(), upper.max()))  # zoom in on a rare class
    return _square(ax, end)


def _square(ax: Axes, end: float = 1) -> Axes:
    ax.plot([0, end], [0, end], color="black", lw=0.8, ls="--")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return ax
