"""Parse the text of cells as numbers, missing values or words, in Arrow arrays."""

from collections.abc import Collection
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Decimal = Literal["point", "comma"]

# Among words, only these exact spellings mean missing: "Na" is sodium, and "none" is often a level.
MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NaT", "NULL"}
    | {"null", "(null)", "\\N", "?", ".", "-", "--", "---", "–", "—"}
)
# Among numbers, these are missing values too, in any letter case.
MISSING_NUMBER = frozenset(
    {word.lower() for word in MISSING}
    | {"none", "nil", "missing", "unknown", "(blank)", "-nan", "n.a", "..", "...", "…", "k.a."}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#n/d"}
)

_SPACE = " \u00a0\u202f\u2009"
_CURRENCY = "$€£¥₹"


def _pattern(decimal: str, thousands: str) -> str:
    groups = [rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+" for marks in (thousands, _SPACE, "'’")]
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    grouped = rf"(?:{'|'.join([*groups, lakhs])})(?:[{decimal}]\d*)?"
    digits = rf"(?:(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+−-]?\d+)?|{grouped})"
    money, space = f"[{_CURRENCY}]", f"[{_SPACE}]*"
    amount = f"(?:{money}{space}{digits}|{digits}(?:{space}(?:{money}|%))?)"
    signed = rf"[+−–-]?{amount}|{money}{space}[−-]{digits}|{amount}-|\({amount}\)"
    return rf"^(?:{signed}|[+−-]?(?i:inf|infinity|∞))$"


NUMBER: dict[Decimal, str] = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
ANY_NUMBER = "|".join(NUMBER.values())
_WITH_UNIT = rf"^[+−-]?(?:\d[\d.,]*[{_SPACE}]|\d+[.,]\d+)[\pL°%]\S{{0,7}}$"


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return _mask(pc.match_substring_regex(cells, pattern))


def among(cells: pa.Array, words: Collection[str]) -> np.ndarray:
    """A mask of the cells that equal one of `words`."""
    return _mask(pc.is_in(cells, pa.array(list(words), cells.type)))


def blank(cells: pa.Array, where: np.ndarray) -> pa.Array:
    """The cells with nulls wherever the mask `where` is true."""
    return pc.if_else(where, pa.scalar(None, cells.type), cells) if where.any() else cells


def without_missing_numbers(cells: pa.Array) -> pa.Array:
    """A column of numbers as text, with its missing values as nulls."""
    return blank(cells, among(pc.utf8_lower(cells), MISSING_NUMBER))


def without_missing(cells: pa.Array) -> pa.Array:
    """A column of words with its missing values as nulls. Beside a plus, a minus is a level."""
    signs = {"-", "--", "---"} if among(cells, ["+", "++"]).any() else set()
    return blank(cells, among(cells, MISSING - signs))


def is_numeric(cells: pa.Array) -> bool:
    """Whether a column is meant as numbers, even though some of its cells may be words."""
    present = without_missing_numbers(cells).drop_null()
    if not len(present):
        return len(without_missing(cells).drop_null().unique()) < 2
    if plain_numbers(present) is not None or plain_numbers(present, "comma") is not None:
        return True
    number = matches(present, ANY_NUMBER)
    if 2 * number.sum() >= len(present):
        return True
    numbers, words = (len(present.filter(mask).unique()) for mask in (number, ~number))
    # Many different amounts with a unit are measurements; a few may well be levels.
    measured = matches(present.unique(), _WITH_UNIT).sum() if words > 10 else 0
    return numbers > max(words, 2) or measured > max(words / 2, 10)


def to_numbers(cells: pa.Array, decimal: Decimal = "point") -> tuple[np.ndarray, np.ndarray]:
    """The parsed values, with NaN where missing, and a mask of the cells that do not parse."""
    if (plain := plain_numbers(cells, decimal)) is None:
        cells = without_missing_numbers(cells)
        plain = plain_numbers(cells, decimal)
    if plain is not None:
        return plain, np.zeros(len(cells), bool)
    stray = _mask(cells.is_valid()) & ~matches(cells, NUMBER[decimal])
    cells = blank(cells, stray)
    percent = matches(cells, "%")
    negative = matches(cells, r"^\(|-$")
    thousands = "," if decimal == "point" else "."
    cells = pc.replace_substring_regex(cells, f"[{thousands}{_SPACE}{_CURRENCY}'’%()]|-$", "")
    for old, new in ((",", "."), ("−", "-"), ("–", "-"), ("∞", "inf")):
        cells = pc.replace_substring(cells, old, new)
    values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(negative, -values, values) / np.where(percent, 100, 1), stray


def plain_numbers(cells: pa.Array, decimal: Decimal = "point") -> np.ndarray | None:
    """The values of a column of bare numbers, or else None. Far quicker than the patterns."""
    if decimal == "comma":
        if _mask(pc.match_substring(cells, ".")).any():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _mask(flags: pa.Array) -> np.ndarray:
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)
