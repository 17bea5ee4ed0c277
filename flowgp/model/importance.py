"""The share of the fitted function's variance that involves each covariate: Sobol's total index.

By Jansen's estimator, that is half the mean squared change of the function when a training row
takes one covariate's value from another row. Two rows exchange their values, so each change is seen
against two backgrounds. What the two have in common is the covariate's own curve: its main effect.
"""

from collections.abc import Callable

import numpy as np

from flowgp.batching import Work

DRAWS, ROWS, CHANGES = 16, 192, 640
"""The posterior draws that are used, the rows for each, and the changed copies of those rows."""


def indices(
    function: Callable[[int, np.ndarray], Work[tuple[np.ndarray, np.ndarray]]],
    x: np.ndarray,
    feature_index: np.ndarray,
    effort: np.ndarray,
) -> Work[np.ndarray]:
    """Each covariate's total Sobol index, and its own curve's share of that, as two rows.

    The index is a mean over the outputs. A further row has that of each output.

    `function(draw, rows)` is that posterior draw's mean at encoded rows like `x`, as
    (rows, outputs): in the target's units, and before any warp or link. The share is of the second.
    `effort` is (draws, covariates): each draw divides its `CHANGES` evaluations among the
    covariates in proportion to it.
    """
    rng, pairs, count = np.random.default_rng(0), CHANGES // 2, effort.shape[1]
    changes, variance, own = np.zeros(()), np.zeros(()), np.zeros((2, count))
    bases = np.resize(rng.permutation(len(x)), (len(effort), min(len(x), ROWS)))
    for draw, (rows, weights) in enumerate(zip(bases, effort, strict=True)):
        expected = pairs * weights / weights.sum()
        changed = expected.cumsum()[:-1].searchsorted(np.arange(pairs) + rng.random())
        both = rng.permuted(np.tile(np.resize(rng.permutation(len(rows)), pairs), (2, 1)), axis=1)
        mixed = np.where(feature_index == changed[:, None], x[rows[both[::-1]]], x[rows[both]])
        values, latent = yield from function(draw, np.r_[x[rows], *mixed])
        moved, shifts = (v[len(rows) :].reshape(2, pairs, -1) - v[both] for v in (values, latent))
        squares = np.square(moved).mean(0).T / (2 * expected[changed])
        changes = changes + np.array([np.bincount(changed, s, count) for s in squares])
        variance = variance + values[: len(rows)].var(0)[:, None]
        for k, products in enumerate([-shifts.prod(0), np.square(shifts).mean(0)]):
            own[k] += np.bincount(changed, products.sum(1), count)
    totals = (changes / np.where(variance > 0, variance, np.inf)).clip(max=1)
    share = (own[0] / np.where(own[1] > 0, own[1], np.nan)).clip(0, 1)
    return np.stack([totals.mean(0), share, *totals])
