"""The wording that the data layer's errors and warnings share."""

import difflib
from collections.abc import Iterable

from flowgp.data.export import printable


def quote(text: str, length: int = 60) -> str:
    """A name or a cell from the user's table, short and safe to print."""
    return f"'{printable(text if len(text) <= length else text[: length - 1] + '…')}'"


def listing(names: Iterable[str], most: int = 5) -> str:
    names = list(names)
    shown = ", ".join(map(quote, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def option(key: str, value: str) -> str:
    """A reading option as a fit and as the other commands spell it."""
    return f"data.{key}={value} (--{key.replace('_', '-')} {value})"


def nearest(name: str, names: Iterable[str], noun: str = "columns") -> str:
    """A sentence that offers the names most like `name`, or else the first few."""
    folded = {other.casefold(): other for other in names}
    if close := difflib.get_close_matches(name.casefold(), folded, cutoff=0.5):
        return f"The nearest {noun}: {listing(folded[other] for other in close)}."
    return f"The {noun} are {listing(folded.values(), 10)}."
