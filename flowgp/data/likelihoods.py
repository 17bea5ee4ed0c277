"""`model.likelihood=auto`: whether a target is a number, a class or a count, by its values."""

import warnings

import numpy as np
import pandas as pd

from flowgp.config.fit import FitSettings, Model
from flowgp.data import classes
from flowgp.data.targets import LARGEST_COUNT, Columns
from flowgp.errors import warn

FEWEST_FOR_CLASSES, FEWEST_FOR_COUNTS = 5, 10
LARGEST_MEDIAN = 20
"""Of the counts above zero. Larger ones fit as well as numbers, and amounts are often whole."""
LARGEST_LEAP = 5
"""A leap by this factor, as to 999, is to an outlier. Only the fit of a number leaves those out."""
_NOUNS = {"bernoulli": "two classes", "negative_binomial": "counts"}


def suited(y: Columns, model: Model, known: str | None) -> str:
    """The likelihood for this whole target. It stays `auto` for a number.

    `known` is "exposure", "noise_sd" or None.
    """
    if (model := model.implied(known)).likelihood != "auto" or known or y.ndim > 1:
        return model.likelihood
    if (y := y.dropna()).dtype.kind in "cmM":
        return "auto"
    numbers = pd.to_numeric(y if y.dtype.kind in "iufb" else y.astype(object), errors="coerce")
    if numbers.notna().all():
        return _of_numbers(numbers.to_numpy(np.float64))
    with warnings.catch_warnings(action="ignore"):  # the fit says what it merges
        is_two = numbers.isna().all() and classes.tidied(y, model).nunique() == 2
    return "bernoulli" if is_two else "auto"


def decided(settings: FitSettings, found: str, known: str | None, classify: bool = True) -> str:
    """The likelihood that was `found`, if the fit can have it. Says so if the values chose it."""
    if found == settings.model.implied(known).likelihood:
        return found
    said = f"The target looks like {_NOUNS[found]}"
    if setting := settings.needs_gaussian():
        warn(f"{said}, but is fitted as a number, since {setting} needs that.")
    elif found == "bernoulli" and not classify:
        warn(f"{said}, but is fitted as a number between them. FlowGPClassifier fits classes.")
    else:
        warn(f"{said}, so model.likelihood={found}. For a number, set model.likelihood=gaussian.")
        return found
    return "auto"


def _of_numbers(y: np.ndarray) -> str:
    values, rows = np.unique(y, return_counts=True)
    if len(values) == 2 and len(y) >= FEWEST_FOR_CLASSES:
        return "bernoulli"
    if len(values) < 3 or len(y) < FEWEST_FOR_COUNTS or values[0] < 0 or values[-1] > LARGEST_COUNT:
        return "auto"
    if (values % 1).any() or np.gcd.reduce(values.astype(np.int64)) > 1:
        return "auto"
    if (values[1:] > LARGEST_LEAP * (values[:-1] + 2)).any():
        return "auto"
    # A rating varies less than a count does, and its highest value is common.
    tails_off = (
        rows[-1] <= max(1, 0.02 * len(y)) or np.mean((y - y.mean()) ** 3) > 0.5 * y.std() ** 3
    )
    are_small = np.median(y[y > 0]) <= LARGEST_MEDIAN
    return "negative_binomial" if are_small and tails_off and y.var() > 0.7 * y.mean() else "auto"
