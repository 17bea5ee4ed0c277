"""What to look into after a sweep: how many trials had each warning, and the worst trials."""

import re
from typing import NamedTuple

import pandas as pd

from flowgp.data.export import printable
from flowgp.data.messages import signature
from flowgp.report import wording
from flowgp.report.comparison import Comparison

MOST_KINDS, MOST_TRIALS, MOST_WORST = 20, 3, 5
_ADAPTED = re.compile("(Chose|Transformed|The target looks like) ")


class Note(NamedTuple):
    """A kind of warning."""

    text: str
    """As the first of its trials has it."""
    trials: list[int]
    """The indices in `Comparison.finished` of the trials that had it, the worst first."""


def is_doubt(note: str) -> bool:
    """Whether a fit's note is a reason for care, and does not merely say what it has adapted to."""
    return not _ADAPTED.match(note)


def notes(found: Comparison) -> list[Note]:
    """The kinds of warning: the doubts first, and of those the commonest."""
    kinds: dict[str, Note] = {}
    for index, info in found.infos[_shortfall(found).index].items():
        for kind, text in {signature(_unquoted(text)): text for text in info.notes}.items():
            kinds.setdefault(kind, Note(printable(text), [])).trials.append(index)
    return sorted(kinds.values(), key=lambda note: (not is_doubt(note.text), -len(note.trials)))


def worst(found: Comparison) -> list[int]:
    """The indices in `found.finished` of the trials whose score is furthest behind the usual."""
    behind = _shortfall(found)
    return behind.index[behind > 0][:MOST_WORST].tolist()


def described(found: Comparison, index: int) -> str:
    """A trial's settings and its score."""
    row = found.trials.loc[index]
    name = found.output_dirs[row["source"]].trials[row["trial"]].name()
    score = f"{wording.head(found.score)} {wording.number(found.score, row[found.score])}"
    return printable(", ".join(filter(None, [name, score])))


def _shortfall(found: Comparison) -> pd.Series:
    """How far each finished trial is behind the median of those that it compares with."""
    fits = found.finished
    merit = found.ranking.merit(fits[found.score])
    alike = fits["rows" if found.score in ("elbo", "log_evidence") else "facet"]
    behind = merit.groupby(alike).transform("median") - merit
    return behind.sort_values(ascending=False, kind="stable")


def _unquoted(text: str) -> str:
    return re.sub(r"(?<!\w)'[^']*'(, '[^']*')*( and [\d,]+ more)?", "''", text)
