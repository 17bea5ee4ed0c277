"""The likely values of missing cells, given the rest of their row: a Gaussian copula.

Each column is mapped to normal scores. A row's missing scores are drawn given those of its columns
that clearly correlate with them, and are mapped back to values that training rows have.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtr, ndtri

MOST_ROWS = 5000
ROWS_PER_PREDICTOR = 8
RIDGE = 1e-3
COMPLETIONS = 32

Encode = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Encodes complete rows, given a mask of the cells that were missing."""


class Gaps:
    """Learns from encoded `rows`, with NaN where a value is missing.

    `covariate` is the one that each column encodes. An increasing transform of a column of numbers
    changes nothing but the units of its values.
    """

    def __init__(self, rows: np.ndarray, covariate: np.ndarray) -> None:
        self.rows, self.covariate = rows, covariate

    def completions(self, rows: np.ndarray, count: int) -> np.ndarray:
        """`count` likely values of each cell `rows[np.isnan(rows)]`, as (count, cells).

        They are stratified, and depend on no other of these rows.
        """
        absent = np.isnan(rows)
        cell, found = absent.cumsum().reshape(rows.shape) - 1, np.empty((count, absent.sum()))
        strata = np.tile(ndtri((np.arange(count) + 0.5) / count), (rows.shape[1], 1))
        normals = np.random.default_rng(0).permuted(strata, axis=1).T
        patterns: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(absent.any(1)).tolist():
            patterns.setdefault(absent[row].tobytes(), []).append(row)
        for alike in patterns.values():
            lacking = np.flatnonzero(absent[alike[0]])
            found[:, cell[np.ix_(np.array(alike), lacking)]] = self._drawn(
                rows[alike], lacking, normals
            )
        return found

    def _drawn(self, rows: np.ndarray, lacking: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Values of the columns that all these rows are `lacking`, as (count, rows, columns)."""
        correlations, evidence = self._correlations
        strength = np.where(np.isnan(rows[0]), 0, evidence[lacking].max(0))
        chance = 1 + math.sqrt(2 * math.log(len(strength) + 1))
        most = min((strength > chance).sum(), len(self.rows) // ROWS_PER_PREDICTOR)
        given = np.argsort(-strength, kind="stable")[:most]
        across = correlations[np.ix_(given, lacking)]
        slopes = _power(correlations[np.ix_(given, given)], -1) @ across
        left = correlations[np.ix_(lacking, lacking)] - across.T @ slopes
        means = self._scores(rows, given) @ slopes
        spread = normals[:, lacking] @ _power(left * (1 + 2 * most / len(self.rows)), 0.5)

        found = np.empty((len(normals), len(rows), len(lacking)))
        for covariate in np.unique(self.covariate[lacking]):
            own = np.flatnonzero(self.covariate[lacking] == covariate)
            if len(own) == 1:
                values, shares, _ = self._marginals[lacking[own[0]]]
                levels = ndtr(means[:, own] + spread[:, None, own])
                found[:, :, own] = values[shares.cumsum()[:-1].searchsorted(levels)]
            else:
                found[:, :, own] = self._levels(lacking[own], means[:, own], normals)
        return found

    def _levels(self, columns: np.ndarray, means: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """A category's indicators. Each level is as likely as its indicator's conditional mean."""
        shares = np.array([self._marginals[k][0] @ self._marginals[k][1] for k in columns])
        chances = (shares + np.sqrt(shares * (1 - shares)) * means).clip(min=1e-9).cumsum(1)
        levels = (ndtr(normals[:, columns[0], None, None]) * chances[:, -1:] > chances).sum(2)
        return levels[:, :, None] == np.arange(len(columns))

    @functools.cached_property
    def _marginals(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each column's distinct values, with their shares and their standardised normal scores."""
        found = []
        for column in self.rows.T:
            values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
            values, shares = (values, counts / counts.sum()) if len(values) else np.eye(2)[:, 1:]
            scores = ndtri(shares.cumsum() - shares / 2)
            scores -= shares @ scores
            found.append((values, shares, scores / (math.sqrt(shares @ scores**2) or 1)))
        return found

    def _scores(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        scores = [np.interp(rows[:, k], *self._marginals[k][::2]) for k in columns]
        return np.reshape(scores, (len(columns), len(rows))).T

    @functools.cached_property
    def _correlations(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the scores over the rows that have both columns, and their z-scores."""
        rows = self.rows[np.random.default_rng(0).permutation(len(self.rows))[:MOST_ROWS]]
        present = 1.0 - np.isnan(rows)
        scores = np.nan_to_num(self._scores(rows, np.arange(rows.shape[1]))) * present
        pairs, sums = (present.T @ present).clip(min=1), scores.T @ present
        squares = (np.square(scores).T @ present - sums**2 / pairs).clip(min=1e-6)
        correlations = (scores.T @ scores - sums * sums.T / pairs) / np.sqrt(squares * squares.T)
        np.fill_diagonal(correlations, 1)
        return correlations, np.abs(correlations) * np.sqrt(pairs - 1)


class Rows:
    """Training rows in the user's units, with NaN where a value is missing."""

    def __init__(self, values: np.ndarray, covariate: np.ndarray) -> None:
        self.values, self.absent = values, np.isnan(values)
        self.incomplete = np.flatnonzero(self.absent.any(1))
        self.cells = Gaps(values, covariate).completions(values[self.incomplete], COMPLETIONS)

    def completed(self, encode: Encode) -> Iterator[np.ndarray]:
        """Likely versions of the incomplete rows."""
        values, absent = self.values[self.incomplete], self.absent[self.incomplete]
        return (encode(filled(values, cells), absent) for cells in self.cells)

    def filled(self, encode: Encode = lambda values, absent: values) -> np.ndarray:
        """All rows, each as the mean of its encoded versions."""
        found = encode(filled(self.values, self.cells[0]), self.absent)
        if len(self.incomplete):
            first = found[self.incomplete]
            found[self.incomplete] += sum(x - first for x in self.completed(encode)) / COMPLETIONS
        return found


def filled(rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A copy of the rows with these values in their missing cells."""
    found = rows.copy()
    found[np.isnan(rows)] = cells
    return found


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Correlations over different rows need not be positive definite, so this makes them so."""
    values, axes = np.linalg.eigh(matrix)
    return axes * (np.abs(values) + RIDGE) ** power @ axes.T
