"""The share of the fitted function's variance that involves each covariate: Sobol's total index.

By Jansen's estimator, that is half the mean squared change of the function when a training row
takes one covariate's value from another row.
"""

from collections.abc import Callable

import numpy as np

from flowgp.batching import Work

DRAWS, ROWS, CHANGES = 16, 192, 448
"""The posterior draws that are used, the rows for each, and the changed copies of those rows."""


def total_indices(
    function: Callable[[int, np.ndarray], Work[np.ndarray]],
    x: np.ndarray,
    feature_index: np.ndarray,
    effort: np.ndarray,
) -> Work[np.ndarray]:
    """Each covariate's total Sobol index, averaged over the outputs.

    `function(draw, rows)` is that posterior draw's mean at encoded rows like `x`, as
    (rows, outputs). `effort` is (draws, covariates): each draw divides its `CHANGES` evaluations
    among the covariates in proportion to it.
    """
    rng = np.random.default_rng(0)
    changes, variance = np.zeros(()), np.zeros(())
    bases = np.resize(rng.permutation(len(x)), (len(effort), min(len(x), ROWS)))
    for draw, (rows, weights) in enumerate(zip(bases, effort, strict=True)):
        expected = CHANGES * weights / weights.sum()
        evenly = np.arange(CHANGES) + rng.random()
        changed = expected.cumsum()[:-1].searchsorted(evenly)
        which = np.resize(rng.permutation(len(rows)), CHANGES)
        donors = np.resize(rng.permutation(len(x)), CHANGES)[rng.permutation(CHANGES)]
        mixed = np.where(feature_index == changed[:, None], x[donors], x[rows[which]])
        values = yield from function(draw, np.r_[x[rows], mixed])
        before, after = np.split(values, [len(rows)])
        squares = np.square(after - before[which]).T / (2 * expected[changed])
        changes = changes + np.array([np.bincount(changed, s, len(weights)) for s in squares])
        variance = variance + before.var(0)[:, None]
    return (changes / np.where(variance > 0, variance, np.inf)).clip(max=1).mean(0)
