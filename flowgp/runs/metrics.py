"""Score a fit on held-out rows, with the built-in metrics and the user's.

A metric is `score(model, X_test, y_test) -> dict`. The scores of one kind of outcome come from its
class in `flowgp.outcomes`. A metric for all kinds is a function in `BUILT_IN`.
"""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from flowgp import outcomes, registry
from flowgp.config.run import RunConfig
from flowgp.data.dataset import Dataset
from flowgp.environment import seeded
from flowgp.errors import FlowGPError, Lacking, NumericalError, warn
from flowgp.model.posterior import Posterior
from flowgp.outcomes.several import suffixes
from flowgp.runs.payload import TRUTH_SCORES, is_reserved

if TYPE_CHECKING:
    from flowgp.runs.baseline import Baseline, Stored

Scores = dict[str, float | None]


BUILT_IN: list[Callable[..., Mapping[str, float]]] = []
"""The metrics that every fit with test rows gets. Name each function after the key it returns."""


def names(config: RunConfig) -> list[str]:
    """The names of the built-in scores that a fit of this config has."""
    own = list(outcomes.kind(config.model).metrics)
    by_output = [f"{name}_{suffix}" for suffix in suffixes(tuple(config.outputs())) for name in own]
    return [*own, *by_output, *(metric.__name__ for metric in BUILT_IN)]


def built_in(model: "Posterior | Baseline", data: Dataset) -> Scores:
    """The outcome's own scores and those of `BUILT_IN`. Empty if there are no test rows."""
    if not len(data.y_test):
        return {}
    scorer = model.outcome if isinstance(model, Posterior) else model
    found = scorer.scores(model.held_out(data.x_test, data.y_test))
    for metric in BUILT_IN:
        found |= metric(_estimator(model), data.x_test, model.outcome.numbers(data.y_test))
    scores = _numbers(found)
    for name in (name for name, value in scores.items() if value is None):
        if found[name] is not None:
            advice = " Try a lower train.lr." * isinstance(model, Posterior)
            raise NumericalError(f"The fit's {name} is not finite.{advice}")
        warn(f"The held-out rows are all of one class, so {name} is left empty.")
    return scores


def of_selection(called: pd.Series, active: pd.Series) -> Scores:
    """Compare two masks by covariate. One that the fit has left out is not `called` relevant."""
    picks = called.index[called].intersection(active.index)
    hits = int(active[picks].sum())
    return {
        "recall": hits / int(active.sum()) if active.any() else None,
        "false_discovery_rate": (len(picks) - hits) / max(1, len(picks)),
    }


def of_intervals(relevance: pd.DataFrame, true_theta: pd.Series) -> Scores:
    """The share of the true θ above 0 that their intervals hold. No interval can hold a 0."""
    true = true_theta[true_theta > 0]
    rows = relevance.set_index("name").loc[true.index]
    if not (rows["upper"] > rows["lower"]).any():
        return {}
    return {"theta_coverage_90": float(true.between(rows["lower"], rows["upper"]).mean())}


def from_plugins(
    model: "Posterior | Baseline | Stored", data: Dataset, config: RunConfig, known: Collection[str]
) -> Scores:
    """The scores of the config's `metrics`, which may not reuse a name in `known`."""
    scores: Scores = {}
    for name in dict.fromkeys(config.metrics):
        metric, taken = registry.load("metric", name), {*known} - {*TRUTH_SCORES} | {*scores}
        scores |= of_plugin(name, metric, model, data, config, taken)
    return scores


def of_plugin(
    name: str,
    metric: registry.Factory,
    model: "Posterior | Baseline | Stored",
    data: Dataset,
    config: RunConfig,
    taken: Collection[str],
) -> Scores:
    """The scores of one metric. A baseline that lacks what the metric asks of it gets none."""
    x, y = data.x_test.copy(), data.y_test.copy()  # the metric may modify them
    if config.model.likelihood == "bernoulli":  # the fit may have made one class of the rest
        outcome = model.outcome
        y = pd.Series([outcome.names[int(k)] for k in outcome.numbers(y)], y.index, name=y.name)
    rows = (np.array(x), np.array(y)) if data.from_arrays else (x, y)
    truth, estimator = registry.named_by(metric, {"truth": data.truth()}), _estimator(model)
    try:
        with seeded(config.seed):
            found = _numbers(metric(estimator, *rows, **copy.deepcopy(truth)))
    except Lacking as error:
        warn(f"The metric {name} is left empty for method={config.method}: {error}.")
        return {}
    except (Exception, SystemExit) as error:
        kind = "" if isinstance(error, FlowGPError) else f"{type(error).__name__}: "
        lacking = " There are no test rows." * (not len(y))
        lacking += " These data have no truth." * (truth == {"truth": None})
        raise FlowGPError(f"The metric {name} fails: {kind}{error}{lacking}") from error
    for key, value in found.items():
        if key in taken or is_reserved(key):
            raise FlowGPError(f"The metric {name} gives {key}, a name that is taken.")
        if value is None:
            warn(f"The metric {name} gives no finite {key}, which is left empty.")
    return found


def _estimator(model: Any) -> Any:
    from flowgp.model.estimator import fitted  # scikit-learn is slow to import

    return fitted(model) if isinstance(model, Posterior) else model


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
