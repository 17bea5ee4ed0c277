"""Each test row's contribution to a score, from `predictions.csv`, for paired standard errors."""

import csv
import warnings
from collections.abc import Callable

import numpy as np

from flowgp.runs import kind
from flowgp.runs.folder import FitFolder
from flowgp.runs.payload import METRICS, TRUTH_SCORES


def _rmse(observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each row's contribution to the RMSE, linearised by the delta method."""
    squares = (observed - mean) ** 2
    return squares / (2 * np.sqrt(squares.mean()) or 1)


def covered(cdf: np.ndarray, cdf_below: np.ndarray | None = None) -> np.ndarray:
    return 1.0 * ((cdf >= 0.05) & ((cdf if cdf_below is None else cdf_below) <= 0.95))


def _auc(observed: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Each row's term of the AUC: the share of the other class ranked rightly against it.

    See DeLong et al. (1988).
    """
    terms, positive = np.empty_like(mean), observed == 1
    for own, sign in ((positive, 1), (~positive, -1)):
        others = np.sort(sign * mean[~own])
        ends = [np.searchsorted(others, sign * mean[own], side) for side in ("left", "right")]
        shares = np.mean(ends, axis=0) / len(others)
        terms[own] = (shares - shares.mean()) / own.mean()
    return terms


_TERMS: dict[str, tuple[list[str], Callable[..., np.ndarray]]] = {
    "lpds": (["log_density"], lambda log_density: log_density),
    "rmse": (["observed", "mean"], _rmse),
    "coverage_90": (["cdf", "cdf_below"], covered),
    "log_loss": (["log_density"], lambda log_density: -log_density),
    "accuracy": (["observed", "mean"], lambda observed, mean: 1.0 * ((mean > 0.5) == observed)),
    "auc": (["observed", "mean"], _auc),
    "brier": (["observed", "mean"], lambda observed, mean: (observed - mean) ** 2),
}


def depends_on_rows(metric: str) -> bool:
    """Whether the metric depends on the held-out rows. A user's metric is assumed to."""
    return metric in (*_TERMS, *TRUTH_SCORES, "validation_lpds") or metric not in METRICS


def terms(folder: FitFolder, metric: str) -> np.ndarray | None:
    """A term per test row, whose mean has the metric's sampling error. None if that is unknown."""
    score, end = kind.split(metric)
    if score not in _TERMS:
        return None
    keys, of_columns = _TERMS[score]
    try:  # pandas would take several times as long over thousands of small files
        if score in kind.CLASS_SCORES and not folder.info().classes:  # a user's, of that name
            return None
        path = folder.path / "predictions.csv"
        with path.open(encoding="utf-8", newline="") as file, warnings.catch_warnings():
            warnings.simplefilter("error")
            header = next(csv.reader(file), [])
            if end is None and keys[0] in header:
                names = [[key] for key in keys if key != "cdf_below" or key in header]
            else:
                outputs = [
                    name for own, name in folder.info().outputs.items() if end in (own, None)
                ]
                names = [[f"{key}[{n}]" for n in outputs] for key in keys if key != "cdf_below"]
            if not (indices := [header.index(name) for each in names for name in each]):
                return None
            table = np.loadtxt(file, delimiter=",", usecols=indices, ndmin=2)
    except (OSError, ValueError, UserWarning, csv.Error):
        return None
    return of_columns(*np.hsplit(table, len(names))).mean(axis=1)
