"""Draw `theta.png`, for comparing fits side by side: its rows and its axis depend on no fit.

Every fit draws this. So one figure is reused, and labels are plain texts: new axes, ticks and a
legend would take several times as long.
"""

import functools
import io
import textwrap
import threading
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.text import Text
from matplotlib.transforms import IdentityTransform

from flowgp.plots import fonts, theta_axis
from flowgp.plots.colours import IDLE, TRUTH

DPI = 90
ROW, BOTTOM, RIGHT = 13, 40, 22
"""In pixels: a named row, and the margins below and beside the axes."""
LOWEST, HIGHEST = -8, 3
_TICKS = {LOWEST: "≤1e-8", -4: "1e-4", -2: "0.01", 0: "1", HIGHEST: "≥1e3"}
_drawing = threading.Lock()


class Layout(NamedTuple):
    """In pixels: the margins above and to the left of the axes, and their width."""

    top: int
    left: int
    panel: int
    rows: range
    """How many rows the axes may be tall. More covariates get thinner rows, and only some names."""
    names: int


FULL, THUMBNAIL = Layout(96, 140, 290, range(6, 61), 25), Layout(8, 78, 156, range(15, 16), 8)
"""A thumbnail is 256 pixels square, as MLflow shows logged images, and has no heading."""


def draw(
    table: pd.DataFrame,
    threshold: float,
    truth: pd.Series | None = None,
    title: str = "",
    layout: Layout = FULL,
) -> bytes:
    """The PNG of a relevance table, whose index orders the rows. `truth` is θ by name."""
    top, left, panel, heights, names = layout
    named, table = table.index[: None if len(table) <= heights[-1] else names], table.sort_index()
    tall = ROW * (1 + min(max(len(table), heights[0]), heights[-1]))
    width, height = left + panel + RIGHT, BOTTOM + tall + top
    with _drawing:
        figure = (canvas := _canvas()).figure
        (ax,) = figure.axes
        for artist in (*figure.texts, *ax.lines, *ax.collections):
            artist.remove()
        figure.set_size_inches(width / DPI, height / DPI)
        ax.set_position((left / width, BOTTOM / height, panel / width, tall / height))
        _intervals(ax, table, threshold, truth, max(1, len(table) / heights[-1]))
        _names(ax, table["name"], np.flatnonzero(table.index.isin(named)))
        if layout is FULL:
            _heading(ax, table, title, truth is not None)
        canvas.draw()
        png, quickly = io.BytesIO(), {"compress_level": 1}
        imsave(png, canvas.buffer_rgba(), format="png", origin="upper", pil_kwargs=quickly)
        return png.getvalue()


def _heading(ax: Axes, table: pd.DataFrame, title: str, has_truth: bool) -> None:
    figure, left = ax.figure, 8
    lines = textwrap.wrap(fonts.shortened(title, 160), 54, max_lines=3, placeholder="…")
    for k, line in enumerate(lines):
        _text(figure, left, figure.bbox.height - 12 - 15 * k, line, "left", size=10)
    _text(figure, left, ax.bbox.y1 + 30, theta_axis.title(table), "left")
    keys = {f"● {key}": colour for key, colour in theta_axis.keys(table).items()}
    keys |= {"× true θ": TRUTH} if has_truth else {}
    for key, colour in (keys | {"- - threshold": "black"}).items():
        text = _text(figure, left, ax.bbox.y1 + 13, key, "left", color=colour, size=8)
        left += round(text.get_window_extent().width) + 9


@functools.cache
def _canvas() -> FigureCanvasAgg:
    figure = Figure(dpi=DPI, facecolor="white")
    figure.set_layout_engine("none")
    ax = figure.add_subplot(facecolor="white", autoscale_on=False)
    ax.set_title("", y=1)  # or matplotlib works out a place for it
    ax.xaxis.set_visible(False)
    ax.yaxis.set_visible(False)
    return FigureCanvasAgg(figure)


def _intervals(
    ax: Axes, table: pd.DataFrame, threshold: float, truth: pd.Series | None, crowding: float
) -> None:
    """`crowding` is the number of covariates in the height of one `ROW`."""
    logs = theta_axis.logs(table, 10.0**LOWEST, truth)
    median, lower, upper, true = np.minimum(logs, HIGHEST)
    rows, colours = np.arange(len(table)), np.array(theta_axis.colours(table))
    ax.set(xlim=(LOWEST - 0.3, HIGHEST + 0.3), ylim=(len(table) - 1 + crowding, -crowding))
    for colour in sorted(set(colours), key=lambda colour: colour != IDLE):
        own, size = colours == colour, max(0.4, 1 / crowding) if colour == IDLE else 1
        ax.hlines(rows[own], lower[own], upper[own], colour, lw=1.6 * size)
        ax.plot(median[own], rows[own], "o", color=colour, ms=4.5 * size)
    ax.plot(true, rows, "x", color=TRUTH, mew=1.5)
    ax.axvline(np.clip(np.log10(threshold), LOWEST, HIGHEST), color="black", lw=0.8, ls="--")
    bottom = [ax.get_ylim()[0]] * len(_TICKS)
    ax.plot(list(_TICKS), bottom, "k", ls="", marker=3, ms=3, clip_on=False)
    for value, label in _TICKS.items():
        _text(ax.figure, ax.transData.transform((value, 0))[0], BOTTOM - 13, label, size=7)
    _text(ax.figure, ax.bbox.intervalx.mean(), BOTTOM - 30, theta_axis.axis_label(table), size=8)


def _names(ax: Axes, names: pd.Series, rows: np.ndarray) -> None:
    """Name these rows. Names that would overlap move apart, and a line leads each to its row."""
    wanted = ax.transData.transform(np.c_[0 * rows, rows])[:, 1]
    left, steps = ax.bbox.x0, (ROW - 1) * np.arange(len(rows))
    heights = np.maximum(np.minimum.accumulate(wanted + steps), BOTTOM + steps[-1]) - steps
    for row, height in zip(rows, heights, strict=True):
        for length in (20, 16, 12, 9, 7, 5):
            name = fonts.shortened(names.iloc[row], length)
            text = _text(ax.figure, left - 14, height, name, "right", size=8)
            if len(name) <= 5 or text.get_window_extent().x0 > 2:
                break
            text.remove()
    ends = [np.c_[np.full(len(rows), x), y] for x, y in ((left - 12, heights), (left, wanted))]
    path = np.stack([*ends, np.nan * ends[0]], axis=1).reshape(-1, 2)
    ax.plot(*path.T, color=IDLE, lw=0.5, transform=IdentityTransform(), clip_on=False)


def _text(figure: Any, x: float, y: float, text: str, align: str = "center", **style: Any) -> Text:
    """Plain text at a position in pixels, in fonts that have its letters."""
    families = [
        fonts.USUAL,
        *sorted({fonts.family(c) or fonts.USUAL for c in text} - {fonts.USUAL}),
    ]
    style = {"size": 9, "color": "black", "ha": align, "va": "center_baseline"} | style
    return figure.text(
        x, y, text, transform=None, family=families, usetex=False, parse_math=False, **style
    )
