"""What each test row adds to a score, from a fit's `predictions.csv`."""

import warnings
from collections.abc import Callable

import numpy as np

from flowgp.runs.folder import FitFolder
from flowgp.runs.payload import METRICS


def _rmse(observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """To first order, by the delta method."""
    squares = (observed - mean) ** 2
    return squares / (2 * np.sqrt(squares.mean()) or 1)


_TERMS: dict[str, tuple[list[str], Callable[..., np.ndarray]]] = {
    "lpds": (["log_density"], lambda log_density: log_density),
    "rmse": (["observed", "mean"], _rmse),
    "coverage_90": (["cdf"], lambda cdf: 1.0 * ((cdf >= 0.05) & (cdf <= 0.95))),
}


def plays_a_part(metric: str) -> bool:
    """Whether other held-out rows would give another value. A user's metric is taken to."""
    return metric in (*_TERMS, "validation_lpds") or metric not in METRICS


def terms(folder: FitFolder, metric: str) -> np.ndarray | None:
    """A term per row, whose mean varies as the metric does. None if the files do not tell."""
    if metric not in _TERMS:
        return None
    names, of_columns = _TERMS[metric]
    try:  # pandas would take several times as long over thousands of small files
        with (folder.path / "predictions.csv").open() as file, warnings.catch_warnings():
            warnings.simplefilter("error")
            header = file.readline().strip().split(",")
            columns = np.loadtxt(file, delimiter=",", usecols=[*map(header.index, names)], ndmin=2)
    except (OSError, ValueError, UserWarning):
        return None
    return of_columns(*columns.T)
