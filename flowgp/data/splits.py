"""Split rows for testing, cross-validation and validation. A unit's rows stay on one side.

scikit-learn is slow to import and only folds need it, so it is imported lazily.
"""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from flowgp.config.data import Split
from flowgp.data.messages import count
from flowgp.errors import FlowGPError, warn

MIN_TRAINING_ROWS = 5
Indices = tuple[np.ndarray, np.ndarray]
"""The sorted indices of the training rows, and those of the held-out rows."""


def for_testing(
    origins: np.ndarray, split: Split, units: np.ndarray | None, classes: np.ndarray | None = None
) -> Indices:
    """Split into training and test rows, stratified by `classes`. `units` are codes from 0.

    `origins` are `replicates.sources`. The originals are split as if there were no copies.
    """
    own, units, classes = _originals(origins, units, classes)
    require_rows(rows := len(own), rows)
    held_out = max(1, math.ceil(round(split.test_fraction * rows, 9)))
    if split.folds is not None:
        test = _fold(rows, split, split.folds, units, classes)
    elif not split.test_fraction:
        test = np.arange(0)
    elif units is None and classes is None:  # as ShuffleSplit draws it
        test = np.random.RandomState(split.seed).permutation(rows)[:held_out]
    else:
        test = _stratified(units, classes, held_out, split.seed, "data.test_fraction")
    if len(test) and rows < len(origins):
        warn(
            f"Found copies of earlier rows in {count(len(origins) - rows, 'row')}. None of them is "
            "a test row, and those of test rows are left out."
        )
    return _sides(origins, own[test])


def for_validation(
    origins: np.ndarray,
    fraction: float,
    seed: int,
    units: np.ndarray | None,
    classes: np.ndarray | None = None,
) -> Indices:
    own, units, classes = _originals(origins, units, classes)
    held_out = math.ceil(fraction * len(own))
    if units is None and classes is None:
        held = np.random.default_rng(seed).permutation(len(own))[:held_out]
    else:
        held = _stratified(units, classes, held_out, seed, "search.validation_fraction")
    return _sides(origins, own[held])


def require_rows(training: int, rows: int) -> None:
    if training < MIN_TRAINING_ROWS:
        found = f"the table has {count(rows, 'row')} with a target"
        if rows >= MIN_TRAINING_ROWS:
            found = f"the split leaves {training} of {rows}; data.test_fraction=0 fits on all"
        raise FlowGPError(
            f"Too few rows: a fit needs at least {MIN_TRAINING_ROWS} training rows, but {found}."
        )


def note_repeats(train: pd.DataFrame, test: pd.DataFrame) -> None:
    """Warn of test rows that equal a training row in all of these columns."""
    alike = pd.util.hash_pandas_object(pd.concat([train, test]), index=False) if train.size else []
    if repeats := np.isin(alike[len(train) :], alike[: len(train)]).sum():
        warn(
            f"The covariates of {repeats:,} of {count(len(test), 'test row')} repeat those of a "
            "training row, so the scores flatter the model as a predictor for new units or "
            "settings. If a column names each row's unit, data.groups=NAME keeps units apart."
        )


def _originals(origins: np.ndarray, *others: np.ndarray | None) -> tuple[Any, ...]:
    own = np.unique(origins)
    return own, *(None if each is None else each[own] for each in others)


def _sides(origins: np.ndarray, held: np.ndarray) -> Indices:
    return np.flatnonzero(~np.isin(origins, held)), np.sort(held)


def _fold(
    rows: int, split: Split, folds: int, units: np.ndarray | None, classes: np.ndarray | None
) -> np.ndarray:
    from sklearn.model_selection import GroupKFold, KFold, StratifiedGroupKFold, StratifiedKFold

    most, noun = (rows, "row") if units is None else (units.max() + 1, "unit")
    if folds > most:
        named = " that data.groups names" * (units is not None)
        raise FlowGPError(f"data.folds={folds} is more than the {count(most, noun)}{named}.")
    if classes is None or folds > np.bincount(classes.astype(int)).max():
        kind = (KFold if units is None else GroupKFold)(
            folds, shuffle=True, random_state=split.seed
        )
    elif units is None:
        kind = StratifiedKFold(folds, shuffle=True, random_state=split.seed)
    else:  # before scikit-learn 1.8, its own shuffle undoes the strata
        kind = StratifiedGroupKFold(folds)
        units = np.random.default_rng(split.seed).permutation(most)[units]
    with warnings.catch_warnings(action="ignore"):  # that a class has fewer rows than folds
        every = kind.split(np.arange(rows), classes, units)
        return next(test for k, (_, test) in enumerate(every) if k == split.fold)


def _stratified(
    units: np.ndarray | None, classes: np.ndarray | None, rows: int, seed: int, key: str
) -> np.ndarray:
    """Hold out about `rows` rows in whole units, stratified by whether a unit has the rarer class.

    Without `units`, each row is one. Both sides get a unit of each stratum, unless it has only one,
    which is then used for training. `key` is the setting that errors name.
    """
    if classes is None:
        assert units is not None
        return _whole_units(units, rows, seed, key)
    units = np.arange(len(classes)) if units is None else units
    rare = np.isin(units, units[classes == (classes.mean() < 0.5)])
    out = np.zeros(len(units), bool)
    for kind in (rare, ~rare):
        wanted = max(1, round(rows * rare.mean()) if kind is rare else rows - out.sum())
        own = np.unique(units[kind], return_inverse=True)[1]
        if own.any():
            out[np.flatnonzero(kind)[_whole_units(own, wanted, seed, key)]] = True
    return np.flatnonzero(out) if out.any() else _whole_units(units, rows, seed, key)


def _whole_units(units: np.ndarray, rows: int, seed: int, key: str) -> np.ndarray:
    """Hold out units in a random order, each if it brings the held-out count nearer to `rows`."""
    sizes = np.bincount(units)
    if len(sizes) < 2:
        raise FlowGPError(
            f"{key} needs at least 2 units to split, but data.groups puts all {len(units):,} rows "
            "in one."
        )
    order = np.random.default_rng(seed).permutation(len(sizes))
    held: list[int] = []
    for unit in order:
        if sizes[unit] < 2 * rows and len(held) + 1 < len(sizes):
            held.append(unit)
            rows -= sizes[unit]
    out = np.isin(units, held or next(u for u in order if sizes[u] < 2 * sizes.min()))
    return np.flatnonzero(out)
