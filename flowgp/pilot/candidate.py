"""A candidate model, and the one criterion by which the pilot compares candidates.

That is the log marginal likelihood of the pilot's rows, in the target's own units, at its maximum
under the sparsity penalty, less a price for each part.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from flowgp.batching import Work
from flowgp.data.densities import log_cauchy
from flowgp.data.warp import Warp
from flowgp.gp.curves import Basis
from flowgp.gp.noise import Driver, Drivers
from flowgp.pilot.climb import Climb, Precision, first, settled
from flowgp.pilot.climber import MOST_ROWS, Backend, Climber, Point
from flowgp.pilot.columns import WarpedColumn

CURVES_PRICE = 6.0
NOISE_PRICE, DRIVER_PRICE = 1.0, 2.0
"""For noise that varies, and for each driver. Their columns cost that again, and the log of d."""
REQUIRED = 1e4
"""What a candidate pays for lacking a part that the settings ask for."""


class Allowed(NamedTuple):
    """The parts that candidates may have. For the first two, None leaves it to the data."""

    curves: bool | None
    varying_noise: bool | None
    outliers: bool
    doubt: bool
    """Whether a row that lacks a covariate may get more noise."""
    means: bool
    """Whether the function's values may drive the noise or shift a target, as for one output."""


@dataclass(frozen=True, eq=False)
class Table:
    """All training rows, as the pilot encodes them."""

    x: np.ndarray
    covariate: np.ndarray
    """The one that each column encodes."""
    backend: Backend
    allowed: Allowed
    precise: np.ndarray
    """A mask of the rows that the pilot may estimate on."""
    units: np.ndarray | None = None
    known: np.ndarray | None = None
    """The standard deviation of each row's known noise, in the target's units."""
    incomplete: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    """The rows that lack a covariate."""
    completed: Callable[[], Iterator[np.ndarray]] = lambda: iter(())
    """Yields several likely versions of those rows."""
    indicators: Sequence[int] = ()
    """The columns that say that a value is missing."""
    most_rows: int = MOST_ROWS

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The rows that the criterion is computed on."""
        precise = np.flatnonzero(self.precise)
        return np.sort(np.random.default_rng(0).permutation(precise)[: self.most_rows])

    @functools.cached_property
    def basis(self) -> Basis:
        return Basis.fit(torch.from_numpy(self.x[self.rows]), torch.from_numpy(self.covariate))


class Sample:
    """One output's targets on the pilot's rows, without the `outliers`, under each of its warps.

    `warps_of` gives the candidate warps of some targets, with the default first.
    """

    def __init__(
        self,
        table: Table,
        y: np.ndarray,
        warps_of: Callable[[np.ndarray], list[Warp | None]],
        outliers: tuple[int, ...] = (),
    ) -> None:
        self.table, self.y, self.warps_of, self.outliers = table, y, warps_of, outliers
        trusted = np.setdiff1d(np.flatnonzero(table.precise), outliers)
        self.rows, self.warps = np.setdiff1d(table.rows, outliers), warps_of(y[trusted])
        self.versions = WarpedColumn.of(y[trusted], self.warps, trusted.searchsorted(self.rows))

    def standardised(self, version: int) -> np.ndarray:
        """All rows' targets. One that the warp rules out is infinite."""
        with np.errstate(all="ignore"):
            warped = warp(self.y) if (warp := self.warps[version]) else self.y
            return (warped - self.versions.centre[version]) / self.versions.scale[version]

    def in_units(self, version: int, standardised: np.ndarray) -> np.ndarray:
        warped = standardised * self.versions.scale[version] + self.versions.centre[version]
        return warp.inverse(warped) if (warp := self.warps[version]) else warped

    @functools.cached_property
    def credit(self) -> np.ndarray:
        """Added to a point's gain under each warp, this gives a log density of the table's rows.

        An outlier has a broad Cauchy density, and each row is one with the same probability.
        """
        far, n = np.setdiff1d(self.table.rows, self.rows), len(self.rows)
        total = self.versions.credit - n / 2 * (1 + math.log(2 * math.pi))
        if not len(far):
            return total
        share, width = len(far) / len(self.table.rows), 3 * self.versions.scale[0]
        strays = log_cauchy((self.y[far] - self.versions.centre[0]) / width) - math.log(width)
        return total + (strays + math.log(share)).sum() + n * math.log1p(-share)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model of one output, with its point estimate. Arrays are for all of the table's rows."""

    sample: Sample
    point: Point
    version: int = 0
    """The index of the target's warp."""
    drivers: tuple[Driver, ...] = ()
    means: np.ndarray | None = None
    """The standardised leave-one-out means that a driver reads."""
    doubt: np.ndarray | None = None
    """The standardised variance that missing covariates add to the noise."""
    shift: np.ndarray | None = None
    """What they add to the standardised target."""
    toll: float = 0.0
    """The prices of how the candidate was found, which its parts do not show."""

    @classmethod
    def plain(cls, sample: Sample, version: int = 0, toll: float = 0.0) -> Work[Self]:
        """The model without further parts, estimated afresh."""
        model = cls(sample, Point(np.zeros(0), 1, 1, 1), version, toll=toll)
        return model.but(point=(yield from first(model.climber, model.y)))

    @property
    def score(self) -> float:
        """The criterion."""
        return self.point.gain + self._besides_gain()

    @property
    def table(self) -> Table:
        return self.sample.table

    @property
    def y(self) -> np.ndarray:
        given = self.sample.versions.values[self.version]
        return given if self.shift is None else given - self.shift[self.sample.rows]

    @functools.cached_property
    def known(self) -> np.ndarray | None:
        """The standardised variance of all the noise that is not inferred."""
        if self.table.known is None:
            return self.doubt
        given = np.square(self.table.known / self.sample.versions.scale[self.version])
        return given if self.doubt is None else given + self.doubt

    @functools.cached_property
    def design(self) -> np.ndarray | None:
        if not self.drivers:
            return None
        return design_of(self.drivers, self.table.x, self.means)

    @functools.cached_property
    def climber(self) -> Climber:
        return self.climber_on(self.sample.rows)

    def climber_on(self, rows: np.ndarray, inducing: int | None = None) -> Climber:
        table, basis = self.table, self.table.basis if self.point.curves else None
        units, design, known = (
            None if part is None else part[rows] for part in (table.units, self.design, self.known)
        )
        x = table.x[rows]
        return Climber(x, table.covariate, table.backend, units, inducing, basis, design, known)

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def climbed(self, against: "Candidate | None" = None, rough: bool = False) -> Work[Self]:
        """This model at the maximum that its point leads to, unless it has no hope `against` that.

        From a `rough` point, a first climb has less of a penalty.
        """
        bar = against.score - self._besides_gain() if against else -math.inf
        if rough:
            return self.but(point=(yield from settled(self.climber, self.point, self.y, bar)))
        return self.but(point=(yield Climb(self.climber, self.point, self.y, bar=bar)))

    def assessed(self) -> Work["Assessment"]:
        return Assessment(self, (yield Precision(self.climber, self.point)))

    def _besides_gain(self) -> float:
        return self.sample.credit[self.version] - self._price() - self.toll

    def _price(self) -> float:
        allowed, columns = self.table.allowed, [driver.column for driver in self.drivers]
        by_column = DRIVER_PRICE + math.log(self.table.x.shape[1])
        noise = DRIVER_PRICE * len(columns) + by_column * len(set(columns))
        by_curves = CURVES_PRICE if self.point.curves else REQUIRED * bool(allowed.curves)
        by_noise = NOISE_PRICE + noise if columns else REQUIRED * bool(allowed.varying_noise)
        return by_curves + by_noise


class Assessment:
    """A candidate's leave-one-out errors, from which rivals are proposed. `precision` is A⁻¹."""

    def __init__(self, candidate: Candidate, precision: np.ndarray) -> None:
        self.candidate, self.precision, self.alpha = candidate, precision, precision @ candidate.y
        self.errors, self.variances = self.alpha / precision.diagonal(), 1 / precision.diagonal()

    @property
    def log_density(self) -> float:
        """The summed leave-one-out log density of the standardised targets, up to a constant."""
        return -float((np.log(self.variances) + self.errors**2 / self.variances).sum() / 2)

    @functools.cached_property
    def predictions(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each row of the table, given the pilot's other rows."""
        own, point, table = self.candidate, self.candidate.point, self.candidate.table
        found = np.empty((2, len(table.x)))
        found[:, own.sample.rows] = own.y - self.errors, self.variances
        if len(others := np.setdiff1d(np.arange(len(table.x)), own.sample.rows)):
            found[:, others] = own.climber.predict(
                point, self.alpha, table.x[others], self.precision
            )
            factors = 1 if own.design is None else np.exp(own.design[others] @ point.slopes)
            found[1, others] += point.noise * factors + point.unit_noise * (table.units is not None)
            found[1, others] += 0 if own.known is None else own.known[others]
        return found[0], found[1]


def design_of(drivers: Sequence[Driver], x: np.ndarray, means: np.ndarray | None) -> np.ndarray:
    means = np.zeros(len(x)) if means is None else means
    return Drivers.fit(drivers, torch.from_numpy(x), torch.from_numpy(means)).design.numpy()
