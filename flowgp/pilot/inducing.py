"""`model.inducing_points=auto`: double their number for as long as that raises the bound."""

import math
from typing import NamedTuple

import numpy as np

from flowgp.batching import Work
from flowgp.pilot.climb import Backend, Climb, Climber, Point
from flowgp.pilot.lengthscales import try_short_lengthscales

EXACT_ROWS, MOST_ROWS = 1000, 20_000
"""The most rows that the exact climb uses, and that a climb with inducing points uses."""
LEAST_GAIN = 0.005
"""The nats per row that doubling the number of inducing points must gain."""
MOST_SHORTFALL = 0.05
"""The nats a row by which the bound may fall short of the exact climb, on the same rows."""


class InducingChoice(NamedTuple):
    """The number of inducing points that `auto` has chosen."""

    points: int | None = None
    """None is an exact fit."""
    suffices: bool = True
    """False if the search ran out of candidates, so that more points may predict better."""


EXACT_FIT = InducingChoice()


def choose(
    x: np.ndarray,
    covariate: np.ndarray,
    outputs: np.ndarray,
    units: np.ndarray | None,
    backend: Backend,
    counts: list[int | None],
) -> Work[InducingChoice]:
    """Choose one of `counts`, on the encoded rows `x` and the output with the clearest signal.

    `outputs` is (outputs, rows), standardised. Too few points can miss a short lengthscale
    altogether, and so can twice as many. So a number is also rejected if, on a subset of the rows,
    it does clearly worse than an exact fit.
    """
    if counts == [None]:
        return EXACT_FIT
    order = np.random.default_rng(0).permutation(len(x))
    few, many = order[:EXACT_ROWS], order[:MOST_ROWS]

    def climber(rows: np.ndarray, count: int | None) -> Climber:
        index = None if units is None else np.unique(units[rows], return_inverse=True)[1]
        return Climber(x[rows], covariate, backend, index, count)

    exact, points = climber(few, None), []
    for y in outputs[:, few]:
        points.append((yield from try_short_lengthscales(exact, y, (yield from exact.first(y)))))
    y, point = max(zip(outputs, points, strict=True), key=lambda pair: pair[1].gain)

    def gain(rows: np.ndarray, count: int) -> Work[float]:
        return (yield from _best_gain(climber(rows, count), y[rows], point)) / len(rows)

    fewer, before, enough = 0, -math.inf, point.gain / len(few) - MOST_SHORTFALL
    for count in counts:
        if count is None:
            return EXACT_FIT
        now = yield from gain(many, count)
        if now - before < LEAST_GAIN and (yield from gain(few, fewer)) > enough:
            return InducingChoice(fewer)
        fewer, before = count, now
    return InducingChoice(fewer, suffices=False)


def _best_gain(climber: Climber, y: np.ndarray, point: Point) -> Work[float]:
    """The bound's gain, climbing from the exact estimate `point`.

    Each θ starts slightly above zero, since more rows can show that more covariates matter.
    """
    point = point._replace(theta=point.theta.clip(min=0.01 / len(point.theta) / point.amplitude))
    for _ in range(2):
        climber.adapt(point)
        point = yield Climb(climber, point, y, tolerance=LEAST_GAIN / 3 * len(y))
    return point.gain
