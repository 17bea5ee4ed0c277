"""The base class of the regressor and the classifier."""

import numbers
import os
import signal
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from flowgp.batching import Work, alone
from flowgp.checks import suite
from flowgp.config.fit import FitSettings
from flowgp.data.conventions import Conventions
from flowgp.data.targets import Known
from flowgp.environment import catching
from flowgp.errors import FlowGPError
from flowgp.files import write_atomically
from flowgp.inference.result import Progress
from flowgp.model import arguments, inputs, prediction, storage
from flowgp.model.arguments import Seed, seed
from flowgp.model.inputs import FitInputs, Table
from flowgp.model.posterior import Posterior
from flowgp.model.progress import progress_bar
from flowgp.outcomes.outcome import Distribution

if TYPE_CHECKING:
    from lightning import Callback
    from matplotlib.axes import Axes


class Batch(NamedTuple):
    """What a fit knows of the call that it is part of."""

    stop: Callable[[Progress], bool]
    """Gets the fit's progress. True stops it."""
    fits: int = 1
    """How many fits of its shape there are."""


class Estimator(BaseEstimator):
    """The methods that `FlowGPRegressor` and `FlowGPClassifier` share."""

    callbacks: "Sequence[Callback] | None"
    recipe: str
    threshold_: Any
    _from_recipe: set[str]

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments, for the next `fit`.

        On a loaded model, a new `recipe` also resets the arguments that came from the old one.

        Args:
            **params: The new values, by the name of the argument.

        Returns:
            This estimator.
        """
        implied: set[str] = getattr(self, "_from_recipe", set())
        if implied and params.get("recipe", self.recipe) != self.recipe:
            params = dict.fromkeys(implied) | params
        implied.difference_update(params)
        return super().set_params(**params)

    def sample_posterior(self, n_samples: int = 1000, random_state: Seed = 0) -> pd.DataFrame:
        """Draw the model's parameters from their posterior.

        Args:
            n_samples: The number of draws.
            random_state: The seed of the draws.

        Returns:
            A frame like [`posterior.csv`](docs/configuration.md#files-of-a-fit), a draw per row.

        Examples:
            >>> draws = model.sample_posterior(500)
            >>> draws.columns.tolist()
            ['theta[dose]', 'theta[age]', 'theta[weight]', 'tau', 'sigma2', 'amplitude']
            >>> bool((draws["theta[dose]"] > draws["theta[age]"]).mean() > 0.95)
            True
        """
        model = self._posterior()
        return model.draws(model.sample(n_samples, seed(random_state)))

    def shrinkage(self) -> pd.DataFrame:
        """Give the paper's [shrinkage factors](docs/method.md#shrinkage-factors) ρ.

        A ρ near 1 means that the prior shrinks that covariate's θ to zero. This needs a triple
        gamma prior, as the built-in ones are, and a method other than `max_likelihood`.

        Returns:
            A frame with each covariate's `name`, its mean `factor`, and the `probability` of ρ < ½.

        Examples:
            >>> model.shrinkage().set_index("name")["factor"].idxmin()
            'dose'
        """
        factor, probability = (draws.mean(0) for draws in self._posterior().shrinkage())
        names = self.preprocessor_.covariates
        return pd.DataFrame({"name": names, "factor": factor, "probability": probability})

    def model_size(self) -> pd.Series:
        """Give the posterior of the paper's model size: the number of covariates with ρ < ½.

        Returns:
            A series of probabilities, indexed by the size.

        Examples:
            >>> sizes = model.model_size()
            >>> sizes.index.tolist(), round(float(sizes.sum()), 6)
            ([0, 1, 2, 3], 1.0)
        """
        return self._posterior().model_size()

    def to_arviz(self) -> Any:
        """Export the posterior draws to ArviZ. This needs the extra `arviz`.

        Returns:
            An `InferenceData`, with θ along the dimension `covariate`.

        Examples:
            >>> model.to_arviz().posterior["theta"].coords["covariate"].values.tolist()
            ['dose', 'age', 'weight']
        """
        from flowgp.model.export import to_arviz

        return to_arviz(self._posterior())

    def plot_relevance(self, top: int = 30, ax: "Axes | None" = None) -> "Axes":
        """Plot the largest θ, with their medians and 90% intervals.

        Args:
            top: The number of covariates to show.
            ax: The matplotlib axes to draw on. None makes a new figure.

        Returns:
            The axes.

        Examples:
            >>> model.plot_relevance(top=2).get_yticklabels()[0].get_text()
            'dose'
        """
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
        """Plot the fitted function over one or two covariates, with its credible band.

        The other covariates stay at their median or their commonest level. For classes the function
        is the probability, and for counts the rate.

        Args:
            covariates: A column's name or index, or a list of two.
            level: The probability of the band.
            ax: The matplotlib axes to draw on. None makes a new figure.
            output: The name or index of the output to plot, if there are several.

        Returns:
            The axes.

        Examples:
            >>> ax = model.plot_effect("dose")
            >>> ax.get_xlabel()
            'dose'
            >>> print(ax.get_ylabel())
            fitted function,
            with its 90% credible band
        """
        from flowgp.model.effects import effect
        from flowgp.plots import effects

        chosen = [covariates] if isinstance(covariates, str | numbers.Integral) else covariates
        columns = self._posterior().columns
        names = [name if isinstance(name, str) else columns[name] for name in chosen]  # type: ignore[union-attr]
        table = effect(self._posterior(), names, valid_level(level, "The level"), output)
        return effects.draw(_axes(ax), table, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """[Save the model](docs/python.md#saved-models), for `load` and `flowgp predict`.

        Args:
            path: The file to write or replace. It will hold the training rows too.

        Examples:
            >>> from flowgp import load
            >>> model.save("model.flowgp")
            >>> load("model.flowgp").relevance_.equals(model.relevance_)
            True
        """
        write_atomically(Path(path), storage.dumps(*self._posteriors()))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "relevance_")

    @classmethod
    def _from_posterior(cls, posterior: Posterior) -> Self:
        """The estimator for this posterior, with the arguments that would fit it again."""
        reading, names = posterior.preprocessor.conventions.reading, set(cls._get_param_names())
        given, from_recipe = arguments.from_settings(posterior.settings, reading, names)
        model = cls(**given)
        model.n_features_in_, model._from_recipe = len(posterior.columns), from_recipe
        if posterior.columns != [f"x{j}" for j in range(model.n_features_in_)]:
            model.feature_names_in_ = np.array(posterior.columns, dtype=object)
        return model._set_fitted(posterior)

    def _fit(self, *arguments: Any, **named: Any) -> Self:
        """`_fitting` as a batch of one, with a progress bar and Ctrl-C."""
        with catching(signal.SIGINT) as interrupted, progress_bar() as show:
            batch = Batch(lambda progress: show(progress) or bool(interrupted))
            return alone(self._fitting(batch, *arguments, **named))

    def _fitting(self, batch: Batch, X: Table, y: ArrayLike, groups: Any = None) -> Work[Self]:
        """Validate the arguments of `fit`, fit, and set the fitted attributes."""
        raise NotImplementedError

    def _posterior_of(
        self, batch: Batch, given: FitInputs, settings: FitSettings
    ) -> Work[Posterior]:
        from flowgp.model.fit import fitting  # predicting need not wait for Lightning's import

        suite.require_right(settings.plugins())
        return fitting(
            given.x,
            given.y,
            settings,
            lambda progress, _: batch.stop(progress),
            callbacks=_listed(self.callbacks),
            groups=given.groups,
            conventions=Conventions(reading=given.reading),
            known=given.known,
            fits=batch.fits,
        )

    def _set_fitted(self, posterior: Posterior) -> Self:
        """Set the fitted attributes from this posterior."""
        self.posterior_, self.preprocessor_ = posterior, posterior.preprocessor
        self.summary_, self.relevance_ = posterior.summary, posterior.relevance()
        self.threshold_, self.coefficients_ = posterior.threshold, posterior.coefficients()
        self.feature_importances_ = np.array(posterior.by_column(self.relevance_))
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
        """Apply `read` to each batch's predictive distribution, and concatenate."""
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
    """Return a probability after checking that it lies strictly between 0 and 1."""
    if not 0 < value < 1:
        raise FlowGPError(f"{noun} must lie between 0 and 1, but it is {value}.")
    return value


def _listed(callbacks: Any) -> list[Any]:
    return list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks] * bool(callbacks)


def _axes(ax: "Axes | None") -> "Axes":
    from matplotlib import pyplot

    return ax or pyplot.figure(layout="constrained").add_subplot()
