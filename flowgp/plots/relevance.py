"""The θ posterior, sorted by its median."""

import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from flowgp.plots.style import IDLE, RELEVANT, TRUTH, label

NAMED = 25


def ranked(ax: Axes, table: pd.DataFrame, threshold: float, truth: pd.Series | None = None) -> Axes:
    """One named row per covariate of a relevance table. `truth` is θ by name, where known."""
    rows, (median, lower, upper, true) = np.arange(len(table)), _logs(table, threshold, truth)
    colours = np.where(table["probability"] > 0.5, RELEVANT, IDLE)
    ax.hlines(rows, lower, upper, colours)
    ax.scatter(median, rows, 18, colours, zorder=3)
    if truth is not None:
        ax.scatter(true, rows, 30, TRUTH, marker="x", zorder=4, label="true θ, if above 0")
    ax.axvline(np.log10(threshold), color="black", lw=0.8, ls="--", label="threshold")
    ax.set_yticks(rows, [label(name) for name in table["name"]], fontsize=8)
    ax.set(ylim=(len(table) - 0.4, -0.6), xlabel="θ: median and 90% interval")
    ax.xaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=_POWERS)
    ax.legend(loc="lower right", fontsize=8)
    return ax


def profile(
    ax: Axes, table: pd.DataFrame, threshold: float, truth: pd.Series | None = None
) -> Axes:
    """All covariates by rank and without names, which stays readable for thousands."""
    rank, (median, lower, upper, true) = np.arange(len(table)) + 1, _logs(table, threshold, truth)
    ax.fill_between(rank, lower, upper, step="mid", color=IDLE, alpha=0.3, lw=0)
    ax.scatter(rank, median, 6, np.where(table["probability"] > 0.5, RELEVANT, IDLE))
    if truth is not None:
        ax.scatter(rank, true, 20, TRUTH, marker="x")
    ax.axhline(np.log10(threshold), color="black", lw=0.8, ls="--")
    ax.set(xlabel=f"all {len(table):,} covariates, by rank", ylabel="θ")
    ax.yaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=_POWERS)
    return ax


def png(table: pd.DataFrame, threshold: float) -> bytes:
    """The top covariates by name, beside all of them if there are more."""
    top, crowded = table.head(NAMED), len(table) > NAMED
    width, height = 10 if crowded else 6.5, max(2.5, 1.2 + 0.17 * len(top))
    figure = Figure((width, height), dpi=90)
    margin = (0.4 + 0.07 * max(len(label(name)) for name in top["name"])) / width
    box = {"left": margin, "right": 0.98, "bottom": 0.55 / height, "top": 1 - 0.4 / height}
    axes = figure.subplots(1, 1 + crowded, squeeze=False, gridspec_kw=box)[0]
    ranked(axes[0], top, threshold)
    if crowded:
        profile(axes[1], table, threshold)
    relevant = (table["probability"] > 0.5).sum()
    figure.suptitle(f"{relevant} of {len(table):,} covariates are relevant (blue)", fontsize=11)
    figure.savefig(buffer := io.BytesIO(), format="png", pil_kwargs={"compress_level": 2})
    return buffer.getvalue()


def _logs(table: pd.DataFrame, threshold: float, truth: pd.Series | None) -> list[np.ndarray]:
    """log₁₀ of the median, the interval's ends and the truth, cut off far below the threshold."""
    true = np.full(len(table), np.nan) if truth is None else truth.reindex(table["name"]).to_numpy()
    columns = [table[name].to_numpy() for name in ("median", "lower", "upper")]
    floor = threshold * 1e-7
    return [np.log10(np.maximum(c, floor)) for c in (*columns, np.where(true > 0, true, np.nan))]


_POWERS = FuncFormatter(lambda power, _: f"{10**power:.2g}")
