"""Predict from one fit, or from one-vs-rest fits, without importing scikit-learn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from flowgp.data.targets import Known
from flowgp.model.posterior import Posterior, joined
from flowgp.outcomes.bernoulli import class_table


def table(
    fits: Sequence[Posterior], x: pd.DataFrame, level: float, known: Known | None = None
) -> pd.DataFrame:
    """The columns of `predict_table`, for rows whose columns have the fit's names."""
    if len(fits) > 1:
        return pd.DataFrame(class_table(classes(fits), np.exp(log_probabilities(fits, x))))
    outcome, batches = fits[0].joint.outcome, fits[0].predictive(x, known=known)
    return pd.DataFrame(joined([outcome.table(found, (1 - level) / 2) for _, found in batches]))


def classes(fits: Sequence[Posterior]) -> np.ndarray:
    """The class that each fit sets against the rest."""
    return labels([fit.joint.outcome.names[1] for fit in fits])


def log_probabilities(fits: Sequence[Posterior], x: pd.DataFrame) -> np.ndarray:
    """Log class probabilities, as (rows, classes).

    The columns follow `classes(fits)`. A single fit has two, with the positive class second.
    """
    if len(fits) > 1:
        logs = np.column_stack([log_probabilities([fit], x)[:, 1] for fit in fits])
    else:
        both, batches = np.array([[0], [1]]), fits[0].predictive(x)
        logs = np.concatenate([np.c_[*map(found.log_density, both)] for _, found in batches])
    return log_softmax(logs, axis=1)


def labels(names: list[Any]) -> np.ndarray:
    """Class labels as an array, without turning numbers into text where the two are mixed."""
    return np.array(names, object if any(isinstance(name, str) for name in names) else None)
