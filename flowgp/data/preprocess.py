"""Preprocessing: impute, one-hot encode, warp and standardise covariates for the kernel."""

from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from flowgp.data import cells, columns, leaks, ranges, replicates, spellings
from flowgp.data.conventions import Conventions
from flowgp.data.messages import count, listing
from flowgp.data.reader.names import require_present
from flowgp.data.scaling import is_binary, median, moments, without_extremes
from flowgp.data.screening import ColumnKind, usable_columns
from flowgp.data.warp import Warp
from flowgp.errors import FlowGPError, warn

CLIP = 100.0
"""Standardised values are clipped to ± this."""


@dataclass(eq=False)
class Preprocessor:
    """An encoding learnt from training rows: (value − center) / scale, per encoded column.

    A column of numbers gives one encoded column. A column of categories gives an indicator per
    level, so two levels lie at squared distance 2, as two standardised numbers do on average.
    """

    names: list[str]
    """The user's columns that are kept."""
    categories: dict[str, list[str]]
    center: np.ndarray
    scale: np.ndarray
    imputed: np.ndarray
    """The value imputed in each encoded column: the training median, or a level's share of rows."""
    clip: float | None
    conventions: Conventions
    limits: dict[str, list[float]] = field(default_factory=dict)
    """By column name, the bounds beyond which a new value gets a warning of extrapolation."""
    warps: dict[str, Warp] = field(default_factory=dict)
    """By column name, the transform applied to a numeric column before it is standardised."""
    indicators: list[str] = field(default_factory=list)
    """The columns whose being missing is a covariate of its own. Those are encoded last."""

    def __post_init__(self) -> None:
        self.covariates = [*self.names, *map(indicator_name, self.indicators)]
        """What has a θ."""
        self.labels: list[str] = []
        feature_index: list[int] = []
        for index, name in enumerate(self.covariates):
            levels = self.levels(name)
            encoded = [name] if levels is None else [f"{name}={level}" for level in levels]
            self.labels += encoded
            feature_index += [index] * len(encoded)
        self.feature_index = np.array(feature_index, dtype=np.int64)
        """For each encoded column, the index in `covariates` of the covariate that it encodes."""
        self.width = len(feature_index) - len(self.indicators)
        """How many encoded columns the user's own give."""
        self.numeric = [
            k
            for k, j in enumerate(feature_index[: self.width])
            if self.names[j] not in self.categories
        ]
        """The indices of the encoded columns that are numbers, as opposed to indicators."""

    @classmethod
    def fit(
        cls,
        x: pd.DataFrame,
        y: np.ndarray,
        scaling: Literal["standard", "paper"],
        conventions: Conventions | None = None,
    ) -> Self:
        """Learn the encoding, and tell the user which columns are left out."""
        if len(x) != len(y):
            raise FlowGPError(f"The covariates have {len(x):,} rows but the target {len(y):,}.")
        _require_unique_names(x.columns)
        conventions = (conventions or Conventions()).learnt(x)
        x = conventions.respelt(conventions.values(x))
        x = x.drop(columns=known[1]) if (known := conventions.reading.known) else x
        kinds = usable_columns(replicates.without_copies(x, y), conventions.times)
        numeric = [name for name in kinds if kinds[name] is ColumnKind.NUMBER]
        values = columns.numbers(x[numeric])
        worded = [name for name in kinds if kinds[name] is ColumnKind.CATEGORY]
        for output in np.atleast_2d(np.asarray(y, np.float64).T):
            leaks.note(numeric, values, x[worded], output)

        if scaling == "standard":
            center, scale = moments(without_extremes(values))
        else:
            center, scale = np.where(is_binary(values), [[0.0], [1.0]], moments(values))
        learnt = {
            name: [row]
            for name, row in zip(numeric, np.c_[center, scale, median(values)], strict=True)
        }
        categories = {}
        for name in worded:
            tally = Counter(columns.categories(x[name]).drop_null().to_pylist())
            categories[name] = sorted(tally)
            learnt[name] = [(0, 1, tally[level] / tally.total()) for level in categories[name]]
        spellings.note_alike(categories)
        center, scale, imputed = np.array([row for name in kinds for row in learnt[name]]).T.copy()
        return cls(
            names=list(kinds),
            categories=categories,
            center=center,
            scale=scale,
            imputed=imputed,
            clip=CLIP if scaling == "standard" else None,
            conventions=conventions,
            limits=dict(zip(numeric, ranges.limits(values).tolist(), strict=True)),
        )

    def warped(self, warps: dict[str, Warp], values: np.ndarray) -> Self:
        """A copy that applies `warps`. `values` are the training rows from `in_user_units`."""
        center, scale, limits = self.center.copy(), self.scale.copy(), dict(self.limits)
        for k in (k for k in self.numeric if self.labels[k] in warps):
            name = self.labels[k]
            column = warps[name](values[:, k])
            center[k], scale[k] = moments(column)
            # Far out on the warped scale is far out too, such as below zero for a logarithm.
            ends = np.array([column.min() - np.ptp(column), column.max() + np.ptp(column)])
            low, high = warps[name].inverse(ends)
            limits[name] = [max(limits[name][0], low), min(limits[name][1], high)]
        return replace(self, center=center, scale=scale, limits=limits, warps=warps)

    def indicating(self, names: list[str], values: np.ndarray) -> Self:
        """A copy with these `indicators`. `values` are the training rows, with their gaps."""
        wider = replace(self, indicators=[n for n in names if indicator_name(n) not in self.names])
        shares = wider._indicated(np.isnan(values)).mean(0)
        wider.center, wider.imputed = np.r_[self.center, shares], np.r_[self.imputed, 0 * shares]
        wider.scale = np.r_[self.scale, np.sqrt(shares * (1 - shares))]
        return wider

    def transform(self, x: pd.DataFrame, impute: bool = True) -> np.ndarray:
        """The kernel's input. Unless it is to `impute` them, missing values stay NaN."""
        values = self.in_user_units(x)
        return self.encoded(self.filled(values) if impute else values, np.isnan(values))

    def filled(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(values), self.imputed[: self.width], values)

    def encoded(self, values: np.ndarray, absent: np.ndarray) -> np.ndarray:
        """Rows from `in_user_units`, `scaled` and with their indicators of the `absent` cells."""
        return self.scaled(np.c_[values, self._indicated(absent)] if self.indicators else values)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Warp, standardise and clip rows that have all encoded columns."""
        with np.errstate(over="ignore"):
            encoded = values - self.center
            for k in (k for k in self.numeric if self.labels[k] in self.warps):
                encoded[:, k] = self.warps[self.labels[k]](values[:, k]) - self.center[k]
            encoded /= self.scale
        return encoded if self.clip is None else encoded.clip(-self.clip, self.clip, out=encoded)

    def unscaled(self, encoded: np.ndarray) -> np.ndarray:
        values = encoded * self.scale + self.center
        for k in (k for k in self.numeric if self.labels[k] in self.warps):
            values[:, k] = self.warps[self.labels[k]].inverse(values[:, k])
        return values

    def in_user_units(self, x: pd.DataFrame) -> np.ndarray:
        """The user's columns as numbers and levels, unscaled. NaN, with a warning, if missing."""
        require_present(self.names, x)
        _require_unique_names(x.columns[x.columns.isin(self.names)])
        encoded = self._read(x)
        absent = np.isnan(encoded)
        if absent.any():
            per_name = absent.sum(axis=0)[self.feature_index.searchsorted(range(len(self.names)))]
            warn(
                f"Imputed {count(per_name.sum(), 'missing value')} in {count(len(x), 'row')} from "
                f"the training rows: {listing(self.names[j] for j in np.flatnonzero(per_name))}."
            )
        return encoded

    def known(self, x: pd.DataFrame) -> pd.Series | None:
        """The column of exposures or of known noise, if the fit has named one and `x` has it."""
        if not (named := self.conventions.reading.known) or named[1] not in x:
            return None
        return self.conventions.values(x[[named[1]]])[named[1]]

    def levels(self, name: str) -> list[str] | None:
        """The levels of a column of categories, or None for a column of numbers."""
        return self.categories.get(name)

    def to_dict(self) -> dict[str, Any]:
        return {
            "names": list(self.names),
            "categories": {name: list(levels) for name, levels in self.categories.items()},
            "center": self.center.tolist(),
            "scale": self.scale.tolist(),
            "fill": self.imputed.tolist(),
            "conventions": self.conventions.model_dump(),
            "limits": {name: list(ends) for name, ends in self.limits.items()},
            "clip": self.clip,
            "warps": {name: asdict(warp) for name, warp in self.warps.items()},
            "indicators": list(self.indicators),
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        try:
            warps = {name: Warp(**warp) for name, warp in state["warps"].items()}
            state = state | {"conventions": Conventions(**state["conventions"]), "warps": warps}
            arrays = [np.array(state.pop(key), np.float64) for key in ("center", "scale", "fill")]
            self = cls(**state, center=arrays[0], scale=arrays[1], imputed=arrays[2])
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise FlowGPError(f"The saved preprocessing is damaged: {error!r}.") from error
        if any(a.shape != self.feature_index.shape or not np.isfinite(a).all() for a in arrays):
            raise FlowGPError("The saved preprocessing is damaged: its parts do not agree.")
        return self

    def _indicated(self, absent: np.ndarray) -> np.ndarray:
        return absent[:, self.feature_index.searchsorted([*map(self.names.index, self.indicators)])]

    def _read(self, x: pd.DataFrame) -> np.ndarray:
        """The encoded columns before scaling, with NaN for missing values."""
        is_number = np.array([name not in self.categories for name in self.names])
        numeric = [name for name in self.names if name not in self.categories]
        encoded, covariate = np.zeros((len(x), self.width)), self.feature_index[: self.width]
        x = self.conventions.values(x[self.names])
        encoded[:, is_number[covariate]] = values = columns.numbers(x[numeric])
        ranges.note_far(numeric, values, self.limits)
        unseen, merged = [], {}
        for index in np.flatnonzero(~is_number):
            name = self.names[index]
            own = np.flatnonzero(covariate == index)
            shares = dict(zip(self.categories[name], self.imputed[own], strict=True))
            encoded[:, own], strangers, merged[name] = _indicators(
                x[name], shares, self.conventions.merge_spellings
            )
            unseen += [f"{name}={label}" for label in strangers]
        spellings.note_merged(merged)
        if unseen:
            warn(f"These new categories match none of the known levels: {listing(unseen)}.")
        return encoded


def indicator_name(column: str) -> str:
    return f"{column} is missing"


def _indicators(
    column: pd.Series, levels: dict[str, float], merge: bool
) -> tuple[np.ndarray, list[str], dict[str, str]]:
    """One-hot encode a column: NaN where missing, and all zeros for an unseen label.

    `levels` gives each level's share of the training rows. Also returns the unseen labels, and the
    level into which each other spelling was merged.
    """
    coded = pc.dictionary_encode(columns.labels(column).fill_null(""))
    indices = {columns.as_number(level): j for j, level in enumerate(levels)}
    indices |= {level: j for j, level in enumerate(levels)}
    rows = np.zeros((len(coded.dictionary), len(levels)))
    unseen, merged = [], {}
    for row, label in zip(rows, coded.dictionary.to_pylist(), strict=True):
        if (index := indices.get(label, indices.get(columns.as_number(label)))) is not None:
            row[index] = 1
        elif label in cells.MISSING:
            row[:] = np.nan
        elif merge and (level := spellings.usual(label, levels)):
            row[indices[level]], merged[label] = 1, level
        else:
            unseen.append(label)
    return rows[coded.indices.to_numpy()], unseen, merged


def _require_unique_names(names: pd.Index) -> None:
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise FlowGPError(f"Column names must differ, but these repeat: {listing(repeated)}.")
