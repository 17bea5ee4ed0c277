"""Normalise a data set's class labels, and reduce them to two that every split shares."""

from typing import Any

import numpy as np
import pandas as pd

from flowgp.config.fit import Model
from flowgp.data import columns, spellings, targets


def tidied(y: pd.Series, model: Model) -> pd.Series:
    """The labels with whole numbers as integers. Of more than two, spellings are merged."""
    if y.dtype.kind == "f" and (y.abs() < 2**53).all() and not (y % 1).any():
        return y.astype(np.int64)
    tally = {label: rows for label, rows in y.value_counts().items() if isinstance(label, str)}
    tally = {label: tally[label] for label in sorted(tally) if tally[label]}
    if len(tally) < 3 or not model.merge_spellings:
        return y
    if model.positive_class in tally:
        tally[model.positive_class] = len(y)
    return _respelt(y, spellings.alike(tally))


def matched(test: pd.Series, train: pd.Series, model: Model) -> pd.Series:
    """The test rows' labels, spelt as in the training rows. An unknown label is an error."""
    known = targets.in_order(train)
    if model.merge_spellings:
        levels = dict.fromkeys(map(columns.label, known), 1)
        new = (label for label in test.unique() if isinstance(label, str) and label not in levels)
        test = _respelt(test, {n: level for n in new if (level := spellings.usual(n, levels))})
    return _picked(known, targets.among(test, tuple(known)), test)


def as_two(y: pd.Series, classes: tuple[Any, ...]) -> pd.Series:
    """The labels as one of the two `classes`. Any other label becomes the first class.

    So "the rest" is the same class in every split, whichever of its labels are in the training
    rows.
    """
    as_text = any(isinstance(label, str) for label in classes)  # scikit-learn takes no mixture
    labels = [str(label) if as_text else label for label in classes]
    return _picked(labels, targets.among(y, classes, rest=True), y)


def _picked(labels: list[Any], indices: np.ndarray, like: pd.Series) -> pd.Series:
    return pd.Series(labels).iloc[indices].set_axis(like.index).rename(like.name)


def _respelt(y: pd.Series, usual: dict[str, str]) -> pd.Series:
    spellings.note_merged({str(y.name): usual})
    return y.astype(object).replace(usual) if usual else y
