"""The θ posterior: sorted by its median, in pairs, and as a model size."""

import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from flowgp.plots.style import IDLE, RELEVANT, TRUTH, label, with_fonts

NAMED = 25


def ranked(ax: Axes, table: pd.DataFrame, threshold: float, truth: pd.Series | None = None) -> Axes:
    """One named row per covariate of a relevance table. `truth` is θ by name, where known."""
    rows, (median, lower, upper, true) = np.arange(len(table)), _logs(table, threshold, truth)
    ax.hlines(rows, lower, upper, _colours(table))
    ax.scatter(median, rows, 18, _colours(table), zorder=3)
    ax.scatter(true, rows, 30, TRUTH, marker="x", zorder=4)
    ax.axvline(np.log10(threshold), color="black", lw=0.8, ls="--")
    ax.set_yticks(rows, [label(name) for name in table["name"]], fontsize=8)
    spread = "median and 90% interval" if (table["upper"] > table["lower"]).any() else "estimate"
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel=f"θ: {spread}")
    _powers(ax.xaxis, threshold)
    keys = {
        "relevant": Line2D([], [], color=RELEVANT, marker="o", ms=4),
        "not relevant": Line2D([], [], color=IDLE, marker="o", ms=4),
        "threshold": Line2D([], [], color="black", lw=0.8, ls="--"),
    }
    if truth is not None:
        keys["true θ, if not 0"] = Line2D([], [], color=TRUTH, marker="x", ls="")
    ax.legend(
        list(keys.values()), keys, loc=(0, 1), ncols=4, fontsize=8, frameon=False, columnspacing=1
    )
    return with_fonts(ax)


def profile(
    ax: Axes, table: pd.DataFrame, threshold: float, truth: pd.Series | None = None
) -> Axes:
    """All covariates by rank and without names, which stays readable for thousands."""
    rank, (median, lower, upper, true) = np.arange(len(table)) + 1, _logs(table, threshold, truth)
    many = len(table) > 1000
    ax.fill_between(rank, lower, upper, step="mid", color=IDLE, alpha=0.3, lw=0, rasterized=many)
    ax.scatter(rank, median, 6, _colours(table), rasterized=many)
    ax.scatter(rank, true, 20, TRUTH, marker="x")
    ax.axhline(np.log10(threshold), color="black", lw=0.8, ls="--")
    ax.set(xlabel=f"all {len(table):,} covariates, by rank")
    ax.yaxis.tick_right()
    _powers(ax.yaxis, threshold)
    return ax


def overview(table: pd.DataFrame, threshold: float, truth: pd.Series | None = None) -> Figure:
    """The top covariates by name, beside all of them if there are more.

    Every trial of a sweep draws this, so the margins are set by hand, which halves the time.
    """
    top, crowded = table.head(NAMED), len(table) > NAMED
    width, height = 10 if crowded else 7.5, max(2.5, 1.4 + 0.17 * len(top))
    figure = Figure((width, height), dpi=90)
    ems = max(sum(map(_ems, label(name))) for name in top["name"])
    box = {"left": min(0.25 + ems / 9, 3.8) / width, "right": 1 - 0.75 / width, "wspace": 0.05}
    box |= {"bottom": 0.55 / height, "top": 1 - 0.65 / height}
    axes = figure.subplots(1, 1 + crowded, squeeze=False, gridspec_kw=box)[0]
    ranked(axes[0], top, threshold, truth)
    if crowded:
        profile(axes[1], table, threshold, truth)
    relevant = (table["probability"] > 0.5).sum()
    figure.suptitle(f"Relevant covariates: {relevant:,} of {len(table):,}", fontsize=11)
    return figure


def png(table: pd.DataFrame, threshold: float, truth: pd.Series | None = None) -> bytes:
    figure, buffer = overview(table, threshold, truth), io.BytesIO()
    figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 2})
    return buffer.getvalue()


def pairs(draws: pd.DataFrame, threshold: float) -> Figure:
    """Draws of θ, a column per covariate: each against each, and alone on the diagonal."""
    logs, size = np.log10(draws.clip(lower=_floor(threshold))), draws.shape[1]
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


def _colours(table: pd.DataFrame) -> list[str]:
    return [RELEVANT if probability > 0.5 else IDLE for probability in table["probability"]]


def _logs(table: pd.DataFrame, threshold: float, truth: pd.Series | None) -> list[np.ndarray]:
    """log₁₀ of the median, the interval's ends and the truth."""
    true = np.full(len(table), np.nan) if truth is None else truth.reindex(table["name"]).to_numpy()
    columns = [table[name].to_numpy() for name in ("median", "lower", "upper")]
    columns.append(np.where(true > 0, true, np.nan))
    return [np.log10(np.maximum(column, _floor(threshold))) for column in columns]


def _floor(threshold: float) -> float:
    """Where the axis ends: an idle θ has a tail of dozens of decades."""
    return 10.0 ** (round(np.log10(threshold)) - 6)


def _powers(axis: Axis, threshold: float, ticks: int = 6) -> None:
    """Mark an axis of logarithms with round values, and with where they are cut off."""
    low, high = axis.get_data_interval()
    if high - low >= 2:
        values = 10 ** np.arange(np.ceil(low - 1e-9), high, np.ceil((high - low) / ticks))
    elif high - low >= 0.9:
        values = np.outer(10 ** np.arange(np.floor(low), high), [1, 3]).ravel()
    else:
        values = np.asarray(MaxNLocator(ticks).tick_values(10**low, 10**high))
    values = values[(0.999 * 10**low <= values) & (values <= 1.001 * 10**high)]
    texts = [("≤" if x < 1.001 * _floor(threshold) else "") + f"{x:.3g}" for x in values]
    axis.set_ticks(np.log10(values), texts)


def _ems(letter: str) -> float:
    """About the most room that a letter takes."""
    return 1.0 if letter in "MWmw…" or letter > "\u2e80" else 0.72 if letter.isupper() else 0.62
