"""Draw `theta.png`: the top covariates by name, beside all of them if there are more.

Every fit draws this. So one figure is reused, and labels are plain texts: new axes, ticks and a
legend would take several times as long.
"""

import functools
import io
import threading
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.text import Text

from flowgp.plots import fonts, groups, theta_axis
from flowgp.plots.colours import IDLE, TRUTH

DPI = 90
ROW, TOP, BOTTOM, PANEL = 16, 58, 48, 400
"""In pixels: a covariate's row, the margins above and below the axes, and the width of one."""
_DASHED: dict[str, Any] = {"color": "black", "lw": 0.8, "ls": "--"}
_drawing = threading.Lock()


def draw(table: pd.DataFrame, threshold: float, truth: pd.Series | None = None) -> bytes:
    """The PNG of a relevance table. `truth` is θ by name, where known."""
    top, has_more = table.head(theta_axis.NAMED), len(table) > theta_axis.NAMED
    marked = zip(top["name"], groups.marks(top), strict=True)
    with _drawing:
        figure = (canvas := _canvas()).figure
        named, whole = figure.axes
        drawn = [artist for ax in figure.axes for artist in (*ax.lines, *ax.collections)]
        for artist in (*figure.texts, *drawn):
            artist.remove()
        names = [_text(figure, 0, 0, fonts.shortened(a) + b, "right") for a, b in marked]
        left = 20 + round(max(name.get_window_extent().width for name in names))
        panel, tall = PANEL + 120 * (not has_more), max(7, len(top) + 1) * ROW
        width, height = left + panel + (PANEL + 75 if has_more else 30), BOTTOM + tall + TOP
        figure.set_size_inches(width / DPI, height / DPI)
        for ax, x in ((named, left), (whole, left + panel + 15)):
            ax.set_position((x / width, BOTTOM / height, panel / width, tall / height))

        _ranked(named, top, threshold, truth)
        for row, name in enumerate(names):
            name.set_position((left - 8, named.transData.transform((0, row))[1]))
        whole.set_visible(has_more)
        if has_more:
            _profile(whole, table, threshold, truth)
        _text(figure, width / 2, height - 18, theta_axis.title(table), size=12)
        keys = {f"● {key}": colour for key, colour in theta_axis.keys(table).items()}
        keys |= {"× true θ, if not 0": TRUTH} if truth is not None else {}
        for key, colour in (keys | {"- - threshold": "black"}).items():
            text = _text(figure, left, BOTTOM + tall + 13, key, "left", color=colour)
            left += round(text.get_window_extent().width) + 14
        canvas.draw()
        png, quickly = io.BytesIO(), {"compress_level": 1}
        imsave(png, canvas.buffer_rgba(), format="png", origin="upper", pil_kwargs=quickly)
        return png.getvalue()


@functools.cache
def _canvas() -> FigureCanvasAgg:
    figure = Figure(dpi=DPI, facecolor="white")
    figure.set_layout_engine("none")
    for ax in figure.subplots(1, 2):
        ax.set(facecolor="white", autoscale_on=False)
        ax.set_title("", y=1)  # or matplotlib works out a place for it
        ax.xaxis.set_visible(False)
        ax.yaxis.set_visible(False)
    return FigureCanvasAgg(figure)


def _ranked(ax: Axes, table: pd.DataFrame, threshold: float, truth: pd.Series | None) -> None:
    median, lower, upper, true = logs = theta_axis.logs(table, threshold, truth)
    (limits, ticks), rows = _range(logs, threshold), np.arange(len(table))
    ax.set(xlim=limits, ylim=(len(table), -1))
    ax.hlines(rows, lower, upper, colours := theta_axis.colours(table), lw=1.6)
    _points(ax, median, rows, colours, 4.5)
    ax.plot(true, rows, "x", color=TRUTH, mew=1.5)
    ax.axvline(np.log10(threshold), **_DASHED)
    _below(ax, ticks, theta_axis.axis_label(table))


def _profile(ax: Axes, table: pd.DataFrame, threshold: float, truth: pd.Series | None) -> None:
    median, lower, upper, true = logs = theta_axis.logs(table, threshold, truth)
    (limits, ticks), ranks = _range(logs, threshold), np.arange(len(table)) + 1
    ax.set(xlim=(1 - len(table) / 40, len(table) * 1.025), ylim=limits)
    ax.fill_between(ranks, lower, upper, step="mid", color=IDLE, alpha=0.3, lw=0)
    _points(ax, ranks, median, theta_axis.colours(table), 3)
    ax.plot(ranks, true, "x", color=TRUTH, ms=5, mew=1.5)
    ax.axhline(np.log10(threshold), **_DASHED)
    right = ax.get_xlim()[1]
    ax.plot([right] * len(ticks), list(ticks), "k", ls="", marker=1, ms=3, clip_on=False)
    for value, label in ticks.items():
        x, y = ax.transData.transform((right, value))
        _text(ax.figure, x + 8, y, label, "left")
    some = {rank: f"{rank:,.0f}" for rank in np.linspace(1, len(table), 5).round()}
    _below(ax, some, f"all {len(table):,} covariates, by rank")


def _range(logs: list[np.ndarray], threshold: float) -> tuple[tuple[float, ...], dict[float, str]]:
    """The limits and the ticks of an axis of log₁₀ θ."""
    everything = np.concatenate([*logs, [np.log10(threshold)]])
    low, high = np.nanmin(everything), np.nanmax(everything)
    margin = 0.05 * (high - low) + 0.01
    return (low - margin, high + margin), theta_axis.ticks(low, high, threshold)


def _points(ax: Axes, x: np.ndarray, y: np.ndarray, colours: list[str], size: float) -> None:
    for colour in dict.fromkeys(colours):
        chosen = np.array(colours) == colour
        ax.plot(x[chosen], y[chosen], "o", color=colour, ms=size)


def _below(ax: Axes, ticks: dict[float, str], title: str) -> None:
    ax.plot(list(ticks), [ax.get_ylim()[0]] * len(ticks), "k", ls="", marker=3, ms=3, clip_on=False)
    for value, label in ticks.items():
        _text(ax.figure, ax.transData.transform((value, 0))[0], BOTTOM - 14, label)
    _text(ax.figure, ax.bbox.intervalx.mean(), BOTTOM - 33, title, size=9.5)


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
