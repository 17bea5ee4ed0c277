"""Plot the posterior of θ, the ARD weights: ranked by median, in pairs, and overlaid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from flowgp.plots import groups, theta_axis
from flowgp.plots.colours import RELEVANT, TRUTH
from flowgp.plots.style import WIDTH, label, with_fonts
from flowgp.plots.theta_axis import colours

_LEGEND: dict[str, Any] = {"fontsize": 8, "frameon": False, "columnspacing": 1}


def ranked(
    ax: Axes,
    table: pd.DataFrame,
    threshold: float,
    truth: pd.Series | None = None,
    length: int = 32,
) -> Axes:
    """One named row per covariate of a relevance table. `truth` is θ by name, where known."""
    rows = np.arange(len(table))
    median, lower, upper, true = theta_axis.logs(table, theta_axis.floor(threshold), truth)
    ax.hlines(rows, lower, upper, colours(table))
    ax.scatter(median, rows, 18, colours(table), zorder=3)
    ax.scatter(true, rows, 30, TRUTH, marker="x", zorder=4)
    ax.axvline(np.log10(threshold), color="black", lw=0.8, ls="--")
    ax.set_yticks(rows, _labels(table, length), fontsize=8)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel=theta_axis.axis_label(table))
    _powers(ax.xaxis, threshold, 4)
    keys = {
        text: Line2D([], [], color=colour, marker="o", ms=4)
        for text, colour in theta_axis.keys(table).items()
    }
    keys["threshold"] = Line2D([], [], color="black", lw=0.8, ls="--")
    if truth is not None:
        keys["true θ, if not 0"] = Line2D([], [], color=TRUTH, marker="x", ls="")
    ax.legend(list(keys.values()), keys, loc=(0, 1), ncols=5, **_LEGEND)
    return with_fonts(ax)


def overview(table: pd.DataFrame, threshold: float, truth: pd.Series | None = None) -> Figure:
    """`ranked`, as a panel."""
    figure = Figure((WIDTH, 1.3 + 0.17 * max(5, len(table))), layout="constrained")
    ax = ranked(figure.add_subplot(), table, threshold, truth, length=18)
    legend: Any = ax.get_legend()
    texts = [text.get_text() for text in legend.get_texts()]
    figure.legend(legend.legend_handles, texts, loc="outside upper center", ncols=2, **_LEGEND)
    legend.remove()
    return figure


def overlaid(ax: Axes, draws: Sequence[tuple[str, pd.Series]], threshold: float) -> Axes:
    """The densities of one covariate's log θ under several fits, each given with its colour."""
    least = 1e3 * theta_axis.floor(threshold)
    logs = [np.log10(theta.clip(lower=1e-3 * least).to_numpy()) for _, theta in draws]
    low, high = np.quantile(np.concatenate(logs), [0.002, 0.998]).clip(np.log10(least))
    grid = np.linspace(low - 0.3, high + 0.3, 120)
    for (colour, _), values in zip(draws, logs, strict=True):
        if len(values) == 1:  # a point estimate
            ax.axvline(max(values[0], low), color=colour)
            continue
        width = max(
            0.7 * np.ptp(np.quantile(values, [0.25, 0.75])) * len(values) ** -0.2, grid[1] - grid[0]
        )
        kernels = np.exp(-0.5 * ((grid[:, None] - values) / width) ** 2)
        ax.plot(grid, kernels.mean(1) / (width * np.sqrt(2 * np.pi)), color=colour, lw=1.3)
    ticks = theta_axis.ticks(grid[0], grid[-1], 0, 5)
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set(xlabel="θ", ylabel="posterior density", yticks=[], ylim=(0, None))
    return ax


def pairs(draws: pd.DataFrame, threshold: float) -> Figure:
    """A pair plot of draws of θ, a column per covariate, with histograms on the diagonal."""
    logs, size = np.log10(draws.clip(lower=theta_axis.floor(threshold))), draws.shape[1]
    figure = Figure((WIDTH, 0.9 * WIDTH), layout="constrained")
    axes = figure.subplots(size, size, sharex="col")
    for (i, j), ax in np.ndenumerate(axes):
        if j > i:
            ax.remove()
            continue
        if i == j:
            ax.hist(logs.iloc[:, j], 30, color=RELEVANT, histtype="stepfilled")
        else:
            ax.plot(logs.iloc[:, j], logs.iloc[:, i], ".", ms=3, alpha=0.3, color=RELEVANT, mew=0)
            _powers(ax.yaxis, threshold, 2)
        _powers(ax.xaxis, threshold, 2)
        ax.set(xlabel=label(draws.columns[j], 14), ylabel=label(draws.columns[i], 14))
        ax.tick_params(labelsize=8, left=i != j, labelleft=i != j)
        with_fonts(ax).label_outer()
    return figure


def _labels(table: pd.DataFrame, length: int) -> list[str]:
    marks = groups.marks(table)
    return [label(name, length) + mark for name, mark in zip(table["name"], marks, strict=True)]


def _powers(axis: Axis, threshold: float, most: int) -> None:
    """Set the ticks of an axis of log₁₀ θ."""
    low, high = axis.get_data_interval()
    ticks = theta_axis.ticks(low, high, theta_axis.floor(threshold), most)
    axis.set_ticks(list(ticks), list(ticks.values()))
