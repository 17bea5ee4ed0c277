"""A fit's scores on held-out rows. A metric is `score(model, X_test, y_test) -> dict`.

Each kind of outcome has its own. One for all kinds is written here under the name of its number,
and listed in `BUILT_IN`. Either reaches `result.json`, `results.csv`, MLflow and the report, as a
user's metric does.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from flowgp import outcomes, registry
from flowgp.config.fit import Model
from flowgp.config.run import RunConfig
from flowgp.data.dataset import Dataset
from flowgp.environment import seeded
from flowgp.errors import FlowGPError, NumericalError, warn
from flowgp.model.estimator import FlowGPRegressor
from flowgp.runs.payload import is_reserved

Scores = dict[str, float | None]


def of_outcome(model: FlowGPRegressor, x: pd.DataFrame, y: np.ndarray) -> dict[str, float]:
    rows, outcome = model.posterior_.held_out(x, y), model.posterior_.joint.outcome
    return {name: metric(rows) for name, metric in outcome.metrics.items()}


BUILT_IN: list[Callable[..., Mapping[str, float]]] = []


def names(model: Model) -> list[str]:
    return [*outcomes.kind(model).metrics, *(metric.__name__ for metric in BUILT_IN)]


def built_in(model: FlowGPRegressor, data: Dataset) -> Scores:
    scores: Scores = {}
    for metric in [of_outcome, *BUILT_IN] if len(data.y_test) else []:
        scores |= _numbers(metric(model, data.x_test, data.y_test.to_numpy(np.float64)))
    if bad := [name for name, value in scores.items() if value is None]:
        raise NumericalError(f"The fit's {bad[0]} is not finite. Try a lower train.lr.")
    return scores


def further(model: FlowGPRegressor, data: Dataset, config: RunConfig, known: Scores) -> Scores:
    """What the config's `metrics` add to the scores that are `known`."""
    scores: Scores = {}
    for name in dict.fromkeys(config.metrics):
        x, y = data.x_test.copy(), data.y_test.copy()  # whatever the metric does to them
        rows = (np.array(x), np.array(y)) if data.from_arrays else (x, y)
        metric = registry.load("metric", name)
        try:
            with seeded(config.seed):
                found = _numbers(metric(model, *rows))
        except Exception as error:
            kind = "" if isinstance(error, FlowGPError) else f"{type(error).__name__}: "
            empty = " There are no test rows." * (not len(y))
            raise FlowGPError(f"The metric {name} fails: {kind}{error}{empty}") from error
        for key, value in found.items():
            if key in known or key in scores or is_reserved(key):
                raise FlowGPError(f"The metric {name} gives {key}, a name that is taken.")
            if value is None:
                warn(f"The metric {name} gives no finite {key}, which is left empty.")
        scores |= found
    return scores


def _numbers(found: Any) -> Scores:
    if not (isinstance(found, Mapping) and all(isinstance(key, str) and key for key in found)):
        raise FlowGPError('it must return a dict of numbers by name, such as {"mae": 0.3}.')
    scores: Scores = {}
    for key, value in found.items():
        if isinstance(value, str | bytes) or np.ndim(value) or np.iscomplexobj(value):
            raise FlowGPError(f"its {key} is not one number.")
        scores[key] = float(value) if value is not None and math.isfinite(value) else None
    return scores
