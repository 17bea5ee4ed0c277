"""Which rows are copies of one another, and which are measurements of one unit."""

import numpy as np

MOSTLY = 0.9
SMALL_DESIGN = 20
"""With fewer distinct rows than this, a designed experiment's cells are not taken for units."""


def originals(x: np.ndarray, y: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """The rows that are left once those that were entered again are counted once.

    Replicates of a coarse target also agree by chance. So rows that agree count as copies only if
    nearly all repeated rows do, or if the target is too fine for chance.
    """
    settings = _numbered(x if groups is None else np.c_[x, groups])
    kept = np.sort(np.unique(_numbered(np.c_[settings, y]), return_index=True)[1])
    copies, repeats = len(y) - len(kept), len(y) - settings.max() - 1
    is_fine = len(np.unique(y)) >= MOSTLY * len(kept) and len(kept) >= SMALL_DESIGN
    return kept if copies >= MOSTLY * repeats or is_fine else np.arange(len(y))


def units(x: np.ndarray, covariate: np.ndarray) -> np.ndarray | None:
    """The number of each row's set of identical rows, or None if there is no unit noise to find.

    `covariate` says which one each column of `x` encodes.
    """
    index = _numbered(x)
    distinct = index.max() + 1
    if distinct == len(x):
        return None
    if covariate.max() == 0:  # the effect of a lone factor's level is that level's mean
        return None if x.shape[1] > 1 or distinct < SMALL_DESIGN else index
    if distinct < SMALL_DESIGN:
        levels = (_numbered(x[:, covariate == j]).max() + 1 for j in range(covariate.max() + 1))
        return None if all(count <= distinct / 2 for count in levels) else index
    return index


def named(groups: np.ndarray) -> np.ndarray | None:
    """The number of each row's unit, or None if no two rows share one."""
    names, index = np.unique(groups, return_inverse=True)
    return index if len(names) < len(groups) else None


def _numbered(rows: np.ndarray) -> np.ndarray:
    """Equal rows get equal numbers, from 0 in the order of their first appearance."""
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in rows + 0.0])
