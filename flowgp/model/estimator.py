"""The scikit-learn regressor, and the way from a saved model to its estimator."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from flowgp import registry
from flowgp.data.targets import Known
from flowgp.errors import FlowGPError
from flowgp.model import arguments, inputs, storage
from flowgp.model.arguments import PluginChoice, Seed, seed
from flowgp.model.base import Estimator, valid_level
from flowgp.model.classifier import FlowGPClassifier
from flowgp.model.inputs import Table
from flowgp.model.posterior import Posterior

if TYPE_CHECKING:
    from lightning import Callback

PerRow = ArrayLike | str | None
"""One number, one for each row, or the name of a column of X."""


class FlowGPRegressor(RegressorMixin, Estimator):
    """Gaussian-process regression that finds the few covariates that matter.

    Each argument is the config key of the same name, and None leaves it to the recipe. `prior`,
    `kernel` and `flow` take a plugin's name, `module:name` or a class. `options` sets any other
    key, as in `{"prior.a": 0.2, "train.max_time": 60}`, and `data.missing`, `data.dates` and
    `data.date_order`. `callbacks` are Lightning's: they see `elbo`, can stop the fit, and are not
    saved with the model.

    After `fit`, `relevance_` ranks the covariates, `feature_importances_` holds each input
    column's probability that θ exceeds `threshold_`, `coefficients_` a linear mean's β, and
    `summary_` the ELBO and the diagnostics. Student-t noise lists its `outliers_`, and several
    outputs have the `correlation_` of their errors.

    A count may have an `exposure`, and a number a `noise_sd` that adds to the inferred noise.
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
        likelihood: str | None = None,
        mean: str | None = None,
        process: str | None = None,
        warp: str | None = None,
        inducing_points: int | str | None = None,
        options: dict[str, Any] | None = None,
        callbacks: "Sequence[Callback] | None" = None,
        random_state: Seed = 0,
    ) -> None:
        self.prior, self.kernel, self.flow = prior, kernel, flow
        self.recipe, self.method, self.steps, self.draws = recipe, method, steps, draws
        self.mean, self.process, self.warp = mean, process, warp
        self.likelihood, self.inducing_points = likelihood, inducing_points
        self.options, self.callbacks, self.random_state = options, callbacks, random_state

    def fit(
        self,
        X: Table,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        noise_sd: PerRow = None,
        exposure: PerRow = None,
    ) -> Self:
        """Fit to an array, or to any data frame, which may have text and missing values.

        `y` may have several columns. `groups` names each row's unit. Ctrl-C ends the fit early.
        """
        settings, reading = arguments.to_settings(self.get_params(deep=False))
        if settings.model.likelihood == "bernoulli":
            raise FlowGPError("For model.likelihood=bernoulli, use FlowGPClassifier.")
        given = inputs.training(self, X, y, groups, reading, noise_sd=noise_sd, exposure=exposure)
        return self._adopt(self._fit(given, settings))

    def predict(
        self, X: Table, return_std: bool = False, noise_sd: PerRow = None, exposure: PerRow = None
    ) -> Any:
        """The predictive mean, and with `return_std` the standard deviation, noise included."""
        known = self._known(X, noise_sd, exposure)
        if not return_std:
            return self._per_row(X, lambda found, _: found.mean(), known)
        both = self._per_row(X, lambda found, _: np.stack([found.mean(), found.std()], -1), known)
        return both[..., 0], both[..., 1]

    def predict_quantiles(
        self,
        X: Table,
        quantiles: ArrayLike = (0.05, 0.5, 0.95),
        noise_sd: PerRow = None,
        exposure: PerRow = None,
    ) -> np.ndarray:
        """Predictive quantiles, as (rows, quantiles) or (rows, outputs, quantiles)."""
        levels = [valid_level(level, "Each quantile") for level in np.ravel(quantiles)]
        return self._per_row(
            X,
            lambda found, _: np.stack([found.quantile(q) for q in levels], axis=-1),
            self._known(X, noise_sd, exposure),
        )

    def predict_table(
        self, X: Table, level: float = 0.9, noise_sd: PerRow = None, exposure: PerRow = None
    ) -> pd.DataFrame:
        """`mean`, `std`, and the ends `lower` and `upper` of a central interval, per row.

        Several outputs each have their own, such as `mean[NAME]`.
        """
        return self._table(X, level, self._known(X, noise_sd, exposure))

    def log_predictive_density(
        self, X: Table, y: ArrayLike, noise_sd: PerRow = None, exposure: PerRow = None
    ) -> np.ndarray:
        """The log density of each row's target, in its units. A count has its log probability."""
        return self._log_density(X, y, self._known(X, noise_sd, exposure))

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: PerRow = None,
    ) -> float:
        """The R² of the predictive mean."""
        return float(r2_score(y, self.predict(X, exposure=exposure), sample_weight=sample_weight))

    def sample_y(
        self,
        X: Table,
        n_samples: int = 1,
        random_state: Seed = 0,
        noise: bool = True,
        noise_sd: PerRow = None,
        exposure: PerRow = None,
    ) -> np.ndarray:
        """Joint predictive samples along the last axis; of the function alone without `noise`."""
        frame, known = self._frame(X), self._known(X, noise_sd, exposure)
        return self.posterior_.sample_targets(frame, n_samples, seed(random_state), noise, known)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _adopt(self, posterior: Posterior) -> Self:
        summary, names = posterior.summary, list(posterior.joint.outcome.names)
        self.outliers_ = pd.DataFrame(summary["outliers"]) if "outliers" in summary else None
        found = summary.get("correlation")
        self.correlation_ = None if found is None else pd.DataFrame(found, names, names)
        return super()._adopt(posterior)

    def _known(self, X: Table, noise_sd: PerRow, exposure: PerRow) -> Known | None:
        if noise_sd is None and exposure is None:
            return None
        return inputs.known(self._frame(X), noise_sd=noise_sd, exposure=exposure)


Fitted = FlowGPRegressor | FlowGPClassifier


def load(path: str | os.PathLike[str], **code: str | registry.Factory) -> Any:
    """Open a saved model, as the regressor or the classifier that it is.

    A flow, kernel or prior of your own is given again, as for the fit.
    """
    return fitted(*storage.read(Path(path), code))


def fitted(*posteriors: Posterior) -> Fitted:
    """The estimator that holds this posterior, or those of several classes."""
    if posteriors[0].settings.model.likelihood == "bernoulli":
        return FlowGPClassifier._holding(*posteriors)
    return FlowGPRegressor._holding(*posteriors)
