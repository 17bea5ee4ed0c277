"""`method=module:Estimator`: a scikit-learn estimator, fitted and scored on a trial's rows."""

import inspect
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.stats import norm
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline

from flowgp import outcomes, registry
from flowgp.config.fit import COUNTS
from flowgp.config.run import RunConfig
from flowgp.data import targets
from flowgp.data.conventions import Conventions
from flowgp.data.dataset import Dataset
from flowgp.data.preprocess import Preprocessor
from flowgp.data.targets import Columns, Target
from flowgp.environment import seeded
from flowgp.errors import FlowGPError, Lacking
from flowgp.outcomes.outcome import OutcomeModel, Rows

SUREST = 1e-15
"""The least probability that a class counts as having, as in scikit-learn's log loss."""
_NEEDS_DENSITY = ("lpds", "coverage_90", "log_loss", "brier", "auc")


def build(config: RunConfig) -> Any:
    """A new estimator from the class, function or instance that `method` names, with the seed."""
    named = registry.load("method", config.method)
    try:
        estimator = clone(named() if inspect.isclass(named) or not hasattr(named, "fit") else named)
    except Exception as error:
        raise FlowGPError(
            f"method={config.method} gives no scikit-learn estimator: {error}. To set arguments, "
            "name a function of your own that returns one."
        ) from error
    if not hasattr(estimator, "predict"):
        raise FlowGPError(f"method={config.method} has no predict, so it cannot be scored.")
    has_density = hasattr(estimator, "predict_proba") or _takes_std(estimator)
    lacking = [name for name in config.search.metrics if name.startswith(_NEEDS_DENSITY)]
    if config.search.holds_out and lacking and not has_density:
        raise FlowGPError(
            f"method={config.method} predicts no distribution, and so has no {lacking[0]}. "
            "Set search.metric=rmse, or accuracy for classes."
        )
    unset = [key for key, value in estimator.get_params().items() if value is None]
    return estimator.set_params(**{k: config.seed for k in unset if k.endswith("random_state")})


@dataclass
class Baseline:
    """A fitted estimator that takes the user's own columns. It has the estimator's attributes too.

    The estimator sees numbers in their own units, an indicator for each level, and no gaps. It
    sees classes as 0 and 1.
    """

    estimator: Any
    encoding: Preprocessor
    outcome: OutcomeModel
    columns: list[str]

    @classmethod
    def fit(cls, config: RunConfig, data: Dataset, conventions: Conventions | None) -> Self:
        x, target = data.x_train, targets.checked(data.y_train, config.model)
        reading = (conventions or Conventions()).for_model(config.model)
        encoding = Preprocessor.fit(x, target.values, "standard", reading)
        self = cls(build(config), encoding, outcome_of(config, target), list(x))
        if self._has_classes != is_classifier(self.estimator):
            kind, other = "a classifier", "model.likelihood=gaussian"
            if not self._has_classes:
                kind, other = "a regressor", "model.likelihood=bernoulli"
            raise FlowGPError(f"This target needs {kind} as its method, or else {other}.")
        y = target.values.astype(int) if self._has_classes else target.values
        with seeded(config.seed):
            self.estimator.fit(self._encoded(x), y)
        return self

    def __getattr__(self, name: str) -> Any:
        if not hasattr(estimator := object.__getattribute__(self, "estimator"), name):
            raise Lacking(f"it has no {name}")
        return getattr(estimator, name)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        if return_std and not _takes_std(self.estimator):
            raise Lacking("its predict takes no return_std")
        best = getattr(self.estimator, "best_estimator_", self.estimator)
        found = best.predict(self._encoded(X), **{"return_std": True} if return_std else {})
        return np.array(self.outcome.names)[found] if self._has_classes else found

    def predict_proba(self, X: Any) -> np.ndarray:
        return self.__getattr__("predict_proba")(self._encoded(X))

    def score(self, X: Any, y: Any) -> float:
        return self.estimator.score(self._encoded(X), self.outcome.numbers(targets.as_columns(y)))

    @property
    def classes_(self) -> np.ndarray:
        return np.array(self.outcome.names)[self.estimator.classes_]

    def selected(self) -> pd.Series | None:
        """Whether each covariate has a coefficient other than 0, if the estimator is linear."""
        weights, index = getattr(self._last, "coef_", None), self.encoding.feature_index
        if weights is None or np.shape(weights)[-1] != len(index):
            return None
        used = np.bincount(index, np.atleast_2d(weights).any(0)) > 0
        return pd.Series(used, self.encoding.names)

    def held_out(self, x: pd.DataFrame, y: Columns) -> Rows:
        """The columns of `predictions.csv`. Those that the estimator cannot give are empty."""
        observed = self.outcome.numbers(y)
        rows = self._of_classes(x, observed) if self._has_classes else self._of_numbers(x, observed)
        if not np.isfinite(rows["mean"]).all():
            raise FlowGPError("The estimator's predictions are not finite.")
        if observed.ndim == 1:
            return rows
        named = enumerate(self.outcome.names)
        each = {f"{key}[{name}]": rows[key][:, k] for k, name in named for key in rows}
        return each | {"log_density": rows["log_density"].sum(1)}

    def scores(self, rows: Rows) -> dict[str, float | None]:
        found = self.outcome.scores(rows)
        if np.isnan(rows["log_density"]).all():
            return {name: x for name, x in found.items() if not name.startswith(_NEEDS_DENSITY)}
        return found

    def _of_classes(self, x: pd.DataFrame, y: np.ndarray) -> Rows:
        if not hasattr(self.estimator, "predict_proba"):
            guess = self.estimator.predict(self._encoded(x)).astype(float)
            return {"observed": y, "mean": guess, "log_density": np.nan * y}
        chances = self.predict_proba(x)
        own = chances[np.arange(len(y)), y.astype(int)].clip(SUREST)
        return {"observed": y, "mean": chances[:, 1], "log_density": np.log(own)}

    def _of_numbers(self, x: pd.DataFrame, y: np.ndarray) -> Rows:
        """The prediction is normal. For a count it is rounded, so that its LPDS compares."""
        mean, std = (
            self.predict(x, True) if _takes_std(self.estimator) else (self.predict(x), np.nan * y)
        )
        mean = np.reshape(mean, y.shape)
        std = np.broadcast_to(np.transpose(std), y.T.shape).T  # some give one for all outputs
        std = np.maximum(std, np.finfo(float).eps * np.maximum(np.abs(mean), 1e-100))
        rows, normal = {"observed": y, "mean": mean, "std": std}, norm(mean, std)
        if self.outcome.model.likelihood not in COUNTS:
            return rows | {"log_density": normal.logpdf(y), "cdf": normal.cdf(y)}
        edges = np.array([np.where(y > 0, y - 0.5, -np.inf), y + 0.5])
        low, high = np.sort(norm.logcdf((edges - mean) / std * np.where(y > mean, -1, 1)), axis=0)
        log_density = high + np.log(-np.expm1(low - high))  # from the nearer tail
        below, cdf = normal.cdf(edges)
        return rows | {"log_density": log_density, "cdf": cdf, "cdf_below": below}

    def _encoded(self, X: Any) -> np.ndarray:
        x = X if isinstance(X, pd.DataFrame) else pd.DataFrame(X, columns=self.columns)
        values, known = self.encoding.filled(self.encoding.in_user_units(x)), self.encoding.known(x)
        return values if known is None else np.c_[values, known.to_numpy(np.float64)]

    @property
    def _has_classes(self) -> bool:
        return self.outcome.model.likelihood == "bernoulli"

    @property
    def _last(self) -> Any:
        """The estimator that predicts in the end, inside any pipeline or search."""
        inner = self.estimator
        while isinstance(inner, Pipeline) or hasattr(inner, "best_estimator_"):
            inner = inner[-1] if isinstance(inner, Pipeline) else inner.best_estimator_
        return inner


@dataclass
class Stored:
    """What a metric can ask of a baseline later. Only its predictions of the test rows are kept."""

    outcome: OutcomeModel
    x_test: pd.DataFrame
    rows: pd.DataFrame

    def __getattr__(self, name: str) -> Any:
        raise Lacking(f"only its predictions are stored, and no {name}")

    def predict(self, X: Any, return_std: bool = False) -> Any:
        if self.outcome.model.likelihood == "bernoulli":
            return self.classes_[1 * (self._column("mean", X) > 0.5)]
        mean = self._column("mean", X)
        return (mean, self._column("std", X)) if return_std else mean

    def predict_proba(self, X: Any) -> np.ndarray:
        self._column("log_density", X)
        return np.c_[1 - (chance := self._column("mean", X)), chance]

    @property
    def classes_(self) -> np.ndarray:
        return np.array(self.outcome.names)

    def _column(self, key: str, X: Any) -> np.ndarray:
        if not pd.DataFrame(np.asarray(X)).equals(pd.DataFrame(np.asarray(self.x_test))):
            raise Lacking("only its predictions of the test rows are stored")
        own = key if key in self.rows else [f"{key}[{name}]" for name in self.outcome.names]
        if np.isnan(values := self.rows[own].to_numpy(np.float64)).all():
            raise Lacking(f"it gives no {key}")
        return values


def outcome_of(config: RunConfig, target: Target) -> OutcomeModel:
    """The likelihood whose scores a baseline with this training target gets."""
    kind = outcomes.kind(config.model, target.values.ndim > 1)
    return kind(config.model, False, names=target.names)


def _takes_std(estimator: Any) -> bool:
    """Whether it predicts a standard deviation. A search's best estimator is asked directly."""
    inner = estimator.estimator if {"estimator", "refit"} <= vars(estimator).keys() else estimator
    while isinstance(inner, Pipeline):
        inner = inner[-1]
    return "return_std" in inspect.signature(inner.predict).parameters
