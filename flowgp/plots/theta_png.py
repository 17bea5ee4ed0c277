"""Draw `theta.png`: the top covariates by name, beside all of them if there are more.

Every fit draws this, so it uses Pillow. Matplotlib's layout takes ten times as long.
"""

import functools
import io
import itertools
from collections.abc import Callable

import numpy as np
import pandas as pd
from PIL import Image, ImageDraw, ImageFont

from flowgp.plots import fonts, groups, theta_axis
from flowgp.plots.colours import TRUTH

ROW, TOP, BOTTOM, PANEL = 16, 58, 48, 400
INK, BAND = "#000000", "#dcdde0"

Scale = Callable[[np.ndarray | float], np.ndarray]


def draw(table: pd.DataFrame, threshold: float, truth: pd.Series | None = None) -> bytes:
    """The PNG of a relevance table. `truth` is θ by name, where known."""
    top, has_more = table.head(theta_axis.NAMED), len(table) > theta_axis.NAMED
    names = [
        fonts.shortened(name) + mark
        for name, mark in zip(top["name"], groups.marks(top), strict=True)
    ]
    left = 18 + round(max(map(_width, names)))
    right, bottom = left + PANEL + 120 * (not has_more), TOP + max(7, len(top) + 1) * ROW
    canvas = _Canvas(right + (PANEL + 75 if has_more else 30), bottom + BOTTOM)
    canvas.text(canvas.image.width / 2, 18, theta_axis.title(table), 0.5, size=15)
    _legend(canvas, left, theta_axis.keys(table), truth is not None)
    _ranked(canvas, (left, TOP, right, bottom), top, names, threshold, truth)
    if has_more:
        _profile(canvas, (right + 15, TOP, right + 15 + PANEL, bottom), table, threshold, truth)
    canvas.image.save(buffer := io.BytesIO(), "png", compress_level=1)
    return buffer.getvalue()


class _Canvas:
    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width, height), "white")
        self.pen = ImageDraw.Draw(self.image)

    def text(self, x: float, y: float, text: str, align: float = 0, size: int = 11) -> None:
        """Centred on `y`. `align` is 0 to start at `x`, and 1 to end there."""
        x -= align * _width(text, size)
        for run, font in _runs(text, size):
            self.pen.text((round(x), round(y + 0.36 * size)), run, INK, font, "ls")
            x += font.getlength(run)

    def marks(self, xs: np.ndarray, ys: np.ndarray, colours: list[str], shape: Image.Image) -> None:
        for x, y, colour in zip(xs, ys, colours, strict=True):
            if np.isfinite(x + y):
                corner = round(x) - shape.width // 2, round(y) - shape.height // 2
                self.pen.bitmap(corner, shape, colour)

    def dashes(self, start: tuple[float, float], end: tuple[float, float]) -> None:
        points = np.linspace(start, end, 2 * round(np.hypot(*np.subtract(end, start)) / 8)).round()
        for dash in points.reshape(-1, 4):
            self.pen.line(dash.tolist(), INK)


def _ranked(
    canvas: _Canvas,
    box: tuple[int, int, int, int],
    table: pd.DataFrame,
    names: list[str],
    threshold: float,
    truth: pd.Series | None,
) -> None:
    (left, top, right, bottom), logs = box, theta_axis.logs(table, threshold, truth)
    x, ticks = _scale(logs, threshold, left, right)
    median, lower, upper, true = map(x, logs)
    ys, colours = np.linspace(top, bottom, len(table) + 2)[1:-1].round(), theta_axis.colours(table)
    for name, y, start, end, colour in zip(names, ys, lower, upper, colours, strict=True):
        canvas.text(left - 8, y, name, 1)
        canvas.pen.rectangle((start, y - 1, end, y), colour)
    canvas.marks(median, ys, colours, _dot(7))
    canvas.marks(true, ys, [TRUTH] * len(ys), _cross())
    canvas.dashes((level := float(x(np.log10(threshold))), top), (level, bottom))
    for position, text in ticks:
        canvas.pen.line((position, bottom, position, bottom + 4), INK)
        canvas.text(position, bottom + 13, text, 0.5)
    canvas.text((left + right) / 2, bottom + 32, theta_axis.axis_label(table), 0.5, size=12)
    canvas.pen.rectangle(box, outline=INK)


def _profile(
    canvas: _Canvas,
    box: tuple[int, int, int, int],
    table: pd.DataFrame,
    threshold: float,
    truth: pd.Series | None,
) -> None:
    (left, top, right, bottom), logs = box, theta_axis.logs(table, threshold, truth)
    y, ticks = _scale(logs, threshold, bottom, top)
    median, lower, upper, true = map(y, logs)
    edges = np.linspace(left + 10, right - 10, len(table) + 1)
    for corners in zip(edges, upper, edges[1:], lower, strict=False):
        canvas.pen.rectangle(corners, BAND)
    xs = (edges[1:] + edges[:-1]) / 2
    canvas.marks(xs, median, theta_axis.colours(table), _dot(5))
    canvas.marks(xs, true, [TRUTH] * len(xs), _cross())
    canvas.dashes((left, level := float(y(np.log10(threshold)))), (right, level))
    for position, text in ticks:
        canvas.pen.line((right, position, right + 4, position), INK)
        canvas.text(right + 8, position, text)
    for rank in np.linspace(0, len(table) - 1, 5).round().astype(int):
        canvas.pen.line((xs[rank], bottom, xs[rank], bottom + 4), INK)
        canvas.text(xs[rank], bottom + 13, f"{rank + 1:,}", 0.5)
    said = f"all {len(table):,} covariates, by rank"
    canvas.text((left + right) / 2, bottom + 32, said, 0.5, size=12)
    canvas.pen.rectangle(box, outline=INK)


def _legend(canvas: _Canvas, x: float, colours: dict[str, str], with_truth: bool) -> None:
    y = TOP - 13
    keys = [(text, colour, _dot(7)) for text, colour in colours.items()]
    for text, colour, shape in keys + [("true θ, if not 0", TRUTH, _cross())] * with_truth:
        canvas.marks(np.array([x + 8]), np.array([y]), [colour], shape)
        canvas.text(x + 17, y, text)
        x += 28 + _width(text)
    canvas.dashes((x, y), (x + 20, y))
    canvas.text(x + 26, y, "threshold")


def _scale(
    logs: list[np.ndarray], threshold: float, start: int, end: int
) -> tuple[Scale, list[tuple[float, str]]]:
    """A function from log₁₀ θ to pixels between `start` and `end`, and the ticks in pixels."""
    everything = np.concatenate([*logs, [np.log10(threshold)]])
    low, high = np.nanmin(everything), np.nanmax(everything)
    margin = 0.05 * (high - low) + 0.01

    def scale(value: np.ndarray | float) -> np.ndarray:
        return np.round(start + (value - low + margin) / (high - low + 2 * margin) * (end - start))

    ticks = theta_axis.ticks(low, high, threshold)
    return scale, [(float(scale(value)), text) for value, text in ticks.items()]


def _width(text: str, size: int = 11) -> float:
    return sum(font.getlength(run) for run, font in _runs(text, size))


def _runs(text: str, size: int) -> list[tuple[str, ImageFont.FreeTypeFont]]:
    """The text in stretches that one font can draw."""
    runs = itertools.groupby(text, lambda letter: fonts.family(letter) or fonts.USUAL)
    return [("".join(letters), _font(family, size)) for family, letters in runs]


@functools.cache
def _font(family: str, size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(fonts.file(family), size, layout_engine=ImageFont.Layout.BASIC)


@functools.cache
def _dot(size: int) -> Image.Image:
    """Drawn large and reduced, for smooth edges."""
    large = Image.new("L", (8 * size, 8 * size))
    ImageDraw.Draw(large).ellipse((0, 0, *large.size), 255)
    return large.reduce(8)


@functools.cache
def _cross() -> Image.Image:
    large = Image.new("L", (72, 72))
    for diagonal in ((4, 4, 68, 68), (4, 68, 68, 4)):
        ImageDraw.Draw(large).line(diagonal, 255, 14)
    return large.reduce(8)
