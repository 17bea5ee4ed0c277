"""Text and axes for matplotlib: escaped labels, fallback fonts and plain logarithmic ticks."""

from typing import TypeVar

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from flowgp.plots import fonts

WIDTH = 3.9
"""A panel's, in inches."""
Drawn = TypeVar("Drawn", bound=Artist)


def label(text: object, length: int = 32) -> str:
    """Text for a label: shortened, and escaped so that matplotlib does not read `$…$` as maths."""
    viewer_draws = matplotlib.rcParams["svg.fonttype"] == "none"
    return fonts.shortened(text, length, viewer_draws).replace("$", r"\$")


def panel(height: float = 3.2, title: str = "") -> Axes:
    """The axes of a new figure that fits a phone, or a column of a paper."""
    return Figure((WIDTH, height), layout="constrained").add_subplot(title=title)


def with_fonts(ax: Drawn) -> Drawn:
    """Let each text fall back on fonts that have its letters."""
    for text in ax.findobj(Text):
        needed = {fonts.family(c) or "" for c in text.get_text() if not c.isascii()} - {""}
        if needed:
            text.set_fontfamily([*text.get_fontfamily(), *sorted(needed)])
    return ax


def logarithmic(axis: Axis) -> None:
    """Put an axis on a log scale with plain numbers as ticks. Call it after plotting."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())
