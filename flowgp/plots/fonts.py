"""Find a font for each character."""

import contextlib
import functools

from matplotlib import font_manager

from flowgp.data.export import printable

USUAL = "DejaVu Sans"


def shortened(text: object, length: int = 32, any_letter: bool = False) -> str:
    """Printable text of at most `length` characters, cut in the middle.

    A character that no installed font has is written as its escape code, unless `any_letter` is
    set.
    """
    plain = printable(str(text))
    if not any_letter:
        plain = "".join(c if family(c) else ascii(c)[1:-1] for c in plain)
    if len(plain) > length:  # long names often differ only in their ends
        plain = f"{plain[: length - length // 3 - 1]}…{plain[-(length // 3) :]}"
    return plain


@functools.cache
def family(letter: str) -> str | None:
    """An installed font with this letter, the usual one if possible."""
    if letter.isascii():
        return USUAL
    fonts = [f for f in font_manager.fontManager.ttflist if "Last Resort" not in f.name]
    upright = (font for font in fonts if font.style == "normal" and font.weight in (400, "normal"))
    for font in sorted(upright, key=lambda font: (font.name != USUAL, font.name)):
        with contextlib.suppress(OSError, RuntimeError):  # removed, or without outlines
            if font_manager.get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return None
