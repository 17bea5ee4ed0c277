"""Write CSV and terminal text safely: escape spreadsheet formulas and control characters."""

import functools
import re
import unicodedata
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_TEXT = pa.large_string()


def to_csv(frame: pd.DataFrame, verbatim: Collection[str] = ()) -> bytes:
    """The frame as UTF-8 CSV without its index. Floats read back exactly, and NaN is empty.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, except for the
    headers in `verbatim`.
    """
    names = map(str, frame.columns)
    lines = [",".join(_quoted(name if name in verbatim else _inert(name)) for name in names)]
    if frame.size:
        columns = [_cells(column) for _, column in frame.items()]
        comma = pa.scalar(",", _TEXT)
        lines += pc.binary_join_element_wise(*columns, comma, null_handling="replace").to_pylist()
    return "".join((line or '""') + "\n" for line in lines).encode(errors="backslashreplace")


def csv_line(values: Iterable[object]) -> bytes:
    """One row as `to_csv` would write it, for a table that changes a row at a time."""
    return (",".join(["" if v is None else _cell(v) for v in values]) + "\n").encode(
        errors="backslashreplace"
    )


def printable(text: str) -> str:
    """`text` with control and invisible characters written as escapes, such as `\\x1b`."""
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" else ascii(c)[1:-1] for c in text
    )


def _cell(value: object) -> str:
    return str(value) if isinstance(value, int | float) else _text_cell(str(value))


@functools.lru_cache(1024)
def _text_cell(text: str) -> str:
    return _quoted(_inert(text))


def _cells(column: pd.Series) -> pa.Array:
    if column.dtype.kind == "f":
        values = column.to_numpy(np.float64, na_value=np.nan)
        return pa.array(values, from_pandas=True).cast(_TEXT)
    cells = zip(column.astype(object), column.isna(), strict=True)
    texts = (None if missing else _quoted(_inert(str(cell))) for cell, missing in cells)
    return pa.array([text and text.encode(errors="backslashreplace") for text in texts], _TEXT)


def _inert(text: str) -> str:
    """The text with a leading apostrophe if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _quoted(text: str) -> str:
    # Spreadsheets in many locales also split at semicolons and tabs.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
