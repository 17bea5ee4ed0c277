"""Masks over the text of cells in Arrow arrays, and the words that mean a missing value."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

UNSAVED = "#unsaved!"
"""Stands for a workbook's formula that has no saved value."""
# Among words, only these exact spellings mean missing: "Na" is sodium, and "none" is often a level.
MISSING = frozenset(
    {"", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NaT", "NULL"}
    | {"null", "(null)", "\\N", "?", ".", "-", "--", "---", "–", "—"}
)
# Among numbers, these are missing values too, in any letter case.
MISSING_NUMBER = frozenset(
    {word.lower() for word in MISSING}
    | {"none", "nil", "missing", "unknown", "(blank)", "-nan", "n.a", "..", "...", "…", "k.a."}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#n/d", UNSAVED}
)
LETTER = r"[^\x00-@\[-`{-´¶-¿\x{2000}-\x{22ff}]"
"""Near enough, and far quicker to compile than \\pL."""
_PADDING = " \t\r\n\v\f\0\u00a0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"


def texts(values: Collection[str | None]) -> pa.Array:
    """The values without their padding, and null where nothing else is in them."""
    cells = pc.utf8_trim(pa.array(values, pa.large_string()), _PADDING)
    return blank(cells, among(cells, [""]))


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return _mask(pc.match_substring_regex(cells, pattern))


def among(cells: pa.Array, words: Collection[str]) -> np.ndarray:
    """A mask of the cells that equal one of `words`."""
    return _mask(pc.is_in(cells, pa.array(list(words), cells.type)))


def present(cells: pa.Array) -> np.ndarray:
    return _mask(cells.is_valid())


def blank(cells: pa.Array, where: np.ndarray) -> pa.Array:
    """The cells with nulls wherever the mask `where` is true."""
    return pc.if_else(where, pa.scalar(None, cells.type), cells) if where.any() else cells


def without_missing_numbers(cells: pa.Array) -> pa.Array:
    """A column of numbers as text, with its missing values as nulls."""
    return blank(cells, among(pc.utf8_lower(cells), MISSING_NUMBER))


def without_missing(cells: pa.Array, declared: bool = False) -> pa.Array:
    """A column of words with its missing values as nulls, but for those that are like its levels.

    Beside a plus, a minus is a level. NA is one beside codes such as EU, beside a single word, and
    beside any words if the user has `declared` them categories.
    """
    others = cells.filter(~among(cells, MISSING)).drop_null().unique()
    levels = {"-", "--", "---"} if among(others, ["+", "++"]).any() else set()
    are_codes = 2 * (matches(others, "^[A-Z]{2,5}$") & ~among(others, ["YES"])).sum() > len(others)
    if matches(others, f"^{LETTER}").any() and (declared or are_codes or len(others) == 1):
        levels.add("NA")
    return blank(cells, among(cells, MISSING - levels))


def _mask(flags: pa.Array) -> np.ndarray:
    return (flags.fill_null(False) if flags.null_count else flags).to_numpy(zero_copy_only=False)
