"""The rows of a user's own study: call its function, and check what comes back."""

from typing import Any

import numpy as np
import pandas as pd

from flowgp.config.fit import Model
from flowgp.config.plugin import Generated
from flowgp.data import frames, targets
from flowgp.data.dataset import Dataset
from flowgp.data.messages import count, listing
from flowgp.data.targets import Columns
from flowgp.environment import seeded
from flowgp.errors import FlowGPError


def generate(settings: Generated, model: Model) -> Dataset:
    make = settings.bound()
    with seeded(settings.seed):
        try:
            made = make()
        except Exception as error:
            raise FlowGPError(
                f"data={settings.name} raises {type(error).__name__}: {error}"
            ) from error
    try:
        return _dataset(made, model)
    except FlowGPError as error:
        raise FlowGPError(f"data={settings.name} gives rows that cannot be used. {error}") from None


def _dataset(made: Any, model: Model) -> Dataset:
    if not (isinstance(made, tuple | list) and len(made) == 4):
        raise FlowGPError("It must return (X_train, y_train, X_test, y_test).")
    made = list(map(frames.as_pandas, made))
    x_train, y_train = _rows(made[0], made[1], "train", model)
    if made[2] is None and made[3] is None:
        x_test, y_test = x_train[:0], y_train[:0]
    else:
        x_test, y_test = _rows(made[2], made[3], "test", model)
    if odd := sorted(set(x_train) ^ set(x_test)):
        raise FlowGPError(f"Only one of X_train and X_test has the columns {listing(odd)}.")
    targets.as_held_out(y_test, targets.checked(y_train, model).names, model)
    arrays = not isinstance(made[0], pd.DataFrame)
    return Dataset(x_train, y_train, x_test[list(x_train)], y_test, from_arrays=arrays)


def _rows(x: Any, y: Any, part: str, model: Model) -> tuple[pd.DataFrame, Columns]:
    """Rows are matched by place, whatever their index says."""
    if not isinstance(x, pd.DataFrame):
        if (x := _numbers(x, f"X_{part}")).ndim != 2:
            raise FlowGPError(f"X_{part} must be (rows, covariates), but has shape {x.shape}.")
        x = pd.DataFrame(x).add_prefix("x")
    given = frames.as_target(y)
    y = np.asarray(given) if model.likelihood == "bernoulli" else _numbers(given, f"y_{part}")
    if y.shape[:1] != (len(x),) or y.ndim > 2 or 0 in y.shape[1:]:
        raise FlowGPError(
            f"X_{part} has {count(len(x), 'row')}, and y_{part} has shape {y.shape}. The order is "
            "(X_train, y_train, X_test, y_test)."
        )
    target = targets.as_columns(y)
    if bad := int((target.isna() | target.isin([np.inf, -np.inf])).to_numpy().sum()):
        raise FlowGPError(f"y_{part} is missing or infinite in {count(bad, 'row')}.")
    if target.ndim == 1:
        target = target.rename("y")
    elif isinstance(given, pd.DataFrame):
        target = target.set_axis(given.columns.map(str), axis=1)
    return x.rename(columns=str).reset_index(drop=True), target


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise FlowGPError(f"{name} is not an array of numbers: {error}.") from None
