"""Parse text as numbers, with their thousands marks and their currency or unit of measure."""

import re
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flowgp.data.cells import (
    LETTER,
    blank,
    matches,
    present,
    texts,
    without_missing,
    without_missing_numbers,
)

Decimal = Literal["point", "comma"]
_SPACE = " \u00a0\u202f\u2009"
_GAP, _SIGN = f"[{_SPACE}]*", rf"[^\d\s{_SPACE}.,:;()+<>=_#&*|'’−–-]"


def _pattern(decimal: str, thousands: str) -> str:
    groups = [rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+" for marks in (thousands, _SPACE, "'’")]
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    grouped = rf"(?:{'|'.join([*groups, lakhs])})(?:[{decimal}]\d*)?"
    digits = rf"(?:(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+−-]?\d+)?|{grouped})"
    return rf"^(?:[+−–-]?{digits}|{digits}-|\({digits}\)|[+−-]?(?i:inf|infinity|∞))$"


BARE: dict[Decimal, str] = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_BARE = "|".join(BARE.values())
_AMOUNT = (
    rf"^(?P<open>[(+−–-]?)(?P<before>{LETTER}{{0,3}}\p{{Sc}}|{LETTER}{{1,3}}\.?|){_GAP}"
    rf"(?P<number>[−-]?\.?\d(?:[\d.,'’{_SPACE}]*\d)?(?:[eE][+−-]?\d+)?[.,]?){_GAP}"
    rf"(?P<after>(?:{_SIGN}(?:{_SIGN}|\.|/\d+)*(?: [a-zCF]{{1,2}})?(?:\^?-?[123])?)?)"
    r"(?P<close>[)–-]?)$"
)
_MONEY = (
    rf"\p{{Sc}}|^\W?(USD|EUR|GBP|CHF|JPY)|\b(CNY|RMB|CAD|AUD|NZD|HKD|SGD|TWD|PHP|SEK|NOK|DKK|PLN|CZK|HUF"
    rf"|RUB|UAH|TRY|INR|IDR|KRW|THB|BRL|MXN|ZAR|AED|ILS|RM|Rp|(kr|Rs)\.?|Fr\.)[{_SPACE}]"
)
"""Currencies that make even a whole number an amount. Other letters before one make a label."""
_LABEL = r"(?i)^\d+(st|nd|rd|th|[ap]m|[qh]\d)$|^0\d|^\d+\. "
FEW = 10
"""So many different amounts may be levels, such as doses beside a placebo."""


def split(cells: pa.Array) -> tuple[pa.Array, pd.Series]:
    """The cells without their units, and each one's unit or "". Other text stays as it is."""
    parts = pc.extract_regex(cells, _AMOUNT)

    def joined(*names: str) -> pa.Array:
        fields = (pc.struct_field(parts, name) for name in names)
        return pc.binary_join_element_wise(*fields, pa.scalar("", cells.type))

    coded = joined("before", "after").fill_null("").dictionary_encode()
    units = pd.Series([*map(_usual, coded.dictionary.to_pylist())], dtype=object)
    bare = pc.coalesce(joined("open", "number", "close"), cells)
    bare = pc.replace_substring_regex(bare, "[.,][–-]$", "")  # 12.- is a round price
    return bare, units.take(coded.indices.to_numpy()).reset_index(drop=True)


def look_like(cells: pa.Array, any_unit: bool = False) -> np.ndarray:
    """A mask of the cells that are numbers by either decimal mark, bare or with a sign like %."""
    if any_unit:
        return matches(split(cells)[0], _BARE)
    sign = rf"{_GAP}[\p{{Sc}}%]{_GAP}"
    return matches(pc.replace_substring_regex(cells, sign, "", max_replacements=1), _BARE)


def is_column(cells: pa.Array) -> bool:
    """Whether a column is meant as numbers, even though some of its cells may be words."""
    if plain(cells) is not None:
        return True
    if not len(given := without_missing_numbers(cells).drop_null()):
        return len(without_missing(cells).drop_null().unique()) < 2
    if not matches(given, r"\d|(?i:inf)").any():
        return False
    number = look_like(given)
    number = number if number.all() else number | _measurements(given, number, cells)
    numbers, words = (len(given.filter(mask).unique()) for mask in (number, ~number))
    return 2 * number.sum() >= len(given) or numbers > max(words, 2)


def unit_of(cells: pa.Array) -> str:
    """The commonest unit in the column, or "" if none of its cells has one."""
    if plain(cells) is not None:
        return ""
    units = split(cells)[1]
    return "".join(units[units != ""].mode()[:1])


def parse(cells: pa.Array, decimal: Decimal = "point") -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN where missing, and a mask of the cells that do not parse.

    Nor do those that lack the column's unit, except a zero, and amounts of money: accounts give
    the currency in their first row alone.
    """
    if (values := plain(cells, decimal)) is None:
        values = plain(cells := without_missing_numbers(cells), decimal)
    if values is not None:
        return values, np.zeros(len(cells), bool)
    is_money, (cells, units) = matches(cells, _MONEY).any(), split(cells)
    stray = present(cells) & ~matches(cells, BARE[decimal])
    sign = np.where(matches(cells, r"^\(|-$"), -1, 1)
    thousands = "," if decimal == "point" else "."
    cells = pc.replace_substring_regex(blank(cells, stray), f"[{thousands}{_SPACE}'’()]|-$", "")
    for old, new in ((",", "."), ("−", "-"), ("–", "-"), ("∞", "inf")):
        cells = pc.replace_substring(cells, old, new)
    values = sign * cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    counted = (units != "") | (present(cells) & (values != 0) & (not is_money))
    stray |= (counted & (units != "".join(units[counted].mode()[:1]))).to_numpy()
    return np.where(stray, np.nan, values / np.where(units == "%", 100, 1)), stray


def marks(words: list[str], decimal: Decimal) -> np.ndarray:
    """The numbers among the words for a missing value, by either mark, also rounded to float32."""
    found = np.full(len(words), np.nan)
    for mark in (decimal, *BARE):
        found = np.where(np.isnan(found), [parse(texts([w]), mark)[0][0] for w in words], found)
    with np.errstate(over="ignore"):
        rounded = found.astype(np.float32)
    return np.r_[found, rounded[np.isfinite(rounded)]]


def plain(cells: pa.Array, decimal: Decimal = "point") -> np.ndarray | None:
    """The values of a column of bare numbers, or else None. Far quicker than the patterns."""
    if decimal == "comma" and not pa.types.is_floating(cells.type):
        if matches(cells, r"\.").any():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        return cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _measurements(cells: pa.Array, numbers: np.ndarray, column: pa.Array) -> np.ndarray:
    """A mask of the numbers with letters that are amounts, and not labels such as P001 or 2nd."""
    bare, units = split(cells)
    found = matches(bare, _BARE) & ~numbers & ~matches(cells, _LABEL)
    kinds = set(units[found])
    if len(kinds) > 1 or not matches(cells.filter(found), r"\d[.,]\d\d\)?$").all():  # no cents
        found &= matches(cells, _MONEY) | ~matches(cells, f"^{LETTER}")
    if len(kinds) == 1 and (found | numbers).all() and not matches(column, "(?i)^none$").any():
        return found
    are_codes = len(kinds) > 1 and not matches(cells.filter(found), r"\d[., ]|\d\D\D|^\D").any()
    are_many = len(cells.filter(found).unique()) > min(FEW, len(cells) / 2)
    return found & (are_many and not are_codes and len(kinds) <= 6)


def _usual(unit: str) -> str:
    """One spelling for `Kg` and `kg`, or `year` and `years`. An M stays, since it is not milli."""
    unit = re.sub(r"[\s.]|(?<=\w\w)(e?s|e)$", "", unit.replace("μ", "µ"))
    return unit[0] + unit[1:].lower() if unit.startswith("M") else unit.lower()
