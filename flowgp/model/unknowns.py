"""Predict rows of which something is not known: a missing value, or a level that is new."""

import math
from collections.abc import Callable

import numpy as np

from flowgp.batching import Work
from flowgp.data.gaps import Gaps, filled
from flowgp.outcomes.outcome import Predicted

COMPONENTS = 128
"""A row's missing values are averaged over at least this many likely ones."""
SMOOTHING = 0.1
"""The share of the variance between those that widens each instead, so the density has no holes."""

Predict = Callable[[slice, np.ndarray], Work[Predicted]]
"""Predicts complete rows under a slice of the draws."""


class Unknowns:
    """Learns from the encoded training rows `x`, with NaN where a value is missing.

    `covariate` is the one that each column encodes. `linear` are the columns of a linear mean, and
    `indicators` those that say that a value is missing.
    """

    def __init__(
        self, x: np.ndarray, covariate: np.ndarray, linear: list[int], indicators: slice
    ) -> None:
        self.gaps, self.linear, self.indicators = Gaps(x, covariate), linear, indicators
        self.complete = x[:, indicators].min(0)
        categories = np.flatnonzero(np.bincount(covariate) > 1)
        self.levels = [np.flatnonzero(covariate == j) for j in categories]

    def with_new_levels(self, rows: np.ndarray) -> np.ndarray:
        """Move a new level, which is all zeros, as far from each known one as those are apart.

        A linear mean has no coefficient for it, so there it counts as missing.
        """
        for columns in self.levels:
            far = (1 - math.sqrt(1 + len(columns))) / len(columns)
            new = np.ix_(~rows[:, columns].any(1), columns)
            rows[new] = np.nan if columns[0] in self.linear else far
        return rows

    def averaged(self, predict: Predict, draws: int, rows: np.ndarray) -> Work[Predicted]:
        """A mixture, each of whose components has one draw and one likely value of each gap."""
        found, shifts = yield from self.shifted(predict, draws, rows)
        if shifts is None:
            return found
        spread = shifts.var(0)
        if found.between is not None:
            spread = (spread / np.diagonal(found.between, 0, 1, 2)[:, :, None]).mean(1)
        means = found.means + shifts.mean(0) + math.sqrt(1 - SMOOTHING) * (shifts - shifts.mean(0))
        return found._replace(means=means, variances=found.variances + SMOOTHING * spread)

    def shifted(
        self, predict: Predict, draws: int, rows: np.ndarray
    ) -> Work[tuple[Predicted, np.ndarray | None]]:
        """The components at the `filled` rows, and how far their likely values move their means."""
        if not (lacking := np.isnan(rows).any(1)).any():
            return (yield from predict(slice(None), rows)), None
        repeats, incomplete = math.ceil(COMPONENTS / draws), rows[lacking]
        found = _repeated((yield from predict(slice(None), self.filled(rows))), repeats)
        is_indicated = (incomplete[:, self.indicators] > self.complete).any(1)
        incomplete[:, self.indicators], sides = self.complete, []
        for draw, cells in enumerate(
            np.split(self.gaps.completions(incomplete, draws * repeats), draws)
        ):
            versions = np.concatenate([filled(incomplete, each) for each in cells])
            one = yield from predict(slice(draw, draw + 1), versions)
            sides.append([np.concatenate(np.split(side, repeats, -1)) for side in one[:2]])
        means, variances = map(np.concatenate, zip(*sides, strict=True))
        # An indicator's effect was learnt at the filled-in values, so those keep their level.
        shifts = np.zeros_like(found.means)
        shifts[..., lacking] = means - np.where(
            is_indicated, means.mean(0), found.means[..., lacking]
        )
        found.variances[:, lacking] = np.where(is_indicated, found.variances[:, lacking], variances)
        return found, shifts

    def filled(self, rows: np.ndarray) -> np.ndarray:
        """The rows with the mean of their likely values in each gap."""
        return filled(rows, self.gaps.completions(rows, COMPONENTS).mean(0))


def _repeated(found: Predicted, times: int) -> Predicted:
    arrays = [None if part is None else part.repeat(times, 0) for part in found[:4]]
    values = {name: value.repeat(times, 0) for name, value in found.values.items()}
    return Predicted._make([*arrays, values, *found[5:]])
