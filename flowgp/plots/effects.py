"""Plot marginal effects, from a table of `mean`, `lower` and `upper` indexed by a grid."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.patheffects import withStroke

from flowgp.plots.style import label, with_fonts


def draw(ax: Axes, table: pd.DataFrame, level: float) -> Axes:
    names, band = list(table.index.names), f"{level:.0%} credible band"
    numeric = [table.index.get_level_values(name).dtype.kind in "fM" for name in names]
    if numeric == [True, True]:
        return with_fonts(_surface(ax, table, band))
    across = names[numeric.index(True) if any(numeric) else 0]
    other = next((name for name in names if name != across), None)
    groups = dict(iter(table.groupby(level=other))) if other is not None else {"": table}
    handles: list[Any] = []
    for k, rows in enumerate(groups.values()):
        x = rows.index.get_level_values(across)
        if any(numeric):
            handles.append(_band(ax, x, rows))
        else:
            handles.append(_bars(ax, x, rows, 0.6 * ((k + 0.5) / len(groups) - 0.5)))
    ax.set(xlabel=label(across, 60), ylabel=f"fitted function,\nwith its {band}")
    if other is not None:
        ax.legend(handles, map(label, groups), title=label(other), ncols=1 + len(groups) // 12)
    return with_fonts(ax)


def _band(ax: Axes, x: pd.Index, rows: pd.DataFrame) -> Any:
    (line,) = ax.plot(x, rows["mean"])
    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=6))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    ax.fill_between(x, rows["lower"], rows["upper"], color=line.get_color(), alpha=0.25, lw=0)
    return line


def _bars(ax: Axes, levels: pd.Index, rows: pd.DataFrame, shift: float) -> Any:
    positions, texts = np.arange(len(levels)), [label(level, 20) for level in levels]
    slanted = len(texts) * max(map(len, texts)) > 10 * ax.figure.bbox.width / ax.figure.dpi
    ax.set_xticks(positions, texts, rotation=45 * slanted, ha="right" if slanted else "center")
    ax.set_xlim(-0.5, len(levels) - 0.5)
    reach = np.abs(rows[["lower", "upper"]].to_numpy().T - rows["mean"].to_numpy())
    return ax.errorbar(positions + shift, rows["mean"], reach, fmt="o", capsize=4)


def _surface(ax: Axes, table: pd.DataFrame, band: str) -> Axes:
    """The mean in colour, with the band's width as labelled lines."""
    mean, width = table["mean"].unstack(0), (table["upper"] - table["lower"]).unstack(0)
    filled = ax.contourf(mean.columns, mean.index, mean, levels=14)
    ax.figure.colorbar(filled, ax=ax, label="fitted function")
    lines = ax.contour(width.columns, width.index, width, 4, colors="white", linewidths=0.8)
    for text in ax.clabel(lines, fmt="%.3g"):
        text.set_path_effects([withStroke(linewidth=2, foreground="#333333")])
    across, up = map(label, table.index.names)
    ax.set(xlabel=across, ylabel=up)
    ax.set_title(f"White lines: the width of the {band}", fontsize="medium")
    return ax
