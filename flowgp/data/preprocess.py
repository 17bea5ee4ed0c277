"""From the user's columns to the matrix that the kernel sees."""

from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from flowgp.data import cells, columns, leaks, ranges, spellings
from flowgp.data.conventions import Conventions
from flowgp.data.messages import count, listing
from flowgp.data.scaling import is_binary, median, moments, without_extremes
from flowgp.data.screening import Kind, usable_columns
from flowgp.data.warp import Warp
from flowgp.errors import FlowGPError, warn

CLIP = 100.0


@dataclass(eq=False)
class Preprocessor:
    """An encoding learnt from training rows: (value − center) / scale, per encoded column.

    A column of numbers gives one encoded column. A column of categories gives an indicator per
    level, so two levels lie at squared distance 2, as two standardised numbers do on average.
    """

    names: list[str]
    """The user's columns that are kept. Each has one θ."""
    categories: dict[str, list[str]]
    center: np.ndarray
    scale: np.ndarray
    fill: np.ndarray
    """What is imputed: a column's median, or the share of rows at a level."""
    clip: float | None
    conventions: Conventions = field(default_factory=Conventions.first)
    limits: dict[str, list[float]] = field(default_factory=dict)
    """By name, the ends beyond which a number is far outside the training range."""
    warps: dict[str, Warp] = field(default_factory=dict)
    """By name, what a column of numbers goes through before it is centred and scaled."""

    def __post_init__(self) -> None:
        self.labels: list[str] = []
        feature_index: list[int] = []
        for index, name in enumerate(self.names):
            levels = self.levels(name)
            encoded = [name] if levels is None else [f"{name}={level}" for level in levels]
            self.labels += encoded
            feature_index += [index] * len(encoded)
        self.feature_index = np.array(feature_index, dtype=np.int64)
        """For each encoded column, its place in `names`."""
        self.numeric = [
            k for k, j in enumerate(feature_index) if self.names[j] not in self.categories
        ]
        """The encoded columns that are numbers."""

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
        _refuse_repeats(x.columns)
        conventions = (conventions or Conventions()).learnt(x)
        x = conventions.respelt(conventions.values(x))
        x = x.drop(columns=known[1]) if (known := conventions.reading.known) else x
        kinds = usable_columns(x, conventions.times)
        numeric = [name for name in kinds if kinds[name] is Kind.NUMBER]
        values = columns.numbers(x[numeric])
        worded = [name for name in kinds if kinds[name] is Kind.CATEGORY]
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
        center, scale, fill = np.array([row for name in kinds for row in learnt[name]]).T.copy()
        return cls(
            names=list(kinds),
            categories=categories,
            center=center,
            scale=scale,
            fill=fill,
            clip=CLIP if scaling == "standard" else None,
            conventions=conventions,
            limits=dict(zip(numeric, ranges.limits(values).tolist(), strict=True)),
        )

    def warped(self, warps: dict[str, Warp], values: np.ndarray) -> Self:
        """This encoding with these warps, given the training rows `in_user_units`."""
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

    def transform(self, x: pd.DataFrame) -> np.ndarray:
        return self.scaled(self.in_user_units(x))

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """From rows `in_user_units` to what the kernel sees."""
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
        """The columns before any warp or scale. The user is told of what is imputed or unseen."""
        present = set(x.columns.tolist())
        if missing := [name for name in self.names if name not in present]:
            raise FlowGPError(
                f"The table lacks {count(len(missing), 'column')} that the model uses: "
                f"{listing(missing, 10)}."
            )
        _refuse_repeats(x.columns[x.columns.isin(self.names)] if len(present) < x.shape[1] else [])
        encoded = self._read(x)
        absent = np.isnan(encoded)
        if absent.any():
            per_name = absent.sum(axis=0)[np.unique(self.feature_index, return_index=True)[1]]
            warn(
                f"Imputed {count(per_name.sum(), 'missing value')} in {count(len(x), 'row')} from "
                f"the training rows: {listing(self.names[j] for j in np.flatnonzero(per_name))}."
            )
            np.copyto(encoded, self.fill, where=absent)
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
            "fill": self.fill.tolist(),
            "conventions": self.conventions.model_dump(),
            "limits": {name: list(ends) for name, ends in self.limits.items()},
            "clip": self.clip,
            "warps": {name: asdict(warp) for name, warp in self.warps.items()},
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        try:
            if "conventions" in state:
                state = state | {"conventions": Conventions(**state["conventions"])}
            arrays = {key: np.array(state[key], np.float64) for key in ("center", "scale", "fill")}
            warps = {name: Warp(**warp) for name, warp in state.get("warps", {}).items()}
            self = cls(**state | arrays | {"warps": warps})
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise FlowGPError(f"The saved preprocessing is damaged: {error!r}.") from error
        if any(
            a.shape != self.feature_index.shape or not np.isfinite(a).all() for a in arrays.values()
        ):
            raise FlowGPError("The saved preprocessing is damaged: its parts do not agree.")
        return self

    def _read(self, x: pd.DataFrame) -> np.ndarray:
        """The encoded columns before scaling, with NaN for missing values."""
        is_number = np.array([name not in self.categories for name in self.names])
        numeric = [name for name in self.names if name not in self.categories]
        encoded = np.zeros((len(x), len(self.feature_index)))
        x = self.conventions.values(x[self.names])
        encoded[:, is_number[self.feature_index]] = values = columns.numbers(x[numeric])
        ranges.note_far(numeric, values, self.limits)
        unseen, merged = [], {}
        for index in np.flatnonzero(~is_number):
            name = self.names[index]
            own = self.feature_index == index
            shares = dict(zip(self.categories[name], self.fill[own], strict=True))
            encoded[:, own], strangers, merged[name] = _indicators(
                x[name], shares, self.conventions.merge_spellings
            )
            unseen += [f"{name}={label}" for label in strangers]
        spellings.note_merged(merged)
        if unseen:
            warn(f"Categories that no training row had match none of the known: {listing(unseen)}.")
        return encoded


def _indicators(
    column: pd.Series, levels: dict[str, float], merge: bool
) -> tuple[np.ndarray, list[str], dict[str, str]]:
    """One row per cell, NaN where missing and zeros for an unseen label, given the levels' shares.

    With it come the unseen labels, and the spellings that were taken for a level.
    """
    coded = pc.dictionary_encode(columns.labels(column).fill_null(""))
    places = {columns.as_number(level): j for j, level in enumerate(levels)}
    places |= {level: j for j, level in enumerate(levels)}
    rows = np.zeros((len(coded.dictionary), len(levels)))
    unseen, merged = [], {}
    for row, label in zip(rows, coded.dictionary.to_pylist(), strict=True):
        if (place := places.get(label, places.get(columns.as_number(label)))) is not None:
            row[place] = 1
        elif label in cells.MISSING:
            row[:] = np.nan
        elif merge and (level := spellings.usual(label, levels)):
            row[places[level]], merged[label] = 1, level
        else:
            unseen.append(label)
    return rows[coded.indices.to_numpy()], unseen, merged


def _refuse_repeats(names: pd.Index | list[str]) -> None:
    if repeated := [name for name, times in Counter(list(names)).items() if times > 1]:
        raise FlowGPError(f"Column names must differ, but these repeat: {listing(repeated)}.")
