"""The covariates that the pilot is offered, of which its sparsity penalty picks some.

A skewed covariate is offered twice, as it is and warped. One with missing values also comes with an
indicator of those, since being missing may say something itself.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from flowgp.data.gaps import Rows
from flowgp.data.preprocess import Preprocessor
from flowgp.data.scaling import is_skewed
from flowgp.data.warp import Warp
from flowgp.gp.noise import MEAN
from flowgp.pilot.candidate import Candidate
from flowgp.pilot.columns import normalising, rounded
from flowgp.pilot.plan import Plan, start

FEWEST_MISSING = 3
LEAST_EFFECT = 1e-3
"""The share of the variance from which the pilot has picked an indicator."""


class Offers:
    """`warpable` are the encoded columns that may be warped."""

    def __init__(self, preprocessor: Preprocessor, rows: Rows, warpable: list[int]) -> None:
        self.rows, values = rows, rows.filled()
        self.skewed: dict[int, Warp] = {}
        for k in itertools.compress(warpable, is_skewed(values[:, warpable])):
            self.skewed |= {k: warp} if (warp := normalising(values[:, k])) else {}
        self.plain = preprocessor.indicating(_with_gaps(preprocessor, rows.values), rows.values)
        named = {preprocessor.labels[k]: warp for k, warp in self.skewed.items()}
        self.warped = preprocessor.warped(named, values)
        self.covariate = np.r_[
            self.plain.feature_index, len(self.plain.covariates) + np.arange(len(named))
        ]

    def encoded(self) -> np.ndarray:
        return rounded(self.rows.filled(self._encode))

    def completed(self) -> Iterator[np.ndarray]:
        """Likely versions of the incomplete rows, as if nothing were missing."""
        return self.rows.completed(lambda values, absent: self._encode(values, absent & False))

    def plan(self, model: Candidate) -> Plan:
        """What this model has picked.

        If neither version of a covariate, the warped one stays: it lets no row stand far out.
        """
        plain, count, skewed = self.plain, len(self.plain.names), list(self.skewed)
        theta, by_warped = np.split(model.point.theta.copy(), [len(plain.covariates)])
        twice = plain.feature_index[skewed]
        warped = itertools.compress(self.skewed.items(), by_warped >= theta[twice])
        theta[twice] += by_warped

        origin = dict(enumerate([*range(len(plain.labels)), *skewed])) | {MEAN: MEAN}
        drivers = [(origin[column], power) for column, power in model.drivers]
        is_kept = model.point.effects[: len(theta)] > LEAST_EFFECT
        is_kept[plain.feature_index[[column for column, _ in drivers if column != MEAN]]] = True
        is_kept[:count] = True
        is_kept |= len(model.table.rows) < len(model.table.x)  # too few rows to rule one out
        place = np.r_[is_kept[plain.feature_index].cumsum() - 1, MEAN]
        slopes = defaultdict[tuple[int, int], float](float)
        for (column, power), slope in zip(drivers, model.point.slopes, strict=True):
            slopes[int(place[column]), power] += slope
        return Plan(
            covariate_warps={plain.labels[k]: warp for k, warp in warped},
            start=start(model, theta[is_kept], list(slopes.values())),
            noise_share=round(float(model.point.noise), 4),
            indicators=list(itertools.compress(plain.indicators, is_kept[count:])),
            curves=bool(model.point.curves),
            drivers=[*map(list, slopes)],
            means=[] if model.means is None else model.means.round(3).tolist(),
            doubt=[] if model.doubt is None else model.doubt.round(6).tolist(),
            shift=[] if model.shift is None else model.shift.round(4).tolist(),
        )

    def _encode(self, values: np.ndarray, absent: np.ndarray) -> np.ndarray:
        warped = self.warped.scaled(values)[:, list(self.skewed)]
        return np.c_[self.plain.encoded(values, absent), warped]


def _with_gaps(preprocessor: Preprocessor, values: np.ndarray) -> list[str]:
    """The columns that several rows lack. Of those that the same rows lack, the first."""
    first: dict[bytes, str] = {}
    for k in np.flatnonzero(np.isnan(values).sum(0) >= FEWEST_MISSING):
        name = preprocessor.names[preprocessor.feature_index[k]]
        first.setdefault(np.isnan(values[:, k]).tobytes(), name)
    return list(first.values())
