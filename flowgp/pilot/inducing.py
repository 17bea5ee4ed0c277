"""`model.inducing_points=auto`: double their number for as long as that raises the bound."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from flowgp.batching import Work
from flowgp.pilot import lengthscales, search
from flowgp.pilot.candidate import Candidate, Sample
from flowgp.pilot.climb import Climb
from flowgp.pilot.climber import Climber, Point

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


def choose(model: Candidate, counts: list[int | None]) -> Work[InducingChoice]:
    """Choose one of `counts` for the model that the pilot has chosen.

    Too few points can miss a short lengthscale altogether, and so can twice as many. So a number is
    also rejected if, on a subset of the rows, it does clearly worse than an exact fit.
    """
    if len(counts) == 1:
        return EXACT_FIT
    old, warp = model.sample, model.sample.warps[model.version]
    table = dataclasses.replace(model.table, most_rows=EXACT_ROWS)
    sample = Sample(table, old.y, lambda _: [warp], old.outliers)
    wider = model.but(sample=sample, version=0, point=_revived(model.point), toll=0.0)
    rivals = [(yield from wider.climbed()), (yield from Candidate.plain(sample))]
    start = max(rivals, key=lambda rival: rival.score)
    exact = (yield from search.improved(start, [lengthscales.propose])).candidate
    point, y, few = exact.point, sample.standardised(0), sample.rows
    trusted = np.setdiff1d(np.flatnonzero(table.precise), old.outliers)
    many = np.random.default_rng(0).permutation(trusted)[:MOST_ROWS]

    def gain(rows: np.ndarray, count: int) -> Work[float]:
        return (yield from _best_gain(exact.climber_on(rows, count), y[rows], point)) / len(rows)

    fewer, before, enough = 0, -math.inf, point.gain / len(few) - MOST_SHORTFALL
    for count in counts:
        if count is None:
            return EXACT_FIT
        now = yield from gain(many, count)
        if now - before < LEAST_GAIN and (yield from gain(few, fewer)) > enough:
            return InducingChoice(fewer)
        fewer, before = count, now
    return InducingChoice(fewer, suffices=False)


def _revived(point: Point) -> Point:
    """Each θ slightly above zero, since more rows can show that more covariates matter."""
    least = 0.01 / len(point.theta) / (point.amplitude + point.curve_variance)
    return point._replace(theta=point.theta.clip(min=least))


def _best_gain(climber: Climber, y: np.ndarray, point: Point) -> Work[float]:
    """The bound's gain, climbing from the exact estimate `point`."""
    point = _revived(point)
    for _ in range(2):
        climber.adapt(point)
        point = yield Climb(climber, point, y, tolerance=LEAST_GAIN / 3 * len(y))
    return point.gain
