"""What the regressor and the classifier share."""

import numbers
import os
import signal
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from flowgp.config.fit import FitSettings
from flowgp.data.targets import Known
from flowgp.environment import catching
from flowgp.errors import FlowGPError
from flowgp.files import write_atomically
from flowgp.model import arguments, inputs, prediction, storage
from flowgp.model.arguments import Seed, seed
from flowgp.model.inputs import Given, Table
from flowgp.model.posterior import Posterior
from flowgp.model.progress import progress_bar
from flowgp.outcomes.outcome import Distribution

if TYPE_CHECKING:
    from lightning import Callback
    from matplotlib.axes import Axes


class Estimator(BaseEstimator):
    callbacks: "Sequence[Callback] | None"
    recipe: str
    threshold_: Any
    _from_recipe: set[str]

    def set_params(self, **params: Any) -> Self:
        """A new recipe also takes back the arguments that a loaded model had from its old one."""
        implied: set[str] = getattr(self, "_from_recipe", set())
        if implied and params.get("recipe", self.recipe) != self.recipe:
            params = dict.fromkeys(implied) | params
        implied.difference_update(params)
        return super().set_params(**params)

    def sample_posterior(self, n_samples: int = 1000, random_state: Seed = 0) -> pd.DataFrame:
        """Posterior draws, a row each."""
        model = self._posterior()
        return model.draws(model.sample(n_samples, seed(random_state)))

    def shrinkage(self) -> pd.DataFrame:
        """Each covariate's mean shrinkage `factor` ρ, and the `probability` that ρ < ½."""
        factor, probability = (draws.mean(0) for draws in self._posterior().shrinkage())
        names = self.preprocessor_.names
        return pd.DataFrame({"name": names, "factor": factor, "probability": probability})

    def model_size(self) -> pd.Series:
        """The posterior probability of each count of covariates with ρ < ½."""
        return self._posterior().model_size()

    def to_arviz(self) -> Any:
        """The posterior as ArviZ's InferenceData, with θ along the dimension `covariate`."""
        from flowgp.model.export import to_arviz

        return to_arviz(self._posterior())

    def plot_relevance(self, top: int = 30, ax: "Axes | None" = None) -> "Axes":
        """The medians and 90% intervals of the `top` largest θ."""
        from flowgp.plots import relevance

        threshold = self._posterior().threshold
        return relevance.ranked(_axes(ax), self.relevance_.head(top), threshold)

    def plot_effect(
        self,
        covariates: str | int | Sequence[str | int],
        level: float = 0.9,
        ax: Any = None,
        output: str | int | None = None,
    ) -> Any:
        """The function over one or two covariates, the others at typical values, with its band.

        For classes that is the probability, and for counts the rate. `output` picks one of several.
        """
        from flowgp.model.effects import effect
        from flowgp.plots import effects

        chosen = [covariates] if isinstance(covariates, str | numbers.Integral) else covariates
        columns = self._posterior().columns
        names = [name if isinstance(name, str) else columns[name] for name in chosen]  # type: ignore[union-attr]
        table = effect(self._posterior(), names, valid_level(level, "The level"), output)
        return effects.draw(_axes(ax), table, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_atomically(Path(path), storage.dumps(*self._posteriors()))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "relevance_")

    @classmethod
    def _holding(cls, posterior: Posterior) -> Self:
        """The estimator of this posterior, with the arguments that would fit it again."""
        reading, names = posterior.preprocessor.conventions.reading, set(cls._get_param_names())
        given, from_recipe = arguments.from_settings(posterior.settings, reading, names)
        model = cls(**given)
        model.n_features_in_, model._from_recipe = len(posterior.columns), from_recipe
        if posterior.columns != [f"x{j}" for j in range(model.n_features_in_)]:
            model.feature_names_in_ = np.array(posterior.columns, dtype=object)
        return model._adopt(posterior)

    def _fit(self, given: Given, settings: FitSettings) -> Posterior:
        from flowgp.model.fit import fit  # Lightning is slow to import, and predicting needs none

        with catching(signal.SIGINT) as interrupted, progress_bar() as show:
            return fit(
                given.x,
                given.y,
                settings,
                lambda progress, _: show(progress) or bool(interrupted),
                callbacks=_listed(self.callbacks),
                groups=given.groups,
                reading=given.reading,
                known=given.known,
            )

    def _adopt(self, posterior: Posterior) -> Self:
        self.posterior_, self.preprocessor_ = posterior, posterior.preprocessor
        self.summary_, self.relevance_ = posterior.summary, posterior.relevance()
        self.threshold_, self.coefficients_ = posterior.threshold, posterior.coefficients()
        probability = self.relevance_.set_index("name")["probability"]
        self.feature_importances_ = np.array(probability.reindex(posterior.columns, fill_value=0))
        return self

    def _posteriors(self) -> list[Posterior]:
        check_is_fitted(self)
        return [self.posterior_]

    def _posterior(self) -> Posterior:
        if len(posteriors := self._posteriors()) > 1:
            raise FlowGPError("Each class has a fit of its own. Ask one of estimators_.")
        return posteriors[0]

    def _frame(self, X: Table) -> pd.DataFrame:
        return inputs.new_rows(self, X, self._posteriors()[0].columns)

    def _per_row(
        self,
        X: Table,
        read: Callable[[Distribution, slice], np.ndarray],
        known: Known | None = None,
    ) -> np.ndarray:
        batches = self._posterior().predictive(self._frame(X), known=known)
        return np.concatenate([read(found, rows) for rows, found in batches])

    def _table(self, X: Table, level: float, known: Known | None = None) -> pd.DataFrame:
        fits = self._posteriors()
        if len(fits) == 1:  # more than two classes have no interval
            valid_level(level, "The level")
        table = prediction.table(fits, self._frame(X), level, known)
        return table.set_axis(X.index) if isinstance(X, pd.DataFrame) else table

    def _log_density(self, X: Table, y: ArrayLike, known: Known | None = None) -> np.ndarray:
        X, model = self._frame(X), self._posterior()
        target = inputs.held_out(X, y, model.preprocessor.conventions.reading)
        values = model.joint.outcome.numbers(target)
        return self._per_row(X, lambda found, rows: found.log_density(values[rows]), known)


def valid_level(value: float, noun: str) -> float:
    if not 0 < value < 1:
        raise FlowGPError(f"{noun} must lie between 0 and 1, but it is {value}.")
    return value


def _listed(callbacks: Any) -> list[Any]:
    return list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks] * bool(callbacks)


def _axes(ax: "Axes | None") -> "Axes":
    from matplotlib import pyplot

    return ax or pyplot.figure(layout="constrained").add_subplot()
