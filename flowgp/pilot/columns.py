"""Score the candidate warps of a column by their log Jacobians, before any function is fitted."""

from typing import NamedTuple, Self

import numpy as np

from flowgp.data.scaling import moments
from flowgp.data.warp import Warp, candidates, credited_log_slopes

PENALTY, SHIFT_PENALTY = 3.0, 1.0
"""The nats that a warp must gain over the identity, and how many more if its origin is not zero."""
FEWEST_VALUES = 8
HEAP = 0.1
QUANTILES = 1000
"""A longer column is represented by this many of its quantiles."""


class WarpedColumn(NamedTuple):
    """Some rows of a column under each of several warps, of which None is the identity."""

    values: np.ndarray
    """(warps, rows), standardised."""
    credit: np.ndarray
    """Each warp's log Jacobian less its penalty, in nats."""
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, column: np.ndarray, warps: list[Warp | None], rows: np.ndarray) -> Self:
        curves, is_curve = [warp for warp in warps if warp], [warp is not None for warp in warps]

        def versions(values: np.ndarray) -> np.ndarray:
            found = np.tile(values.astype(float), (len(warps), 1))
            found[is_curve] = Warp.stacked(curves)(values)
            return found.T

        centre, scale = moments(warped := versions(column[rows]))
        if not scale.all():  # these rows are all equal
            scale = np.where(scale > 0, scale, moments(versions(column))[1])
        credit = -len(rows) * np.log(scale)
        penalties = [PENALTY + SHIFT_PENALTY * bool(warp.origin) for warp in curves]
        credit[is_curve] += credited_log_slopes(curves, column, rows).sum(1) - penalties
        credit = credit[0] + (credit - credit[0]).round(4)
        return cls(rounded((warped - centre) / scale).T, credit, centre, scale)


def normalising(column: np.ndarray) -> Warp | None:
    """The warp that makes a skewed column most nearly normal, or None if none helps."""
    indices = np.linspace(0, len(column) - 1, min(len(column), QUANTILES)).round().astype(int)
    column = np.sort(column)[indices]
    if len(np.unique(column)) < FEWEST_VALUES:
        return None
    warps = [None, *candidates(column, keep_positive=False)]
    return warps[WarpedColumn.of(column, warps, np.arange(len(column))).credit.argmax()]


def is_heaped(y: np.ndarray) -> np.ndarray:
    """A mask of the rows in a heap, as of zeros. Their errors say nothing of the others' spread."""
    _, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    return (which == counts.argmax()) & (HEAP * len(y) < counts.max() < len(y))


def rounded(values: np.ndarray) -> np.ndarray:
    """Round to 16 binary places, so that a change of units does not change the pilot's choices.

    Such a change alters the last digits of a standardised column, which a climb would amplify.
    """
    return np.ldexp(np.ldexp(values, 16).round(), -16)
