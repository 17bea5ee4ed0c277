"""`FlowGPClassifier`: one Bernoulli fit for two classes, and one-vs-rest fits for more."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

from flowgp.batching import Work
from flowgp.config.fit import FitSettings
from flowgp.data import columns, targets
from flowgp.errors import FlowGPError
from flowgp.model import arguments, inputs, prediction
from flowgp.model.arguments import PluginChoice, Seed
from flowgp.model.base import Batch, Estimator
from flowgp.model.inputs import Table
from flowgp.model.posterior import Posterior

if TYPE_CHECKING:
    from lightning import Callback


class FlowGPClassifier(ClassifierMixin, Estimator):
    """Gaussian-process classification that finds the few covariates that matter.

    A scikit-learn classifier: `FlowGPRegressor` with a Bernoulli likelihood. More than two classes
    get a fit of each against the rest, and those fits' probabilities are scaled to sum to 1.

    Args:
        prior, kernel, flow, recipe, method, steps, draws, additive, mean, inducing_points: Set the
            same config keys as in `FlowGPRegressor`.
        options, callbacks, random_state: As in `FlowGPRegressor`.

    Attributes:
        classes_: The labels, in the order of the columns of `predict_proba`.
        estimators_: Only with more than two classes: a fitted classifier for each, against the
            rest. Ask these for posterior draws, shrinkage factors and plots.
        relevance_, coefficients_: As in `FlowGPRegressor`. More than two classes add the column
            `class`.
        summary_, threshold_: As in `FlowGPRegressor`. More than two classes have an entry each.
        feature_importances_: As in `FlowGPRegressor`. With more than two classes it is the
            highest over them.
        n_features_in_, feature_names_in_, preprocessor_: As in `FlowGPRegressor`.
        posterior_: As in `FlowGPRegressor`. Only with two classes.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> from flowgp import FlowGPClassifier
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame(rng.normal(size=(60, 3)), columns=["dose", "age", "weight"])
        >>> y = np.where(X["dose"] + 0.4 * rng.normal(size=60) > 0, "well", "ill")
        >>> model = FlowGPClassifier(steps=100).fit(X, y)
        >>> model.classes_.tolist(), model.relevance_["name"][0]
        (['ill', 'well'], 'dose')
    """

    def __init__(
        self,
        *,
        prior: PluginChoice = None,
        kernel: PluginChoice = None,
        flow: PluginChoice = None,
        recipe: str = "default",
        method: str | None = None,
        steps: int | None = None,
        draws: int | None = None,
        additive: bool | str | None = None,
        mean: str | None = None,
        inducing_points: int | str | None = None,
        options: dict[str, Any] | None = None,
        callbacks: "Sequence[Callback] | None" = None,
        random_state: Seed = 0,
    ) -> None:
        self.prior, self.kernel, self.flow = prior, kernel, flow
        self.recipe, self.method, self.steps, self.draws = recipe, method, steps, draws
        self.additive, self.mean, self.inducing_points = additive, mean, inducing_points
        self.options, self.callbacks, self.random_state = options, callbacks, random_state

    def fit(self, X: Table, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit the model.

        Args:
            X: The covariates, as in `FlowGPRegressor.fit`.
            y: One column of labels, which may be text.
            groups: A label for each row's [unit](docs/data.md#units), such as its patient.

        Returns:
            This estimator.

        Examples:
            >>> grades = pd.cut(X["dose"], [-9, -0.5, 0.5, 9], labels=["low", "middle", "high"])
            >>> len(FlowGPClassifier(steps=20).fit(X, grades).estimators_)
            3
        """
        return self._fit(X, y, groups)

    def predict_log_proba(self, X: Table) -> np.ndarray:
        """Predict the log probability of each class.

        Args:
            X: The rows to predict.

        Returns:
            The logarithm of `predict_proba(X)`, as an array of shape (rows, classes).
        """
        if len(self._posteriors()) > 1:
            return self._log_probabilities(X)
        in_order = self.classes_[1] == self.posterior_.joint.outcome.names[1]
        return self._log_probabilities(X)[:, :: 1 if in_order else -1]

    def predict_proba(self, X: Table) -> np.ndarray:
        """Predict the probability of each class.

        Args:
            X: The rows to predict.

        Returns:
            An array of shape (rows, classes), with its columns in the order of `classes_`.

        Examples:
            >>> new = pd.DataFrame({"dose": [-1.0, 1.0], "age": 0.0, "weight": 0.0})
            >>> (model.predict_proba(new) > 0.8).tolist()
            [[True, False], [False, True]]
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Table) -> np.ndarray:
        """Predict each row's most probable class.

        Args:
            X: The rows to predict. A frame's columns are matched by name, an array's by position.

        Returns:
            An array of labels from `classes_`.

        Examples:
            >>> new = pd.DataFrame({"dose": [-1.0, 1.0], "age": 0.0, "weight": 0.0})
            >>> model.predict(new).tolist()
            ['ill', 'well']
        """
        likeliest = self.predict_log_proba(X).argmax(1)
        return self.classes_[likeliest]

    def predict_table(self, X: Table, level: float = 0.9) -> pd.DataFrame:
        """Predict classes and probabilities, as `flowgp predict` does.

        Args:
            X: The rows to predict.
            level: The probability of the central interval. More than two classes have none.

        Returns:
            A frame with the most probable `class`, and `probability[LABEL]` for each label. With
            two classes, `mean`, `std`, `lower` and `upper` describe the probability of the
            [positive class](docs/data.md#classes).

        Examples:
            >>> model.predict_table(X).columns.tolist()
            ['mean', 'std', 'lower', 'upper', 'class', 'probability[ill]', 'probability[well]']
        """
        return self._table(X, level)

    def log_predictive_density(self, X: Table, y: ArrayLike) -> np.ndarray:
        """Score each row's label under its predictive distribution.

        Args:
            X: The rows to score.
            y: Their labels.

        Returns:
            An array with the log probability of each row's label.

        Examples:
            >>> bool(model.log_predictive_density(X, y).mean() > np.log(0.5))  # a coin's score
            True
        """
        if len(self._posteriors()) == 1:
            return self._log_density(X, y)
        labels = inputs.held_out(self._frame(X), y, self.preprocessor_.conventions.reading)
        which = targets.among(labels, tuple(self.classes_))
        return self.predict_log_proba(X)[np.arange(len(which)), which]

    def score(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Score the predicted classes.

        Under `model.positive_class`, all other labels count as one class. scikit-learn's own
        scorers do not count them so.

        Args:
            X: The rows to score.
            y: Their labels.
            sample_weight: A weight for each row.

        Returns:
            The accuracy.

        Examples:
            >>> model.score(X, y) > 0.75
            True
        """
        first, *others = self._posteriors()
        labels = inputs.held_out(self._frame(X), y, self.preprocessor_.conventions.reading)
        names = tuple(self.classes_) if others else first.joint.outcome.names
        true = targets.numbered(labels, names)
        if not others and targets.has_rest(names, first.settings.model):
            true = true.clip(min=0)
        likeliest = self._log_probabilities(X).argmax(1)
        return float(accuracy_score(true, likeliest, sample_weight=sample_weight))

    @classmethod
    def _from_posterior(cls, posterior: Posterior, *others: Posterior) -> Self:
        model = super()._from_posterior(posterior)
        model.options = {k: v for k, v in (model.options or {}).items() if k != "model.likelihood"}
        if not others:
            return model
        del model.options["model.positive_class"], model.posterior_
        return model._set_fitted_classes([posterior, *others])

    def _fitting(self, batch: Batch, X: Table, y: ArrayLike, groups: Any = None) -> Work[Self]:
        given = self.get_params(deep=False) | {"likelihood": "bernoulli"}
        settings, reading = arguments.to_settings(given)
        if (likelihood := settings.model.likelihood) != "bernoulli":
            raise FlowGPError(f"FlowGPClassifier does not support model.likelihood={likelihood}.")
        rows = inputs.training(self, X, y, groups, reading)
        if rows.y.ndim > 1:
            raise FlowGPError(f"y must be one column of labels, but has shape {rows.y.shape}.")
        if rows.y.dtype.kind in "fc":
            check_classification_targets(rows.y)
        labels = targets.in_order(rows.y)
        for name in [name for name in vars(self) if name.endswith("_") and "_in_" not in name]:
            delattr(self, name)
        if len(labels) < 3 or settings.model.positive_class is not None:
            return self._set_fitted((yield from self._posterior_of(batch, rows, settings)))
        posteriors: list[Posterior] = []
        for label in labels:
            if any(posterior.summary["stopped"] for posterior in posteriors):
                raise KeyboardInterrupt
            own = _one_vs_rest(settings, label)
            posteriors.append((yield from self._posterior_of(batch, rows, own)))
        return self._set_fitted_classes(posteriors)

    def _set_fitted(self, posterior: Posterior) -> Self:
        self.classes_ = prediction.labels(
            targets.in_order(pd.Series(posterior.joint.outcome.names))
        )
        return super()._set_fitted(posterior)

    def _set_fitted_classes(self, posteriors: list[Posterior]) -> Self:
        self.estimators_ = fits = [self._from_posterior(posterior) for posterior in posteriors]
        labels = [posterior.joint.outcome.names[1] for posterior in posteriors]
        self.classes_, self.preprocessor_ = prediction.labels(labels), posteriors[0].preprocessor
        self.summary_ = {label: fit.summary_ for label, fit in zip(labels, fits, strict=True)}
        self.threshold_ = np.array([fit.threshold_ for fit in fits])
        self.feature_importances_ = np.max([fit.feature_importances_ for fit in fits], axis=0)
        for name in ("relevance_", "coefficients_"):
            table = pd.concat([getattr(fit, name) for fit in fits], keys=labels, names=["class"])
            setattr(self, name, table.reset_index("class").reset_index(drop=True))
        return self

    def _posteriors(self) -> list[Posterior]:
        if hasattr(self, "estimators_"):
            return [fit.posterior_ for fit in self.estimators_]
        return super()._posteriors()

    def _log_probabilities(self, X: Table) -> np.ndarray:
        """Log probabilities by class. A single fit's positive class comes second."""
        return prediction.log_probabilities(self._posteriors(), self._frame(X))


def _one_vs_rest(settings: FitSettings, label: Any) -> FitSettings:
    model = settings.model.model_copy(update={"positive_class": columns.label(label)})
    return settings.model_copy(update={"model": model})
