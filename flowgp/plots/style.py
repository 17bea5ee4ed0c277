"""Plain tick labels, and labels that show a user's text as it is."""

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from flowgp.plots import fonts


def label(text: object, length: int = 32) -> str:
    """Short, and safe from matplotlib's reading of `$…$` as maths."""
    viewer_draws = matplotlib.rcParams["svg.fonttype"] == "none"
    return fonts.shortened(text, length, viewer_draws).replace("$", r"\$")


def with_fonts(ax: Axes) -> Axes:
    """Let each text fall back on fonts that have its letters."""
    for text in ax.findobj(Text):
        needed = {fonts.family(c) or "" for c in text.get_text() if not c.isascii()} - {""}
        if needed:
            text.set_fontfamily([*text.get_fontfamily(), *sorted(needed)])
    return ax


def logarithmic(axis: Axis) -> None:
    """Put an axis that holds its data on a log scale, with plain numbers at its ticks."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())
