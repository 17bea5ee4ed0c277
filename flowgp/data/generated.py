"""Call a user's data set function, as in `data=study:make`, and validate what it returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flowgp.config.fit import FitSettings, Model
from flowgp.config.plugin import Generated
from flowgp.data import classes, frames, likelihoods, targets
from flowgp.data.dataset import Dataset
from flowgp.data.messages import count, listing
from flowgp.data.targets import Columns
from flowgp.environment import seeded
from flowgp.errors import FlowGPError, warn

ORDER = "The order is (X_train, y_train, X_test, y_test)."


def generate(settings: Generated, fit: FitSettings) -> tuple[str, Dataset]:
    """The likelihood that the targets call for, and the rows."""
    make = settings.bound()
    with seeded(settings.seed):
        try:
            made = make()
        except (Exception, SystemExit) as error:
            raise FlowGPError(
                f"data={settings.name} raises {type(error).__name__}: {error}"
            ) from error
    try:
        return _dataset(made, fit)
    except FlowGPError as error:
        raise FlowGPError(f"data={settings.name} gives rows that cannot be used. {error}") from None


def _dataset(made: Any, fit: FitSettings) -> tuple[str, Dataset]:
    if not (isinstance(made, tuple | list) and len(made) in (4, 5)):
        raise FlowGPError("It must return (X_train, y_train, X_test, y_test), and any truth.")
    made, stated = list(map(frames.as_pandas, made[:4])), [*made[4:], None][0]
    given = [np.asarray(frames.as_target(y)) for y in made[1::2] if y is not None]
    model = fit.model.implied(None)
    if given and all(y.ndim and y.size == len(y) for y in given):
        whole = pd.concat([pd.Series(y.ravel()) for y in given if len(y) or y is given[0]])
        model = model.under(likelihoods.decided(fit, likelihoods.suited(whole, model, None), None))
    x_train, y_train = _rows(made[0], made[1], "train", model)
    if made[2] is None and made[3] is None:
        x_test, y_test = x_train[:0], y_train[:0]
    else:
        x_test, y_test = _rows(made[2], made[3], "test", model)
    if odd := sorted(set(x_train) ^ set(x_test)):
        raise FlowGPError(f"Only one of X_train and X_test has the columns {listing(odd)}.")
    if model.likelihood == "bernoulli" and y_train.ndim == y_test.ndim == 1:
        y_train = classes.tidied(y_train, model)
        two, y_test = targets.checked(y_train, model).names, classes.matched(y_test, y_train, model)
        y_train, y_test = classes.as_two(y_train, two), classes.as_two(y_test, two)
    if y_test.ndim == y_train.ndim == 2 and set(y_test) == set(y_train):
        y_test = y_test[list(y_train)]
    targets.as_held_out(y_test, targets.checked(y_train, model).names, model)
    arrays = not isinstance(made[0], pd.DataFrame)
    rows = x_train, y_train, x_test[list(x_train)], y_test
    return model.likelihood, Dataset(*rows, from_arrays=arrays, **_truth(stated, x_train.columns))


def _truth(stated: Any, names: pd.Index) -> dict[str, Any]:
    """The fields of a `Dataset` that hold the truth."""
    if stated is None:
        return {}
    if not (isinstance(stated, Mapping) and {"active", "theta"} & stated.keys()):
        raise FlowGPError('Its fifth item, the truth, must be a dict with "active" or "theta".')
    found = {key: _by_column(stated[key], key, names) for key in {"active", "theta"} & {*stated}}
    if "active" in found and not found["active"].isin([0, 1]).all():
        raise FlowGPError("The truth's active must be a mask: true or false for each column of X.")
    if "theta" in found and not found["theta"].between(0, np.inf, "left").all():
        raise FlowGPError("The truth's theta must be finite, and 0 or more.")
    active = found.get("active", found.get("theta", 0)) > 0
    return {"active": active, "true_theta": found.get("theta"), "stated": dict(stated)}


def _by_column(given: Any, key: str, names: pd.Index) -> pd.Series:
    """A value for each covariate: by name from a series or a dict that has all, else by place."""
    if isinstance(given, Mapping | pd.Series):
        given = pd.Series(given).rename(str)
        given = given[names] if set(given.index) == set(names) else given
    if (values := _numbers(given, f"The truth's {key}")).shape != names.shape:
        raise FlowGPError(
            f"The truth's {key} has shape {values.shape}, and needs a value for each of the "
            f"{count(len(names), 'column')} of X."
        )
    return pd.Series(values, names)


def _rows(x: Any, y: Any, part: str, model: Model) -> tuple[pd.DataFrame, Columns]:
    """Validated covariates and target, whose rows are matched by position and not by index."""
    if not isinstance(x, pd.DataFrame):
        if (x := _numbers(x, f"X_{part}")).ndim != 2:
            raise FlowGPError(
                f"X_{part} must be (rows, covariates), but has shape {x.shape}. {ORDER}"
            )
        x = pd.DataFrame(x).add_prefix("x")
    given = frames.as_target(y)
    if model.likelihood == "bernoulli":
        y = np.asarray(given)
    else:
        y = _numbers(given, f"y_{part}", " For classes, set model.likelihood=bernoulli.")
    if y.shape[:1] != (len(x),) or y.ndim > 2 or 0 in y.shape[1:]:
        raise FlowGPError(
            f"X_{part} has {count(len(x), 'row')}, and y_{part} has shape {y.shape}. {ORDER}"
        )
    target = targets.as_columns(y)
    if target.ndim == 1:
        target = target.rename("y")
    elif isinstance(given, pd.DataFrame):
        target = target.set_axis(given.columns.map(str), axis=1)
    x = x.rename(columns=str).reset_index(drop=True)
    if target.ndim > 1 and 0 < (lacking := target.isna().any(axis=1)).sum() < len(x):
        warn(f"Left out {count(lacking.sum(), 'row')} of y_{part} without a value of every output.")
        x, target = x[~lacking], target[~lacking]
    if bad := pd.DataFrame(target.isna() | target.isin([np.inf, -np.inf])).any(axis=1).sum():
        raise FlowGPError(f"y_{part} is missing or infinite in {count(bad, 'row')}.")
    return x, target


def _numbers(values: Any, name: str, advice: str = "") -> np.ndarray:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise FlowGPError(f"{name} is not an array of numbers: {error}.{advice}") from None
