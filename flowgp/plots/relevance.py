"""Plot the posterior of θ, the ARD weights: ranked by median, in pairs, and as a model size."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from flowgp.plots import groups, theta_axis
from flowgp.plots.colours import IDLE, RELEVANT, TRUTH
from flowgp.plots.style import label, with_fonts
from flowgp.plots.theta_axis import NAMED, colours


def ranked(ax: Axes, table: pd.DataFrame, threshold: float, truth: pd.Series | None = None) -> Axes:
    """One named row per covariate of a relevance table. `truth` is θ by name, where known."""
    rows = np.arange(len(table))
    median, lower, upper, true = theta_axis.logs(table, threshold, truth)
    ax.hlines(rows, lower, upper, colours(table))
    ax.scatter(median, rows, 18, colours(table), zorder=3)
    ax.scatter(true, rows, 30, TRUTH, marker="x", zorder=4)
    ax.axvline(np.log10(threshold), color="black", lw=0.8, ls="--")
    ax.set_yticks(rows, _labels(table), fontsize=8)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel=theta_axis.axis_label(table))
    _powers(ax.xaxis, threshold)
    keys = {
        text: Line2D([], [], color=colour, marker="o", ms=4)
        for text, colour in theta_axis.keys(table).items()
    }
    keys["threshold"] = Line2D([], [], color="black", lw=0.8, ls="--")
    if truth is not None:
        keys["true θ, if not 0"] = Line2D([], [], color=TRUTH, marker="x", ls="")
    ax.legend(
        list(keys.values()), keys, loc=(0, 1), ncols=5, fontsize=8, frameon=False, columnspacing=1
    )
    return with_fonts(ax)


def profile(
    ax: Axes, table: pd.DataFrame, threshold: float, truth: pd.Series | None = None
) -> Axes:
    """All covariates by rank and without names, which stays readable for thousands."""
    rank, many = np.arange(len(table)) + 1, len(table) > 1000
    median, lower, upper, true = theta_axis.logs(table, threshold, truth)
    ax.fill_between(rank, lower, upper, step="mid", color=IDLE, alpha=0.3, lw=0, rasterized=many)
    ax.scatter(rank, median, 6, colours(table), rasterized=many)
    ax.scatter(rank, true, 20, TRUTH, marker="x")
    ax.axhline(np.log10(threshold), color="black", lw=0.8, ls="--")
    ax.set(xlabel=f"all {len(table):,} covariates, by rank")
    ax.yaxis.tick_right()
    _powers(ax.yaxis, threshold)
    return ax


def overview(table: pd.DataFrame, threshold: float, truth: pd.Series | None = None) -> Figure:
    """The top covariates by name, beside all of them if there are more."""
    top, has_more = table.head(NAMED), len(table) > NAMED
    width, height = 10 if has_more else 7.5, max(2.5, 1.4 + 0.17 * len(top))
    figure = Figure((width, height), dpi=90)
    ems = max(sum(map(_ems, name)) for name in _labels(top))
    box = {"left": min(0.25 + ems / 9, 4.5) / width, "right": 1 - 0.75 / width, "wspace": 0.05}
    box |= {"bottom": 0.55 / height, "top": 1 - 0.65 / height}
    axes = figure.subplots(1, 1 + has_more, squeeze=False, gridspec_kw=box)[0]
    ranked(axes[0], top, threshold, truth)
    if has_more:
        profile(axes[1], table, threshold, truth)
    figure.suptitle(theta_axis.title(table), fontsize=11)
    return figure


def pairs(draws: pd.DataFrame, threshold: float) -> Figure:
    """A pair plot of draws of θ, a column per covariate, with histograms on the diagonal."""
    logs, size = np.log10(draws.clip(lower=theta_axis.floor(threshold))), draws.shape[1]
    figure = Figure((1 + 1.9 * size, 0.6 + 1.6 * size), layout="constrained")
    axes = figure.subplots(size, size, sharex="col")
    for (i, j), ax in np.ndenumerate(axes):
        if j > i:
            ax.remove()
            continue
        if i == j:
            ax.hist(logs.iloc[:, j], 30, color=RELEVANT, histtype="stepfilled")
        else:
            ax.plot(logs.iloc[:, j], logs.iloc[:, i], ".", ms=3, alpha=0.3, color=RELEVANT, mew=0)
            _powers(ax.yaxis, threshold, 3)
        _powers(ax.xaxis, threshold, 3)
        ax.set(xlabel=label(draws.columns[j], 20), ylabel=label(draws.columns[i], 20))
        ax.tick_params(labelsize=8, left=i != j, labelleft=i != j)
        with_fonts(ax).label_outer()
    return figure


def sizes(distributions: dict[str, pd.Series]) -> Figure:
    """Probabilities by the number of covariates, a panel for each way of counting them."""
    figure = Figure((4.5 * len(distributions), 2.8), layout="constrained")
    axes = figure.subplots(1, len(distributions), squeeze=False)[0]
    for ax, (counted, chances) in zip(axes, distributions.items(), strict=True):
        likely = chances[chances > 1e-3 * chances.max()]
        ax.bar(likely.index, likely, color=RELEVANT)
        ax.set(xlabel=counted, ylabel="posterior probability")
        ax.set_xlim(max(likely.index.min() - 1.5, -0.6), likely.index.max() + 1.5)
        ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    return figure


def _labels(table: pd.DataFrame) -> list[str]:
    marks = groups.marks(table)
    return [label(name) + mark for name, mark in zip(table["name"], marks, strict=True)]


def _powers(axis: Axis, threshold: float, most: int = 6) -> None:
    """Set the ticks of an axis of log₁₀ θ."""
    low, high = axis.get_data_interval()
    ticks = theta_axis.ticks(low, high, threshold, most)
    axis.set_ticks(list(ticks), list(ticks.values()))


def _ems(letter: str) -> float:
    """An upper estimate of a character's width, in ems."""
    return 1.0 if letter in "MWmw…" or letter > "\u2e80" else 0.72 if letter.isupper() else 0.62
