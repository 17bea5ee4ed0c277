"""flowgp's own fits, scored as the peers' are."""

import functools
import time
import warnings
from typing import Any

import numpy as np

from benchmarks.harness import Answer
from flowgp import FlowGPClassifier, FlowGPRegressor, FlowGPWarning, fit_many
from flowgp.data.dataset import Dataset
from flowgp.model.estimator import Fitted
from flowgp.model.fit import is_poor

RELEASED_PRIORS = {"model.amplitude_prior": "lognormal", "model.noise_prior": "exponential"}
"""The first release's priors, under which the stored reference posteriors were drawn."""


def scored(data: Dataset, **arguments: Any) -> Answer:
    return _scores(*timed_fit(data, **arguments), data)


def scored_many(sets: list[Dataset], **arguments: Any) -> list[Answer]:
    """Each fit's seconds are an equal share of `fit_many`'s."""
    models, seconds = timed_fits(sets, **arguments)
    return [_scores(m, seconds / len(sets), d) for m, d in zip(models, sets, strict=True)]


def _scores(model: Fitted, seconds: float, data: Dataset) -> Answer:
    table = model.predict_table(data.x_test)
    answer = model.summary_ | {
        "lpds": float(model.log_predictive_density(data.x_test, data.y_test).mean()),
        "rmse": float(np.sqrt(((table["mean"] - data.y_test) ** 2).mean())),
        "coverage": float(data.y_test.between(table["lower"], table["upper"]).mean()),
        "seconds": seconds,
        "poor": is_poor(model.summary_),
    }
    return answer | selection(data, model.feature_importances_)


def selection(data: Dataset, probability: np.ndarray) -> Answer:
    """How well `probability > 0.5` selects the active covariates, where those are known."""
    if data.true_theta is None:
        return {}
    called, active = probability > 0.5, data.true_theta.to_numpy() > 0
    counts = {"found": called & active, "false": called & ~active, "active": active}
    f1 = 2 * counts["found"].sum() / max(1, called.sum() + active.sum())
    return {name: int(flags.sum()) for name, flags in counts.items()} | {"f1": float(f1)}


def timed_fit(data: Dataset, **arguments: Any) -> tuple[Fitted, float]:
    (model,), seconds = timed_fits([data], **arguments)
    return model, seconds


def timed_fits(sets: list[Dataset], **arguments: Any) -> tuple[list[Fitted], float]:
    """Time the whole fits, with the pilot and the final ELBO. As for peers, imports are untimed."""
    _warm_up()
    start, kind = time.process_time(), FlowGPRegressor
    if arguments.get("likelihood") == "bernoulli":
        kind, arguments = (
            FlowGPClassifier,
            {k: v for k, v in arguments.items() if k != "likelihood"},
        )
    models = fit_many(kind(**arguments), [(data.x_train, data.y_train) for data in sets])
    return models, time.process_time() - start


def paper(data: Dataset) -> Answer:
    return scored(data, recipe="paper")


@functools.cache
def _warm_up() -> None:
    warnings.simplefilter("ignore", FlowGPWarning)
    fit_many(FlowGPRegressor(steps=1), [(np.eye(3), [1, 2, 4])] * 2)
