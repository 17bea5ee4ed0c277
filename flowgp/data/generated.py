"""The rows of a user's own study: call its function, and check what comes back."""

from typing import Any

import numpy as np
import pandas as pd

from flowgp.config.plugin import Generated
from flowgp.data import frames
from flowgp.data.dataset import Dataset
from flowgp.data.messages import count, listing
from flowgp.data.screening import checked_target
from flowgp.environment import seeded
from flowgp.errors import FlowGPError


def generate(settings: Generated) -> Dataset:
    make = settings.bound()
    with seeded(settings.seed):
        try:
            made = make()
        except Exception as error:
            raise FlowGPError(
                f"data={settings.name} raises {type(error).__name__}: {error}"
            ) from error
    try:
        return _dataset(made)
    except FlowGPError as error:
        raise FlowGPError(f"data={settings.name} gives rows that cannot be used. {error}") from None


def _dataset(made: Any) -> Dataset:
    if not (isinstance(made, tuple | list) and len(made) == 4):
        raise FlowGPError("It must return (X_train, y_train, X_test, y_test).")
    made = list(map(frames.as_pandas, made))
    x_train, y_train = _rows(made[0], made[1], "train")
    if made[2] is None and made[3] is None:
        x_test, y_test = x_train[:0], y_train[:0]
    else:
        x_test, y_test = _rows(made[2], made[3], "test")
    if odd := sorted(set(x_train) ^ set(x_test)):
        raise FlowGPError(f"Only one of X_train and X_test has the columns {listing(odd)}.")
    checked_target(y_train)
    arrays = not isinstance(made[0], pd.DataFrame)
    return Dataset(x_train, y_train, x_test[list(x_train)], y_test, from_arrays=arrays)


def _rows(x: Any, y: Any, part: str) -> tuple[pd.DataFrame, pd.Series]:
    """Rows are matched by place, whatever their index says."""
    if not isinstance(x, pd.DataFrame):
        if (x := _numbers(x, f"X_{part}")).ndim != 2:
            raise FlowGPError(f"X_{part} must be (rows, covariates), but has shape {x.shape}.")
        x = pd.DataFrame(x).add_prefix("x")
    y = _numbers(frames.as_target(y), f"y_{part}")
    if y.shape not in [(len(x),), (len(x), 1)]:
        raise FlowGPError(
            f"X_{part} has {count(len(x), 'row')}, and y_{part} has shape {y.shape}. The order is "
            "(X_train, y_train, X_test, y_test)."
        )
    if bad := int((~np.isfinite(y)).sum()):
        raise FlowGPError(f"y_{part} is missing or infinite in {count(bad, 'row')}.")
    return x.rename(columns=str).reset_index(drop=True), pd.Series(y.ravel(), name="y")


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise FlowGPError(f"{name} is not an array of numbers: {error}.") from None
