"""The scikit-learn estimator."""

import numbers
import os
import signal
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags, check_array, check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from flowgp import registry
from flowgp.config.data import VALUE_KEYS, Reading
from flowgp.config.keys import flatten
from flowgp.config.recipes import compose, departures
from flowgp.config.validation import validate
from flowgp.data import frames, missing, units
from flowgp.data.messages import count
from flowgp.environment import catching
from flowgp.errors import FlowGPError, warn
from flowgp.files import write_atomically
from flowgp.model import storage
from flowgp.model.posterior import Posterior
from flowgp.model.progress import progress_bar
from flowgp.outcomes.outcome import Distribution

if TYPE_CHECKING:
    from lightning import Callback
    from matplotlib.axes import Axes

Rows: TypeAlias = pd.DataFrame | ArrayLike
Seed = int | np.random.RandomState | None
PluginChoice = str | registry.Factory | None

_KEYS = {
    "prior": "prior",
    "kernel": "kernel",
    "flow": "flow",
    "method": "method",
    "steps": "train.steps",
    "draws": "train.draws",
    "mean": "model.mean",
    "process": "model.process",
    "warp": "model.warp",
    "inducing_points": "model.inducing_points",
}


class FlowGPRegressor(RegressorMixin, BaseEstimator):
    """Gaussian-process regression that finds the few covariates that matter.

    Each argument is the config key of the same name, and None leaves it to the recipe. `prior`,
    `kernel` and `flow` take a plugin's name, `module:name` or a class. `options` sets any other
    key, as in `{"prior.a": 0.2, "train.max_time": 60}`, and `data.missing`, `data.dates` and
    `data.date_order`. `callbacks` are Lightning's: they see `elbo`, can stop the fit, and are not
    saved with the model.

    After `fit`, `relevance_` ranks the covariates, `feature_importances_` holds each input
    column's probability that θ exceeds `threshold_`, `coefficients_` a linear mean's β, and
    `summary_` the ELBO and the diagnostics.
    """

    _from_recipe: set[str]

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
        mean: str | None = None,
        process: str | None = None,
        warp: str | None = None,
        inducing_points: int | None = None,
        options: dict[str, Any] | None = None,
        callbacks: "Sequence[Callback] | None" = None,
        random_state: Seed = 0,
    ) -> None:
        self.prior, self.kernel, self.flow = prior, kernel, flow
        self.recipe, self.method, self.steps, self.draws = recipe, method, steps, draws
        self.mean, self.process, self.warp = mean, process, warp
        self.inducing_points = inducing_points
        self.options, self.callbacks, self.random_state = options, callbacks, random_state

    def fit(self, X: Rows, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Fit to an array, or to any data frame, which may have text and missing values.

        `groups` names each row's unit. Ctrl-C ends the fit early.
        """
        from flowgp.model.fit import fit  # Lightning is slow to import, and predicting needs none

        given = {key: getattr(self, name) for name, key in _KEYS.items()}
        chosen = {key: value for key, value in given.items() if value is not None}
        seed = {"seed": _seed(self.random_state)}
        reading, options = _reading(_valid_options(chosen, self.options or {}))
        settings = compose(self.recipe, chosen | seed | options)
        if y is None:
            raise FlowGPError("FlowGPRegressor requires y to be passed, but the target y is None.")
        X, target = frames.as_pandas(X), column_or_1d(frames.as_target(y), warn=True)
        given_as_missing = missing.marked(pd.Series(target), reading)
        if given_as_missing.any():
            target = np.where(given_as_missing, np.nan, target.astype(object))
        if isinstance(X, pd.DataFrame):
            validate_data(self, X.rename(columns=_same_kind(X.columns)), skip_check_array=True)
            frame = X.rename(columns=str)
        else:
            frame = pd.DataFrame(validate_data(self, X, **_NUMBERS)).add_prefix("x")
        check_consistent_length(frame, target)
        names = None if groups is None else units.labels(groups, len(frame))
        absent = pd.isna(target) if isinstance(X, pd.DataFrame) else given_as_missing
        if absent.any() and not absent.all():
            warn(f"Left out {count(absent.sum(), 'row')} without a value of the target.")
            frame, target = frame[~absent], target[~absent]
            names = None if names is None else names[~absent]

        with catching(signal.SIGINT) as interrupted, progress_bar() as show:
            found = fit(
                frame,
                target,
                settings,
                lambda progress, _: show(progress) or bool(interrupted),
                callbacks=_listed(self.callbacks),
                groups=None if names is None else units.checked(names),
                reading=reading,
            )
        return self._adopt(found)

    def set_params(self, **params: Any) -> Self:
        """A new recipe also takes back the arguments that a loaded model had from its old one."""
        implied: set[str] = getattr(self, "_from_recipe", set())
        if implied and params.get("recipe", self.recipe) != self.recipe:
            params = dict.fromkeys(implied) | params
        implied.difference_update(params)
        return super().set_params(**params)

    def predict(self, X: Rows, return_std: bool = False) -> Any:
        """The predictive mean, and with `return_std` the standard deviation, noise included."""
        mean, std = self._per_row(X, lambda mixture, _: [mixture.mean(), mixture.std()])
        return (mean, std) if return_std else mean

    def predict_quantiles(self, X: Rows, quantiles: ArrayLike = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Quantiles of the predictive mixture, as (rows, quantiles)."""
        levels = [_level(level, "Each quantile") for level in np.ravel(quantiles)]
        return self._per_row(X, lambda mixture, _: [mixture.quantile(q) for q in levels]).T

    def predict_table(self, X: Rows, level: float = 0.9) -> pd.DataFrame:
        """`mean`, `std`, and the ends `lower` and `upper` of a central interval, per row."""
        tail = (1 - _level(level, "The level")) / 2
        columns = self._per_row(
            X, lambda m, _: [m.mean(), m.std(), m.quantile(tail), m.quantile(1 - tail)]
        )
        index = X.index if isinstance(X, pd.DataFrame) else None
        return pd.DataFrame(columns.T, index, ["mean", "std", "lower", "upper"])

    def log_predictive_density(self, X: Rows, y: ArrayLike) -> np.ndarray:
        """The log density of each target under the mixture, in the target's units."""
        X, y = self._frame(X), check_array(frames.as_target(y), ensure_2d=False, input_name="y")
        target = column_or_1d(y, dtype=np.float64)
        if marks := missing.marked(pd.Series(target), self.preprocessor_.conventions.reading).sum():
            raise FlowGPError(f"y is missing in {count(marks, 'row')}, by data.missing.")
        check_consistent_length(X, target)
        return self._per_row(X, lambda mixture, rows: [mixture.log_density(target[rows])])[0]

    def sample_y(
        self, X: Rows, n_samples: int = 1, random_state: Seed = 0, noise: bool = True
    ) -> np.ndarray:
        """Joint predictive samples as (rows, n_samples); of the function alone without `noise`."""
        frame = self._frame(X)
        return self.posterior_.sample_targets(frame, n_samples, _seed(random_state), noise)

    def sample_posterior(self, n_samples: int = 1000, random_state: Seed = 0) -> pd.DataFrame:
        """Posterior draws, a row each."""
        check_is_fitted(self)
        return self.posterior_.draws(self.posterior_.sample(n_samples, _seed(random_state)))

    def shrinkage(self) -> pd.DataFrame:
        """Each covariate's mean shrinkage `factor` ρ, and the `probability` that ρ < ½."""
        check_is_fitted(self)
        factor, probability = (draws.mean(0) for draws in self.posterior_.shrinkage())
        names = self.preprocessor_.names
        return pd.DataFrame({"name": names, "factor": factor, "probability": probability})

    def model_size(self) -> pd.Series:
        """The posterior probability of each count of covariates with ρ < ½."""
        check_is_fitted(self)
        return self.posterior_.model_size()

    def to_arviz(self) -> Any:
        """The posterior as ArviZ's InferenceData, with θ along the dimension `covariate`."""
        from flowgp.model.export import to_arviz

        check_is_fitted(self)
        return to_arviz(self.posterior_)

    def plot_relevance(self, top: int = 30, ax: "Axes | None" = None) -> "Axes":
        """The medians and 90% intervals of the `top` largest θ."""
        from flowgp.plots import relevance

        check_is_fitted(self)
        return relevance.ranked(_axes(ax), self.relevance_.head(top), self.threshold_)

    def plot_effect(
        self, covariates: str | int | Sequence[str | int], level: float = 0.9, ax: Any = None
    ) -> Any:
        """The function over one or two covariates, the others at typical values, with its band."""
        from flowgp.model.effects import effect
        from flowgp.plots import effects

        check_is_fitted(self)
        chosen = [covariates] if isinstance(covariates, str | numbers.Integral) else covariates
        columns = self.posterior_.columns
        names = [name if isinstance(name, str) else columns[name] for name in chosen]  # type: ignore[union-attr]
        table = effect(self.posterior_, names, _level(level, "The level"))
        return effects.draw(_axes(ax), table, level)

    def save(self, path: str | os.PathLike[str]) -> None:
        check_is_fitted(self)
        write_atomically(Path(path), storage.dumps(self.posterior_))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "posterior_")

    def _adopt(self, posterior: Posterior) -> Self:
        self.posterior_, self.preprocessor_ = posterior, posterior.preprocessor
        self.summary_, self.relevance_ = posterior.summary, posterior.relevance()
        self.threshold_, self.coefficients_ = posterior.threshold, posterior.coefficients()
        probability = self.relevance_.set_index("name")["probability"]
        self.feature_importances_ = np.array(probability.reindex(posterior.columns, fill_value=0))
        return self

    def _frame(self, X: Rows) -> pd.DataFrame:
        """A frame's columns are matched by name if the fit's had names, and all else by place."""
        check_is_fitted(self)
        X, columns = frames.as_pandas(X), self.posterior_.columns
        if not isinstance(X, pd.DataFrame):
            X = pd.DataFrame(check_array(X, **_NUMBERS))
        elif hasattr(self, "feature_names_in_") or set(columns) <= set(map(str, X.columns)):
            return X.rename(columns=str)
        if X.shape[1] != len(columns):
            raise FlowGPError(
                f"X has {X.shape[1]} features, but FlowGPRegressor is expecting {len(columns)} "
                "features as input."
            )
        return X.set_axis(columns, axis=1)

    def _per_row(
        self, X: Rows, read: Callable[[Distribution, slice], list[np.ndarray]]
    ) -> np.ndarray:
        frame = self._frame(X)
        batches = self.posterior_.predictive(frame)
        return np.concatenate([read(mixture, rows) for rows, mixture in batches], axis=1)


def load(path: str | os.PathLike[str], **code: str | registry.Factory) -> FlowGPRegressor:
    """Open a saved model. A flow, kernel or prior of your own is given again, as for the fit."""
    return fitted(storage.read(Path(path), code))


def fitted(posterior: Posterior) -> FlowGPRegressor:
    """The estimator that holds this posterior, with the arguments that would fit it again."""
    settings = posterior.settings
    values, options = flatten(settings.model_dump()), departures(settings)
    arguments = {name: values.get(key) for name, key in _KEYS.items()}
    for kind in registry.KINDS:
        plugin = getattr(settings, kind)
        arguments[kind] = plugin.factory or plugin.name
        if plugin.factory and f"{kind}.name" in options:
            options[f"{kind}.name"] = plugin.factory.__name__
    from_recipe = {name for name, key in _KEYS.items() if key not in options}
    taken = {key for name, key in _KEYS.items() if arguments[name] is not None}
    options = {key: value for key, value in options.items() if key not in {*taken, "seed"}}
    recipe = options.pop("recipe", "default")
    reading = posterior.preprocessor.conventions.reading
    options |= {f"data.{key}": value for key in VALUE_KEYS if (value := getattr(reading, key))}
    model = FlowGPRegressor(**arguments, recipe=recipe, random_state=settings.seed, options=options)
    model.n_features_in_, model._from_recipe = len(posterior.columns), from_recipe
    if posterior.columns != [f"x{j}" for j in range(model.n_features_in_)]:
        model.feature_names_in_ = np.array(posterior.columns, dtype=object)
    return model._adopt(posterior)


_NUMBERS: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": "allow-nan"}


def _valid_options(arguments: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """The options that hold beside these arguments.

    Those of a plugin are bound to it by `KIND.name`, and go when an argument chooses another.
    """
    options = flatten(options)
    for kind in registry.KINDS:
        name = options.get(f"{kind}.name")
        if name and kind in arguments:
            del options[f"{kind}.name"]
            if name != getattr(arguments[kind], "__name__", arguments[kind]):
                own = [
                    key for key in options if key.startswith(f"{kind}.") and key != "flow.layers"
                ]
                options = {key: value for key, value in options.items() if key not in own}
                warn(f"Left out the options of {kind}={name}, since {kind} is now another.")
    options = {k: v for k, v in options.items() if v is not None or k not in arguments}
    for key in sorted(options.keys() & arguments.keys()):
        if options[key] != arguments[key]:
            warn(f"options sets {key}={options[key]}, in the place of {arguments[key]}.")
    return options


def _reading(options: dict[str, Any]) -> tuple[Reading, dict[str, Any]]:
    """The options that say how the values are read, and the others."""
    data = {k.removeprefix("data."): v for k, v in options.items() if k.startswith("data.")}
    for key in sorted(data.keys() - set(VALUE_KEYS)):
        known = ", ".join(f"data.{known}" for known in VALUE_KEYS)
        advice = " Name the units with fit(X, y, groups=...)." * (key == "groups")
        raise FlowGPError(f"options cannot set data.{key}, but only {known}.{advice}")
    others = {key: value for key, value in options.items() if not key.startswith("data.")}
    return validate(Reading, data), others


def _listed(callbacks: Any) -> list[Any]:
    return list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks] * bool(callbacks)


def _same_kind(names: pd.Index) -> Callable[[Any], Any]:
    """scikit-learn refuses a mix of text and numbers as column names; spreadsheets have them."""
    return str if any(isinstance(name, str) for name in names) else lambda name: name


def _seed(random_state: Seed) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    source = np.random.RandomState() if random_state is None else check_random_state(random_state)
    return int(source.randint(2**31))


def _level(value: float, noun: str) -> float:
    if not 0 < value < 1:
        raise FlowGPError(f"{noun} must lie between 0 and 1, but it is {value}.")
    return value


def _axes(ax: "Axes | None") -> "Axes":
    from matplotlib import pyplot

    return ax or pyplot.figure(layout="constrained").add_subplot()
