"""Merge other spellings of a category's levels, and warn of similar ones that are kept apart."""

import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

import pandas as pd

from flowgp.data import columns
from flowgp.data.messages import listing, quote
from flowgp.errors import warn

RARE = 4
"""A spelling is rare if it has one row, or the usual one has at least this many times its rows."""
SHORT = 2
"""In labels of at most this many characters, case often carries the meaning."""
_MOST_LABELS = 1000
_GENOTYPE = re.compile(r"(?:([a-z])[/|]?\1)+")
_PUNCTUATION = re.compile(r"""(?<!\d)[.,:]|[.,:](?!\d)|[;!?'"’_()]|(?<=[^\W\d])-(?=\w)""")


def rare(column: pd.Series) -> dict[str, str]:
    """Map each rare spelling in a column of categories to the usual one."""
    found = columns.categories(column).drop_null().value_counts()
    if len(found) > _MOST_LABELS:
        return {}
    tally = dict(zip(*(found.field(k).to_pylist() for k in ("values", "counts")), strict=True))
    merged: dict[str, str] = {}
    for family in _families(sorted(tally), _folded):
        most = max(tally[label] for label in family)
        common = {n: tally[n] for n in family if tally[n] == most or tally[n] > max(most / RARE, 1)}
        merged |= {n: level for n in family if n not in common and (level := usual(n, common))}
    return merged


def alike(tally: Mapping[str, float]) -> dict[str, str]:
    """Map every other spelling of a label, rare or not, to the commonest. Genotypes stay apart."""
    merged: dict[str, str] = {}
    for family in _families(tally, _folded):
        first = max(family, key=tally.__getitem__)
        merged |= {n: first for n in family if n != first and usual(n, {first: 1})}
    return merged


def usual(label: str, levels: Mapping[str, float]) -> str | None:
    """The commonest level that differs from `label` only in case, spaces or Unicode form."""
    folded = _folded(label)
    alike = [level for level in levels if _folded(level) == folded]
    same_case = [level for level in alike if _plain(level) == _plain(label)]
    case_matters = _GENOTYPE.fullmatch(folded) or (len(folded) <= SHORT and len(alike) > 1)
    candidates = same_case if same_case or case_matters else alike
    return max(candidates, key=levels.__getitem__, default=None)


def note_merged(merged: Mapping[str, Mapping[str, str]]) -> None:
    """Warn of merged spellings. `merged` maps each column's spellings to their levels."""
    if taken := [
        f"{quote(label)} for {quote(level)} in {quote(name)}"
        for name, pairs in merged.items()
        for label, level in pairs.items()
    ]:
        warn(
            f"Took other spellings for the usual ones: {_some(taken)}. A fit with "
            "model.merge_spellings=false keeps them apart."
        )


def note_alike(levels: Mapping[str, Iterable[str]]) -> None:
    """Warn of a column's levels that differ only in case, spaces, accents or punctuation."""
    if alike := [
        f"{listing(family)} in {quote(name)}"
        for name, labels in levels.items()
        for family in _families(labels, _bare)
    ]:
        warn(
            f"These are spelt alike, and are kept apart: {_some(alike)}. If they mean the same, "
            "correct the spelling."
        )


def _families(labels: Iterable[str], key: Callable[[str], str]) -> list[list[str]]:
    """The groups of two or more labels that have the same `key`."""
    families = defaultdict(list)
    for label in labels:
        families[key(label)].append(label)
    return [family for shared, family in families.items() if shared and len(family) > 1]


@functools.lru_cache(4096)
def _plain(label: str) -> str:
    normal = unicodedata.normalize("NFKC", label)
    return "".join(c for c in normal if not c.isspace() and unicodedata.category(c) != "Cf")


def _folded(label: str) -> str:
    return _plain(label).casefold()


def _bare(label: str) -> str:
    apart = unicodedata.normalize("NFD", _folded(label))
    return _PUNCTUATION.sub("", re.sub("[\u0300-\u036f]", "", apart))


def _some(items: list[str], most: int = 4) -> str:
    return "; ".join(items[:most]) + f"; and {len(items) - most:,} more" * (len(items) > most)
