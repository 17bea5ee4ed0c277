"""`FlowGPRegressor`, and `load`, which opens a saved model as an estimator."""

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
from flowgp.batching import Work
from flowgp.data import likelihoods
from flowgp.data.targets import Known
from flowgp.errors import FlowGPError
from flowgp.model import arguments, inputs, storage
from flowgp.model.arguments import PluginChoice, Seed, seed
from flowgp.model.base import Batch, Estimator, valid_level
from flowgp.model.classifier import FlowGPClassifier
from flowgp.model.inputs import Table
from flowgp.model.posterior import Posterior

if TYPE_CHECKING:
    from lightning import Callback

PerRow = ArrayLike | str | None
"""One number, one for each row, or the name of a column of X."""


class FlowGPRegressor(RegressorMixin, Estimator):
    """Gaussian-process regression that finds the few covariates that matter.

    A scikit-learn regressor. Its kernel has a weight θ for each covariate (automatic relevance
    determination, ARD), and a shrinkage prior pulls the θ of idle covariates to zero. With no
    arguments it is the command's default fit. An argument that sets a
    [config key](docs/reference/config.md) leaves it to the recipe when it is None.

    Args:
        prior: Sets `prior`: [a name](docs/reference/plugins.md), `module:name`, or
            [a class of your own](docs/plugins.md#without-a-package).
        kernel: Sets `kernel`, in the same ways.
        flow: Sets `flow`, in the same ways.
        recipe: Sets `recipe`, the bundle of defaults.
        method: Sets `method`, the way of fitting.
        steps: Sets `train.steps`, the length of training.
        draws: Sets `train.draws`, the draws per step.
        likelihood: Sets `model.likelihood`. For `bernoulli`, use `FlowGPClassifier`: `auto` fits
            two values as a number, and keeps its intervals between them.
        additive: Sets `model.additive`, a curve for each covariate.
        noise: Sets `model.noise`, constant or varying.
        mean: Sets `model.mean`, the mean function.
        process: Sets `model.process`, Gaussian or Student-t.
        warp: Sets `model.warp`, the target's transformation.
        inducing_points: Sets `model.inducing_points`, for large tables. For an exact fit of any
            size, give `options={"model.inducing_points": None}`.
        options: Any other keys of a fit, such as `{"prior.a": 0.2, "train.max_time": 60}`. Also
            `data.missing`, `data.dates` and `data.date_order`, which the model keeps for new rows.
        callbacks: A list of [Lightning callbacks](docs/python.md#callbacks). They see `elbo`, can
            stop the fit, and are not saved with the model.
        random_state: Sets `seed`. A NumPy `RandomState` draws one, and None draws it from
            NumPy's global one, as in scikit-learn.

    Attributes:
        relevance_: A frame with a row per covariate, by falling θ: its `name`, θ's `median` and
            90% interval (`lower`, `upper`), the posterior inclusion `probability`, the
            [`importance` and its `own_curve`'s share](docs/method.md#importance), its
            [`group` and `group_probability`](docs/method.md#groups), and whether it
            [`drives_noise`](docs/real-tables.md#uneven-noise).
        threshold_: [The θ above which a covariate counts as relevant](docs/method.md#relevance).
        feature_importances_: The inclusion probability of each column of X, in X's order, which
            `SelectFromModel` reads. It is 0 for a column that the fit left out.
        coefficients_: A frame of a linear mean's β in your units: `name`, `median`, `lower` and
            `upper`. It has no rows unless `mean="linear"`.
        summary_: A dict of diagnostics, such as `converged`, `signal` (whether the fit found any),
            `steps`, `elbo`, [`log_evidence` and `kl`](docs/method.md#evidence-and-kl), `pareto_k`,
            and [what the fit chose](docs/real-tables.md): `likelihood`, `additive`, `noise`,
            `noise_drivers`, `informative_gaps`, `inducing_points` and the target's `warp`.
        outliers_: A frame of the [outliers](docs/outcomes.md#outliers) that the fit left out, or
            that Student-t noise discounts. None if it looked for none, or left none out.
        correlation_: A frame of the correlations between the errors of
            [several outputs](docs/outcomes.md#several-outputs). None for one output.
        n_features_in_: The number of columns of X.
        feature_names_in_: Their names. Set only if X was a data frame with text names.
        posterior_: The fitted model behind the methods. Its own attributes are internal.
        preprocessor_: The fitted encoding of X. Its own attributes are internal.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> from flowgp import FlowGPRegressor
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame(rng.normal(size=(60, 3)), columns=["dose", "age", "weight"])
        >>> y = np.sin(2 * X["dose"]) + 0.1 * rng.normal(size=60)
        >>> model = FlowGPRegressor().fit(X, y)
        >>> model.relevance_.query("probability > 0.5")["name"].tolist()
        ['dose']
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
        additive: bool | str | None = None,
        noise: str | None = None,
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
        self.additive, self.noise = additive, noise
        self.options, self.callbacks, self.random_state = options, callbacks, random_state

    def fit(
        self,
        X: Table,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        noise_sd: PerRow = None,
        exposure: PerRow = None,
    ) -> Self:
        """Fit the model. Ctrl-C ends the fit early, with a usable model.

        Args:
            X: The covariates, as an array or as a data frame of any library that narwhals knows.
                A frame may have [missing values, text and durations](docs/data.md#preprocessing).
            y: The target: one column, or [several](docs/outcomes.md#several-outputs).
            groups: A label for each row's [unit](docs/data.md#units), such as its patient.
            noise_sd: A [known standard deviation](docs/outcomes.md#known-noise) that adds to the
                inferred noise: one number, one for each row, or the name of a column of X. A named
                column is not a covariate, and predictions read it from their own X.
            exposure: The time or size over which [a count](docs/outcomes.md#counts) was taken, in
                the same forms as `noise_sd`.

        Returns:
            This estimator.

        Examples:
            >>> counts = rng.poisson(3 * np.exp(X["dose"]))
            >>> rates = FlowGPRegressor(likelihood="poisson", steps=100).fit(X, counts, exposure=3)
            >>> rates.relevance_["name"][0]
            'dose'
        """
        return self._fit(X, y, groups, noise_sd=noise_sd, exposure=exposure)

    def predict(
        self, X: Table, return_std: bool = False, noise_sd: PerRow = None, exposure: PerRow = None
    ) -> Any:
        """Predict the target's mean, in its own units.

        Args:
            X: The rows to predict. A frame's columns are matched by name, an array's by position.
            return_std: Whether to return the standard deviation too. It includes the noise.
            noise_sd: As in `fit`, for these rows.
            exposure: As in `fit`, for these rows.

        Returns:
            The mean, or the pair (mean, std). Each is an array of shape (rows,) or (rows, outputs).

        Examples:
            >>> new = pd.DataFrame({"dose": [-0.8, 0.8], "age": 0.0, "weight": 0.0})
            >>> mean, std = model.predict(new, return_std=True)
            >>> mean.round().tolist(), std.round(1).tolist()
            ([-1.0, 1.0], [0.1, 0.1])
        """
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
        """Predict quantiles of the target, noise included.

        Args:
            X: The rows to predict.
            quantiles: The levels, each between 0 and 1.
            noise_sd: As in `fit`, for these rows.
            exposure: As in `fit`, for these rows.

        Returns:
            An array of shape (rows, quantiles) or (rows, outputs, quantiles).

        Examples:
            >>> lower, upper = model.predict_quantiles(X, [0.05, 0.95]).T
            >>> bool(y.between(lower, upper).mean() > 0.8)
            True
        """
        levels = [valid_level(level, "Each quantile") for level in np.ravel(quantiles)]
        return self._per_row(
            X,
            lambda found, _: np.stack([found.quantile(q) for q in levels], axis=-1),
            self._known(X, noise_sd, exposure),
        )

    def predict_table(
        self, X: Table, level: float = 0.9, noise_sd: PerRow = None, exposure: PerRow = None
    ) -> pd.DataFrame:
        """Predict the target with an interval, as `flowgp predict` does.

        Args:
            X: The rows to predict.
            level: The probability of the central interval.
            noise_sd: As in `fit`, for these rows.
            exposure: As in `fit`, for these rows.

        Returns:
            A frame with `mean`, `std`, and the interval's `lower` and `upper`. Several outputs each
            have their own columns, such as `mean[NAME]`.

        Examples:
            >>> table = model.predict_table(X, level=0.99)
            >>> table.columns.tolist()
            ['mean', 'std', 'lower', 'upper']
            >>> bool(y.between(table["lower"], table["upper"]).mean() > 0.95)
            True
        """
        return self._table(X, level, self._known(X, noise_sd, exposure))

    def log_predictive_density(
        self, X: Table, y: ArrayLike, noise_sd: PerRow = None, exposure: PerRow = None
    ) -> np.ndarray:
        """Score each row's target under its predictive distribution.

        On held-out rows, the mean of these is the log predictive density score (LPDS).

        Args:
            X: The rows to score.
            y: Their targets.
            noise_sd: As in `fit`, for these rows.
            exposure: As in `fit`, for these rows.

        Returns:
            An array with each row's log density, in the target's units, or for a count its log
            probability. Higher is better.

        Examples:
            >>> right, wrong = (model.log_predictive_density(X, t).mean() for t in (y, y + 1))
            >>> bool(right > 0 > wrong)
            True
        """
        return self._log_density(X, y, self._known(X, noise_sd, exposure))

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        exposure: PerRow = None,
    ) -> float:
        """Score the predictive mean.

        Args:
            X: The rows to score.
            y: Their targets.
            sample_weight: A weight for each row.
            exposure: As in `fit`, for these rows.

        Returns:
            The coefficient of determination, R².

        Examples:
            >>> model.score(X, y) > 0.95
            True
        """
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
        """Draw targets at all the rows jointly, so that nearby rows are correlated.

        Args:
            X: The rows to predict, at most 10,000.
            n_samples: The number of draws.
            random_state: The seed of the draws.
            noise: Whether to add the noise. False draws the function alone.
            noise_sd: As in `fit`, for these rows.
            exposure: As in `fit`, for these rows.

        Returns:
            An array of shape (rows, samples) or (rows, outputs, samples).

        Examples:
            >>> samples = model.sample_y(X[:5], n_samples=200)
            >>> samples.shape
            (5, 200)
            >>> np.allclose(samples.mean(axis=1), model.predict(X[:5]), atol=0.1)
            True
        """
        frame, known = self._frame(X), self._known(X, noise_sd, exposure)
        return self.posterior_.sample_targets(frame, n_samples, seed(random_state), noise, known)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _fitting(
        self, batch: Batch, X: Table, y: ArrayLike, groups: Any = None, **known: PerRow
    ) -> Work[Self]:
        settings, reading = arguments.to_settings(self.get_params(deep=False))
        if settings.model.implied(None).likelihood == "bernoulli":
            raise FlowGPError("For model.likelihood=bernoulli, use FlowGPClassifier.")
        given = inputs.training(self, X, y, groups, reading, **known)
        role = given.known.role if given.known else (given.reading.known or [None])[0]
        if settings.model.likelihood == "auto" and not (role and settings.needs_gaussian()):
            found = likelihoods.suited(given.y, settings.model, role)
            settings = settings.under(likelihoods.decided(settings, found, role, classify=False))
        return self._set_fitted((yield from self._posterior_of(batch, given, settings)))

    def _set_fitted(self, posterior: Posterior) -> Self:
        summary, names = posterior.summary, list(posterior.joint.outcome.names)
        self.outliers_ = pd.DataFrame(summary["outliers"]) if "outliers" in summary else None
        found = summary.get("correlation")
        self.correlation_ = None if found is None else pd.DataFrame(found, names, names)
        return super()._set_fitted(posterior)

    def _known(self, X: Table, noise_sd: PerRow, exposure: PerRow) -> Known | None:
        """The exposure or the known noise of these rows, if either was given."""
        if noise_sd is None and exposure is None:
            return None
        return inputs.known(self._frame(X), noise_sd=noise_sd, exposure=exposure)


Fitted = FlowGPRegressor | FlowGPClassifier


def load(path: str | os.PathLike[str], **code: str | registry.Factory) -> Any:
    """Open a [saved model](docs/python.md#saved-models). This runs no code from the file.

    Args:
        path: A file that `save` or the command wrote.
        **code: `flow`, `kernel` or `prior`, if the fit used code of your own for it: the class or
            its `module:name`.

    Returns:
        The fitted `FlowGPRegressor` or `FlowGPClassifier`, with arguments that would fit it again.

    Raises:
        FlowGPError: The file is missing, damaged or of a newer format, or a plugin is missing.

    Examples:
        >>> import numpy as np
        >>> from flowgp import FlowGPRegressor, load
        >>> X = np.random.default_rng(0).normal(size=(30, 2))
        >>> model = FlowGPRegressor(kernel="matern52", steps=20).fit(X, X[:, 0] ** 2)
        >>> model.save("model.flowgp")
        >>> loaded = load("model.flowgp")
        >>> loaded.kernel, np.allclose(loaded.predict(X), model.predict(X))
        ('matern52', True)
    """
    return fitted(*storage.read(Path(path), code))


def fitted(*posteriors: Posterior) -> Fitted:
    """Wrap a posterior, or one for each class, in the estimator that suits its likelihood."""
    if posteriors[0].settings.model.likelihood == "bernoulli":
        return FlowGPClassifier._from_posterior(*posteriors)
    return FlowGPRegressor._from_posterior(*posteriors)
