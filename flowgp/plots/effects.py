"""Marginal effects, from a table of `mean`, `lower` and `upper` indexed by a grid."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from flowgp.plots.style import label


def draw(ax: Axes, table: pd.DataFrame, level: float) -> Axes:
    names, band = list(table.index.names), f"{level:.0%} credible band"
    numeric = [table.index.get_level_values(name).dtype.kind == "f" for name in names]
    if numeric == [True, True]:
        return _surface(ax, table, band)
    across = names[numeric.index(True) if any(numeric) else 0]
    others = [name for name in names if name != across]
    for group, rows in table.groupby(level=others[0]) if others else [(None, table)]:
        x = rows.index.get_level_values(across)
        name = band if group is None else label(f"{others[0]}={group}")
        if any(numeric):
            (line,) = ax.plot(x, rows["mean"], label=name)
            ax.fill_between(x, rows["lower"], rows["upper"], color=line.get_color(), alpha=0.25)
        else:
            reach = np.abs(rows[["lower", "upper"]].to_numpy().T - rows["mean"].to_numpy())
            ax.errorbar(list(map(label, x)), rows["mean"], reach, fmt="o", capsize=4, label=name)
    ax.set(xlabel=label(across), ylabel="fitted function")
    ax.legend(title=band if others else None)
    return ax


def _surface(ax: Axes, table: pd.DataFrame, band: str) -> Axes:
    """The mean in colour, with the band's width as labelled lines."""
    mean, width = table["mean"].unstack(0), (table["upper"] - table["lower"]).unstack(0)
    filled = ax.contourf(mean.columns, mean.index, mean, levels=14)
    ax.figure.colorbar(filled, ax=ax, label="fitted function")
    ax.clabel(ax.contour(width.columns, width.index, width, 4, colors="white", linewidths=0.8))
    across, up = map(label, table.index.names)
    ax.set(xlabel=across, ylabel=up, title=f"White lines: the width of the {band}")
    return ax
