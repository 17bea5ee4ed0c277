"""The colours, plain tick labels, and labels that show a user's text as it is."""

import contextlib
import functools

import matplotlib
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from flowgp.data.export import printable

RELEVANT, GROUPED, IDLE, TRUTH = "#1f63b5", "#d98e04", "#8a8f98", "#d1495b"
PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7"),
    *("#56b4e9", "#222222", "#8c564b", "#6a3d9a", "#a6a61c"),
)


def label(text: object, length: int = 32) -> str:
    """Short, and safe from matplotlib's reading of `$…$` as maths."""
    viewer_draws = matplotlib.rcParams["svg.fonttype"] == "none"
    return shortened(text, length, viewer_draws).replace("$", r"\$")


def shortened(text: object, length: int = 32, any_letter: bool = False) -> str:
    """A letter that no installed font has is written as its code, unless `any_letter` will do."""
    plain = printable(str(text))
    if not any_letter:
        plain = "".join(c if c.isascii() or font_family(c) else ascii(c)[1:-1] for c in plain)
    if len(plain) > length:  # long names often differ only in their ends
        plain = f"{plain[: length - length // 3 - 1]}…{plain[-(length // 3) :]}"
    return plain


def with_fonts(ax: Axes) -> Axes:
    """Let each text fall back on fonts that have its letters."""
    for text in ax.findobj(Text):
        needed = {font_family(c) or "" for c in text.get_text() if not c.isascii()} - {""}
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


@functools.cache
def font_family(letter: str) -> str | None:
    """An installed font with this letter, the usual one if possible."""
    fonts = [f for f in font_manager.fontManager.ttflist if "Last Resort" not in f.name]
    upright = (font for font in fonts if font.style == "normal" and font.weight in (400, "normal"))
    for font in sorted(upright, key=lambda font: (font.name != "DejaVu Sans", font.name)):
        with contextlib.suppress(OSError, RuntimeError):  # removed, or without outlines
            if font_manager.get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return None
