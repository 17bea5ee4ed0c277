"""Validate an estimator's X, y and other inputs, and convert them to pandas."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.validation import column_or_1d, validate_data

from flowgp.config.data import Reading
from flowgp.data import frames, missing, targets, units
from flowgp.data.messages import count
from flowgp.data.targets import Columns, Known
from flowgp.errors import FlowGPError, warn

Table: TypeAlias = pd.DataFrame | ArrayLike
_NUMBERS: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


class FitInputs(NamedTuple):
    """The validated arguments of an estimator's `fit`, without the rows that lack a target."""

    x: pd.DataFrame
    y: Columns
    groups: np.ndarray | None
    known: Known | None
    reading: Reading


def training(
    model: BaseEstimator, X: Table, y: Any, groups: Any, reading: Reading, **given: Any
) -> FitInputs:
    """Validate the arguments of `fit`. `given` holds its `exposure` and `noise_sd`."""
    if y is None:
        raise FlowGPError(
            f"{type(model).__name__} requires y to be passed, but the target y is None."
        )
    X, target = frames.as_pandas(X), _target(y, reading, flatten_quietly=False)
    if isinstance(X, pd.DataFrame):
        validate_data(model, X.rename(columns=_same_kind(X.columns)), skip_check_array=True)
        frame = X.rename(columns=str)
    else:
        frame = pd.DataFrame(validate_data(model, X, **_NUMBERS)).add_prefix("x")
    check_consistent_length(frame, target)
    if not isinstance(y, pd.Series | pd.DataFrame):
        target = target.set_axis(frame.index)
    if found := known(frame, **given):
        named = {found.role: name} if isinstance(name := given[found.role], str) else {}
        reading = reading.model_copy(update=dict.fromkeys(given) | named)
    names = None if groups is None else units.labels(groups, len(frame))

    absent = pd.DataFrame(target).isna().any(axis=1).to_numpy()
    if target.ndim == 1 and not isinstance(X, pd.DataFrame):  # scikit-learn's rule for arrays
        absent = absent & _target(y, Reading(), flatten_quietly=True).notna().to_numpy()
    if absent.any() and not absent.all():
        what = "the target" if target.ndim == 1 else "every output"
        warn(f"Left out {count(absent.sum(), 'row')} without a value of {what}.")
        frame, target = frame[~absent], target[~absent]
        names = None if names is None else names[~absent]
        found = found and found._replace(values=found.values[~absent])
    return FitInputs(frame, target, None if names is None else units.checked(names), found, reading)


def known(x: pd.DataFrame, **given: Any) -> Known | None:
    """Parse `exposure` or `noise_sd`: one number, one for every row, or a column's name."""
    if len(roles := [role for role, values in given.items() if values is not None]) > 1:
        raise FlowGPError("exposure is for counts and noise_sd for numbers: give one.")
    if not roles:
        return None
    role, values = roles[0], frames.as_pandas(given[roles[0]])
    if isinstance(values, str):
        if values not in x:
            raise FlowGPError(f"X has no column '{values}' for {role}.")
        return Known(role, x[values])
    values = np.full(len(x), values) if np.ndim(values) == 0 else np.asarray(values)
    if values.shape not in [(len(x),), (len(x), 1)]:
        raise FlowGPError(f"X has {count(len(x), 'row')}, but {role} has shape {values.shape}.")
    return Known(role, pd.Series(values.ravel()))


def new_rows(model: BaseEstimator, X: Table, columns: list[str]) -> pd.DataFrame:
    """X as a frame to predict. Columns match by name if both sides have names, else by index."""
    X = frames.as_pandas(X)
    if not isinstance(X, pd.DataFrame):
        X = pd.DataFrame(check_array(X, **_NUMBERS))
    elif hasattr(model, "feature_names_in_") or set(columns) <= set(map(str, X.columns)):
        return X.rename(columns=str)
    if X.shape[1] != len(columns):
        raise FlowGPError(
            f"X has {X.shape[1]} features, but {type(model).__name__} is expecting {len(columns)} "
            "features as input."
        )
    return X.set_axis(columns, axis=1)


def held_out(x: pd.DataFrame, y: Any, reading: Reading) -> Columns:
    """Validate the targets that predictions are scored on. None may be missing or infinite."""
    target = _target(y, reading, flatten_quietly=True)
    check_consistent_length(x, target)
    if absent := int(pd.DataFrame(target).isin([np.inf, -np.inf]).to_numpy().sum()):
        raise FlowGPError(f"y has {count(absent, 'infinite value')}.")
    if absent := pd.DataFrame(target).isna().any(axis=1).sum():
        by = ", by data.missing or as NaN" if reading.missing else " (NaN)"
        raise FlowGPError(f"y is missing in {count(absent, 'row')}{by}.")
    return target


def _target(y: Any, reading: Reading, flatten_quietly: bool) -> Columns:
    """y as a series or a frame, with the values that `data.missing` lists set to NaN."""
    y = frames.as_target(y)
    if not isinstance(y, pd.Series | pd.DataFrame):
        y = np.asarray(y)
    if y.ndim != 2 or y.shape[1] < 2:
        column_or_1d(y, warn=not flatten_quietly)
    y = targets.as_columns(y)
    marked = missing.blanked(pd.DataFrame(y), reading)
    return marked if y.ndim > 1 else marked.iloc[:, 0].rename(y.name)


def _same_kind(names: pd.Index) -> Callable[[Any], Any]:
    """scikit-learn refuses a mix of text and numbers as column names; spreadsheets have them."""
    return str if any(isinstance(name, str) for name in names) else lambda name: name
