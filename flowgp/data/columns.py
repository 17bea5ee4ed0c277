"""Convert a data frame's columns to numbers or to labels, whatever their dtypes."""

import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

from flowgp.data import cells
from flowgp.data.messages import count, listing, option, quote
from flowgp.errors import FlowGPError

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is meant as numbers. Booleans and the category dtype never are."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.kind in "iufc"
    return pd.api.types.infer_dtype(column) in _NUMBERS or cells.is_numeric(labels(column))


def numbers(frame: pd.DataFrame) -> np.ndarray:
    """The frame as a float64 matrix with NaN where missing. Words and infinities are refused."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iufb" for dtype in set(frame.dtypes)):
        values = frame.to_numpy(np.float64)
    else:
        values = np.column_stack([_numbers(column) for _, column in frame.items()])
    if (infinite := np.isinf(values).any(axis=0)).any():
        raise FlowGPError(
            f"There are infinite values in {listing(frame.columns[infinite])}. "
            "Replace them with numbers or missing values."
        )
    return values


def labels(column: pd.Series) -> pa.Array:
    """The column as trimmed text, with nulls where it holds no value."""
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # cells that cannot be hashed, such as lists
        codes, values = pd.factorize(column.map(str, na_action="ignore"))
    texts = pa.array([label(value) or None for value in values], pa.large_string())
    return texts.take(pa.array(codes, mask=codes < 0))


def categories(column: pd.Series) -> pa.Array:
    """`labels`, with words such as NA as nulls, unless the column has the category dtype."""
    texts = labels(column)
    return texts if isinstance(column.dtype, pd.CategoricalDtype) else cells.without_missing(texts)


def parsed(column: pd.Series, parse: Callable[[str], float], noun: str, advice: str) -> np.ndarray:
    """Apply `parse` to each label. A label for which it gives NaN raises an error.

    The message says that the column should hold `noun`, and gives `advice`.
    """
    codes, texts = pd.factorize(cells.without_missing_numbers(labels(column)).to_pandas())
    values = np.array([*map(parse, texts), np.nan])[codes]
    if (stray := ~np.isfinite(values) & (codes >= 0)).any():
        row = int(stray.argmax())
        raise FlowGPError(
            f"Column {quote(str(column.name))} should hold {noun}, but has "
            f"{count(stray.sum(), 'other value')}, first {quote(texts[codes[row]])} in row "
            f"{row + 1}. {advice}, or mark it as missing with {option('missing', 'WORD')}."
        )
    return values


def label(value: object) -> str:
    """A value as normalised text: trimmed, in Unicode NFC, and with 1.0 as "1"."""
    if isinstance(value, float | np.floating):
        return str(value).removesuffix(".0")
    text = unicodedata.normalize("NFC", str(value)).strip()
    return text.capitalize() if text.lower() in ("true", "false") else text


def as_number(label: str) -> float | str:
    """The label as a float if it parses as one, so that 1 matches "01", "1.0" or "True"."""
    if label in ("True", "False"):
        return float(label == "True")
    try:
        return float(label.replace(",", "."))
    except ValueError:
        return label


def _numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "m" and column.notna().any():
        raise FlowGPError(
            f"Column {quote(str(column.name))} should hold numbers, as it did in the fit, but has "
            "durations. Give them as numbers in the unit that the fit had."
        )
    if column.dtype.kind in "iufb" or pd.api.types.infer_dtype(column) in _NUMBERS:
        return column.to_numpy(np.float64, na_value=np.nan)
    texts = labels(column)
    values, stray = cells.to_numbers(texts)
    # With no file around it to settle the decimal mark, "1,234" could be either number.
    stray = stray | cells.matches(texts, r"^[^.,]*,[^.,]*$")
    if stray.any():
        row = int(stray.argmax())
        raise FlowGPError(
            f"Column {quote(str(column.name))} should hold numbers, but has "
            f"{count(stray.sum(), 'other value')}, first {quote(texts[row].as_py())} in row "
            f"{row + 1}. Correct it or make it a missing value. To fit the column as categories, "
            f"give it the category dtype or set {option('categorical', 'NAME')}."
        )
    return values
