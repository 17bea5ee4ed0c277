"""Format names, lists and counts for errors and warnings."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd

from flowgp.data.export import printable
from flowgp.errors import FlowGPError


def quote(text: str, length: int = 60) -> str:
    """A name or a cell from the user's table, short and safe to print."""
    return f"'{printable(text if len(text) <= length else text[: length - 1] + '…')}'"


def listing(names: Iterable[str], most: int = 5) -> str:
    """The names, quoted and joined by commas. Those beyond `most` are only counted."""
    names = list(names)
    shown = ", ".join(map(quote, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def signature(message: str) -> str:
    """The message without its numbers and identifiers, so that like messages compare equal."""
    return re.sub(r"-?[\w.,]*\d[\w.,+-]*", "#", message)


def location(index: pd.Index, row: int) -> str:
    """Where a row is, for a message: `line 9` or `row 7`."""
    return f"{'line' if index.name == 'line' else 'row'} {index[row]}"


def option(key: str, value: str) -> str:
    """A reading option both as a config key and as a flag: `data.sheet=2 (--sheet 2)`."""
    return f"data.{key}={value} (--{key.replace('_', '-')} {value})"


def nearest(name: str, names: Iterable[str], noun: str = "columns") -> str:
    """A sentence that offers the names most like `name`, or else the first few."""
    folded = {other.casefold(): other for other in names}
    if close := difflib.get_close_matches(name.casefold(), folded, cutoff=0.5):
        return f"The nearest {noun}: {listing(folded[other] for other in close)}."
    return f"The {noun} are {listing(folded.values(), 10)}."


@contextlib.contextmanager
def naming_file(path: str | Path | None) -> Iterator[None]:
    """Prefix the file's path, if there is one, to any `FlowGPError` raised in this block."""
    try:
        yield
    except FlowGPError as error:
        prefix = f"{printable(str(path))}: " if path else ""
        raise FlowGPError(f"{prefix}{error}") from error.__cause__
