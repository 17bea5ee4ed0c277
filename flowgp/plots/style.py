"""The colours, and labels that show a user's text as it is."""

from flowgp.data.export import printable

RELEVANT, IDLE, TRUTH = "#1f63b5", "#8a8f98", "#d1495b"


def label(text: object, length: int = 32) -> str:
    """Short, and safe from matplotlib's reading of `$…$` as maths."""
    plain = printable(str(text))
    short = plain if len(plain) <= length else f"{plain[: length - 1]}…"
    return short.replace("$", r"\$")
