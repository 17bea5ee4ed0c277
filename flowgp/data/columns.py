"""Convert a data frame's columns to numbers or to labels, whatever their dtypes."""

import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

from flowgp.data import cells
from flowgp.data import numbers as parsing
from flowgp.data.messages import count, listing, location, option, quote
from flowgp.errors import FlowGPError

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal"}


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is meant as numbers. Booleans and the category dtype never are."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.kind in "iufc"
    return pd.api.types.infer_dtype(column) in _NUMBERS or parsing.is_column(labels(column))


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


def parsed(
    column: pd.Series, parse: Callable[[pa.Array], np.ndarray], noun: str, advice: str
) -> np.ndarray:
    """Apply `parse` to the distinct labels, and `refuse` those for which it gives NaN."""
    coded = cells.without_missing_numbers(labels(column)).dictionary_encode()
    codes = coded.indices.fill_null(-1).to_numpy()
    values = np.r_[parse(coded.dictionary), np.nan][codes]
    refuse(column, ~np.isfinite(values) & (codes >= 0), noun, advice)
    return values


def refuse(column: pd.Series, stray: np.ndarray, noun: str, advice: str) -> None:
    """Raise an error that names the first `stray` cell, if any, of a column of `noun`."""
    if not stray.any():
        return
    row, texts, name = int(stray.argmax()), labels(column), quote(str(column.name))
    index = column.index if column.index.name in ("line", "row") else pd.RangeIndex(1, row + 2)
    first = f"{quote(label(column.iloc[row]))} on {location(index, row)}"
    amounts = parsing.look_like(texts, any_unit=True) & ~cells.among(texts, ["0"])
    units = parsing.split(texts)[1].to_numpy()
    if noun == "numbers" and amounts[row] and (other := amounts & (units != units[row])).any():
        first += f" beside {quote(texts[int(other.argmax())].as_py())}"
        advice = f"Give all in one unit, or for labels set {option('categorical', 'NAME')}"
        raise FlowGPError(f"Column {name} mixes units: it has {first}. {advice}.")
    raise FlowGPError(
        f"Column {name} should hold {noun}, but has {count(stray.sum(), 'other value')}, first "
        f"{first}. {advice}, or mark it as missing with {option('missing', 'WORD')}."
    )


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
    values, stray = parsing.parse(texts)
    # With no file around it to settle the decimal mark, "1,234" could be either number.
    advice = f"Give it the category dtype or set {option('categorical', 'NAME')}, correct it"
    refuse(column, stray | cells.matches(texts, r"^[^.,]*,[^.,]*$"), "numbers", advice)
    return values
