"""Normalise column names, and match the names that a user types to columns."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable

from flowgp.data.messages import count, listing, nearest, quote
from flowgp.errors import FlowGPError


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def fold(name: str) -> str:
    return tidy(unicodedata.normalize("NFKC", name)).casefold()


def words(name: str) -> list[str]:
    """The lower-case words of a name, as in `SampleID` or `sample_id`."""
    return re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def find(typed: Iterable[str], names: Iterable[str]) -> dict[str, str]:
    """Map each typed name to its column, if any: exactly, or else ignoring case and spacing."""
    typed, names = list(typed), dict.fromkeys(names)
    alike = defaultdict(list)
    for name in names.keys() - set(typed):
        alike[fold(name)].append(name)
    found = {}
    for name in typed:
        candidates = [name] if name in names else alike[fold(name)]
        if len(candidates) > 1:
            raise FlowGPError(f"{quote(name)} could be any of {listing(sorted(candidates))}.")
        if candidates:
            found[name] = candidates[0]
    return found


def require(typed: list[str], names: Iterable[str], key: str) -> list[str]:
    """The columns that `data.KEY` names, as the table spells them."""
    found = find(typed, names := list(names))
    for name in (name for name in typed if name not in found):
        offer = nearest(name, names)
        raise FlowGPError(f"There is no column {quote(name)} for data.{key}. {offer}")
    return list(found.values())


def require_present(
    used: Iterable[str], found: Collection[str], spare: Collection[str] = ()
) -> None:
    """Refuse new rows that lack a `used` column, and offer the nearest of their `spare` ones."""
    if missing := [name for name in used if name not in found]:
        raise FlowGPError(
            f"The table lacks {count(len(missing), 'column')} that the model uses: "
            f"{listing(missing, 10)}."
            + (f" {nearest(missing[0], sorted(spare), 'other columns')}" if spare else "")
        )
