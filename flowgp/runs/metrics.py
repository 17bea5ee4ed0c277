"""Score a fit on held-out rows, with the built-in metrics and the user's.

A metric is `score(model, X_test, y_test) -> dict`. The scores of one kind of outcome come from its
class in `flowgp.outcomes`. A metric for all kinds is a function in `BUILT_IN`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from flowgp import outcomes, registry
from flowgp.config.run import RunConfig
from flowgp.data.dataset import Dataset
from flowgp.environment import seeded
from flowgp.errors import FlowGPError, NumericalError, warn
from flowgp.model.posterior import Posterior
from flowgp.outcomes.several import suffixes
from flowgp.runs.payload import is_reserved

Scores = dict[str, float | None]


BUILT_IN: list[Callable[..., Mapping[str, float]]] = []
"""The metrics that every fit with test rows gets. Name each function after the key it returns."""


def names(config: RunConfig) -> list[str]:
    """The names of the built-in scores that a fit of this config has."""
    own = list(outcomes.kind(config.model).metrics)
    by_output = [f"{name}_{suffix}" for suffix in suffixes(tuple(config.outputs())) for name in own]
    return [*own, *by_output, *(metric.__name__ for metric in BUILT_IN)]


def built_in(model: Posterior, data: Dataset) -> Scores:
    """The outcome's own scores and those of `BUILT_IN`. Empty if there are no test rows."""
    if not len(data.y_test):
        return {}
    outcome = model.joint.outcome
    found = outcome.scores(model.held_out(data.x_test, data.y_test))
    for metric in BUILT_IN:
        found |= metric(_estimator(model), data.x_test, outcome.numbers(data.y_test))
    scores = _numbers(found)
    for name in (name for name, value in scores.items() if value is None):
        if found[name] is not None:
            raise NumericalError(f"The fit's {name} is not finite. Try a lower train.lr.")
        warn(f"The held-out rows are all of one class, so {name} is left empty.")
    return scores


def from_plugins(model: Posterior, data: Dataset, config: RunConfig, known: Scores) -> Scores:
    """The scores of the config's `metrics`, which may not reuse a name in `known`."""
    scores: Scores = {}
    estimator = _estimator(model) if config.metrics else None
    for name in dict.fromkeys(config.metrics):
        x, y = data.x_test.copy(), data.y_test.copy()  # the metric may modify them
        if config.model.likelihood == "bernoulli":  # the fit may have made one class of the rest
            outcome = model.joint.outcome
            y = pd.Series([outcome.names[int(k)] for k in outcome.numbers(y)], y.index, name=y.name)
        rows = (np.array(x), np.array(y)) if data.from_arrays else (x, y)
        metric = registry.load("metric", name)
        try:
            with seeded(config.seed):
                found = _numbers(metric(estimator, *rows))
        except (Exception, SystemExit) as error:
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


def _estimator(model: Posterior) -> Any:
    from flowgp.model.estimator import fitted  # scikit-learn is slow to import

    return fitted(model)


def _numbers(found: Any) -> Scores:
    """Validate what a metric has returned. A value that is not finite becomes None."""
    if not (isinstance(found, Mapping) and all(isinstance(key, str) and key for key in found)):
        raise FlowGPError('it must return a dict of numbers by name, such as {"mae": 0.3}.')
    scores: Scores = {}
    for key, value in found.items():
        if isinstance(value, str | bytes) or np.ndim(value) or np.iscomplexobj(value):
            raise FlowGPError(f"its {key} is not one number.")
        scores[key] = float(value) if value is not None and math.isfinite(value) else None
    return scores
