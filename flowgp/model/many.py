"""`fit_many`: fit one estimator to many data sets, as one computation for each shape."""

import collections
import functools
import signal
import warnings
from collections.abc import Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from flowgp import batching
from flowgp.environment import catching
from flowgp.errors import FlowGPError, NumericalError, warn
from flowgp.inference.result import Progress
from flowgp.model.base import Batch, Estimator
from flowgp.model.inputs import Table
from flowgp.model.progress import progress_bar

E = TypeVar("E", bound=Estimator)


def fit_many(estimator: E, data: Iterable[tuple[Table, ArrayLike]]) -> list[E]:
    """Fit a clone of an estimator to each data set, [in batches](docs/python.md#many-fits-at-once).

    Data sets of one shape train together, on the estimator's device. Each clone gets the numbers
    that its own `fit` would give it, to rounding. Warnings and errors name the pair's index.

    Args:
        estimator: A `FlowGPRegressor` or a `FlowGPClassifier`, which is left as it is.
        data: The pairs `(X, y)`.

    Returns:
        A fitted clone for each pair, in order. If the training of one breaks down, that clone stays
        unfitted, with a warning.

    Raises:
        FlowGPError: A pair cannot be used, or every fit has broken down.

    Examples:
        >>> import numpy as np
        >>> from flowgp import FlowGPRegressor, fit_many
        >>> tables = np.random.default_rng(0).normal(size=(3, 40, 3))
        >>> pairs = [(X, np.sin(2 * X[:, k])) for k, X in enumerate(tables)]
        >>> models = fit_many(FlowGPRegressor(steps=100), pairs)
        >>> [model.relevance_["name"][0] for model in models]
        ['x0', 'x1', 'x2']
    """
    if not isinstance(estimator, Estimator):
        raise FlowGPError(
            f"fit_many takes a FlowGPRegressor or a FlowGPClassifier, not {estimator!r}."
        )
    pairs = list(data)
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise FlowGPError("fit_many takes a list of pairs: [(X, y), ...].")
    models, shapes = [clone(estimator) for _ in pairs], [_shape(X) for X, _ in pairs]
    counts, notes = collections.Counter(shapes), list[tuple[int, Warning]]()
    broken: dict[int, Exception] = {}
    with catching(signal.SIGINT) as interrupted, progress_bar(len(pairs)) as show:

        def stop(k: int, progress: Progress) -> bool:
            return show(progress, k) or bool(interrupted)

        works = (
            model._fitting(Batch(functools.partial(stop, k), counts[shapes[k]]), *pairs[k])
            for k, model in enumerate(models)
        )
        for k, outcome in batching.together(works, lambda *note: notes.append(note)):
            if isinstance(outcome, NumericalError):
                broken[k] = outcome
            elif isinstance(outcome, ValueError):
                raise FlowGPError(f"Pair {k}: {outcome}") from outcome
            elif isinstance(outcome, Exception):
                raise outcome
    if broken and len(broken) == len(pairs):
        raise broken[0]
    for k, note in sorted(notes, key=lambda note: note[0]):
        warnings.warn(f"Pair {k}: {note}", type(note), stacklevel=2)
    for k, error in sorted(broken.items()):
        warn(f"Pair {k} is left unfitted. {error}")
    return models


def _shape(X: Table) -> tuple[int, ...]:
    return tuple(X.shape) if hasattr(X, "shape") else np.array(X, dtype=object).shape
