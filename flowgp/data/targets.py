"""Validate and encode a target for its likelihood.

A row is named by its label in the target's index, such as `row 7`, or `line 9` for a file.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from flowgp.config.fit import COUNTS, Model
from flowgp.data import columns, durations, spellings
from flowgp.data.messages import count, listing, location, quote
from flowgp.data.scaling import moments
from flowgp.data.screening import varies
from flowgp.errors import FlowGPError

Columns: TypeAlias = pd.Series | pd.DataFrame
LARGEST_COUNT = 2.0**40
LARGEST_POISSON = 10**8
"""The Poisson noise of a larger count is too small a share of it for a float64 factorisation."""
MOST_CLASSES = 20
"""A target of text with more distinct labels than this is not treated as classes."""
DEPENDENT = 1e-10
"""Outputs are linearly dependent if their correlation matrix has an eigenvalue below this."""


class Target(NamedTuple):
    """A validated target as arrays."""

    values: np.ndarray
    """float64, as (rows,) or (rows, outputs). Classes are 0 and 1."""
    names: tuple[Any, ...] = ()
    """The labels of the two classes, or the names of several outputs. Otherwise empty."""
    known: np.ndarray | None = None
    """Each row's exposure, or the standard deviation of its known noise."""

    def rows(self, index: np.ndarray | slice) -> "Target":
        known = None if self.known is None else self.known[index]
        return Target(self.values[index], self.names, known)

    def summary(self) -> np.ndarray:
        """One number for each row, such that rows differ in it if they differ in any output."""
        if self.values.ndim == 1:
            return self.values
        weights = np.exp(np.arange(self.values.shape[1]) / self.values.shape[1])
        return (self.values / moments(self.values)[1] * weights).sum(1)


class Known(NamedTuple):
    """A column that the likelihood takes as given. Its `role` is `exposure` or `noise_sd`."""

    role: str
    values: pd.Series

    def checked(self, rows: pd.Index, model: Model, several: bool) -> np.ndarray:
        """The values as floats, after checking their number, their sign and the model."""
        if refusal := model.unsupported_target(several, self.role):
            raise FlowGPError(f"{refusal}.")
        if len(self.values) != len(rows):
            raise FlowGPError(
                f"X has {count(len(rows), 'row')}, but {self.role} has {len(self.values):,}."
            )
        values = self.values.set_axis(rows)
        if durations.is_typed(values):
            values = pd.Series(durations.seconds(values), rows, name=values.name)
        numbers = columns.numbers(values.to_frame(values.name or self.role))[:, 0]
        good, need = (
            (numbers > 0, "above 0") if self.role == "exposure" else (numbers >= 0, "0 or more")
        )
        _refuse(values, ~good, f"Each row's {self.role} must be {need}", noun=self.role)
        return numbers


def as_columns(y: Any) -> Columns:
    """A series, or a frame if there are several outputs."""
    if not isinstance(y, pd.Series | pd.DataFrame):
        y = pd.Series(y) if np.ndim(y) == 1 else pd.DataFrame(y).add_prefix("y")
    return y.iloc[:, 0] if isinstance(y, pd.DataFrame) and y.shape[1] == 1 else y


def checked(y: Columns, model: Model) -> Target:
    """The training rows' target, or an error that says why it cannot be fitted."""
    if isinstance(y, pd.DataFrame):
        return _several(y, model)
    if model.likelihood == "bernoulli":
        classes = _classes(y, model.positive_class)
        return Target(as_classes(y, classes, model), classes)
    values = as_numbers(y, model)
    if infinite := np.isinf(values).sum():
        raise FlowGPError(f"{_named(y)} has {count(infinite, 'infinite value')}.")
    if absent := np.isnan(values).sum():
        raise FlowGPError(f"{_named(y)} is missing (NaN) in {count(absent, 'row')}.")
    if len(values) < 2:
        raise FlowGPError(f"A fit needs at least 2 rows, but got {count(len(values), 'sample')}.")
    if not varies(values):
        raise FlowGPError(f"{_named(y)} is constant: it is {values[0]:g} in every training row.")
    if model.likelihood == "poisson":
        need = f"model.likelihood=poisson needs counts up to {LARGEST_POISSON:,}"
        _refuse(y, values > LARGEST_POISSON, need, "Set model.likelihood=negative_binomial.")
    return Target(values)


def as_held_out(y: Columns, names: tuple[Any, ...], model: Model) -> np.ndarray:
    """Encode held-out rows like `Target.values`, given the training target's `names`.

    Outputs are matched by name if `y` has all the names, and else by position.
    """
    if model.likelihood == "bernoulli" and y.ndim == 1:
        return as_classes(y, names, model)
    if not names and y.ndim == 1:
        return as_numbers(y, model)
    y = pd.DataFrame(y)
    outputs = () if model.likelihood == "bernoulli" else names
    if set(outputs) <= set(map(str, y.columns)) and outputs:
        y = y.rename(columns=str)[list(outputs)]
    if y.shape[1] != len(outputs):
        own = f"the outputs {listing(outputs, 20)}" if outputs else "one output"
        raise FlowGPError(f"The model has {own}, and y has {y.shape[1]}.")
    return np.column_stack([as_numbers(column, model) for _, column in y.items()])


def as_numbers(y: pd.Series, model: Model) -> np.ndarray:
    """A numeric or count target as float64, for training and held-out rows alike."""
    if y.dtype.kind not in "iufbcmM":
        numbers = pd.to_numeric(y.astype(object), errors="coerce")
        if (words := (numbers.isna() & y.notna()).to_numpy()).any():
            labels, row = pd.unique(y.dropna().astype(str)), int(words.argmax())
            raise FlowGPError(
                f"{_named(y)} is not numeric: it holds {listing(labels, 3)}, and the first text is "
                f"on {location(y.index, row)}."
                + " For classes, set model.likelihood=bernoulli."
                * (len(labels) <= MOST_CLASSES)
            )
        y = numbers
    if y.dtype.kind in "cmM":
        raise FlowGPError(f"{_named(y)} is not numeric: it has dtype {y.dtype}.")
    values = y.to_numpy(np.float64, na_value=np.nan)
    if model.likelihood in COUNTS:
        bad = ~((values >= 0) & (values <= LARGEST_COUNT) & (values == np.floor(values)))
        advice = "For a rate, give its count as the target and its time or size as data.exposure."
        _refuse(y, bad, f"model.likelihood={model.likelihood} needs whole numbers from 0", advice)
    return values


def as_classes(y: pd.Series, classes: tuple[Any, ...], model: Model) -> np.ndarray:
    """1 for the second class, and 0 for the first, which may stand for all the rest."""
    return (among(y, classes, has_rest(classes, model)) == 1).astype(np.float64)


def has_rest(classes: tuple[Any, ...], model: Model) -> bool:
    """Whether the first class stands for every label but the second."""
    return model.positive_class is not None and bool(classes[0] == _rest(classes[1]))


def among(y: pd.Series, classes: tuple[Any, ...], rest: bool = False) -> np.ndarray:
    """The index in `classes` of each row's label. Any other is an error, or with `rest` is 0."""
    found = numbered(y, classes)
    if not rest:
        _refuse(y, found < 0, f"The model knows the classes {listing(map(columns.label, classes))}")
    return found.clip(min=0)


def numbered(y: pd.Series, classes: tuple[Any, ...]) -> np.ndarray:
    """The index in `classes` of each row's label, or −1. Labels also match as numbers."""
    _refuse(y, y.isna().to_numpy(), "Each row needs a class")
    codes, labels = pd.factorize(y)
    return np.array([_find(label, classes) for label in labels], np.int64)[codes]


def in_order(y: pd.Series) -> list[Any]:
    """The labels, sorted, as values that JSON can hold."""
    return sorted(_labels(y)[1], key=lambda label: (isinstance(label, str), label))


def _several(y: pd.DataFrame, model: Model) -> Target:
    if refusal := model.unsupported_target(several=True, known=None):
        raise FlowGPError(f"{refusal}.")
    names = tuple(map(str, y.columns))
    if len(set(names)) < len(names):
        raise FlowGPError(f"The outputs' names must differ, but they are {listing(names)}.")
    values = np.column_stack([checked(y.iloc[:, k], model).values for k in range(len(names))])
    if len(values) <= len(names):
        raise FlowGPError(f"{len(names)} outputs need more rows than that, not {len(values)}.")
    center, scale = moments(values)
    spread, axes = np.linalg.eigh(np.corrcoef(((values - center) / scale).T))
    if spread[0] < DEPENDENT:
        tied = (name for name, weight in zip(names, axes[:, 0], strict=True) if abs(weight) > 1e-4)
        raise FlowGPError(
            f"Of the outputs {listing(tied)}, one is a linear combination of the rest. Drop it."
        )
    return Target(values, names)


def _classes(y: pd.Series, positive: str | None) -> tuple[Any, ...]:
    """The two classes, with the positive one second. Unless named, that is the one sorted last."""
    _refuse(y, y.isna().to_numpy(), "Each row needs a class")
    codes, labels = _labels(y)
    named = listing(map(columns.label, labels), 10)
    if len(labels) < 2:
        raise FlowGPError(
            f"{_named(y)} has one class in {count(len(y), 'sample')}: {named}. A fit needs two."
        )
    spellings.note_alike({str(y.name or "y"): [n for n in labels if isinstance(n, str)]})
    if positive is not None:
        if (k := _find(positive, tuple(labels))) < 0:
            raise FlowGPError(f"model.positive_class={positive} is not among the classes {named}.")
        return labels[1 - k] if len(labels) == 2 else _rest(labels[k]), labels[k]
    commonest = np.isin(codes, np.argsort(-np.bincount(codes), kind="stable")[:2])
    two = in_order(y[commonest])
    need = f"model.likelihood=bernoulli needs two classes, here {listing(map(columns.label, two))}"
    _refuse(y, ~commonest, need, "model.positive_class=LABEL fits one class against the rest.")
    return tuple(two)


def _labels(y: pd.Series) -> tuple[np.ndarray, list[Any]]:
    codes, found = pd.factorize(y)
    labels = (label.item() if isinstance(label, np.number | np.bool_) else label for label in found)
    return codes, [label if isinstance(label, int | float) else str(label) for label in labels]


def _find(label: Any, classes: tuple[Any, ...]) -> int:
    """The index of `label` in `classes`, or −1. Tries an exact match, tidied text, a number."""
    for read in (str, columns.label, lambda value: columns.as_number(columns.label(value))):
        if read(label) in (known := [*map(read, classes)]):
            return known.index(read(label))
    return -1


def _rest(label: Any) -> str:
    return f"not {columns.label(label)}"


def _named(y: pd.Series, noun: str = "target") -> str:
    return f"The {noun}" if y.name is None else f"The {noun} {quote(str(y.name))}"


def _refuse(
    y: pd.Series, bad: np.ndarray, need: str, advice: str = "", noun: str = "target"
) -> None:
    """Raise an error that states `need` and names the first row of the mask `bad`, if any."""
    if bad.any():
        row = int(bad.argmax())
        value = "missing" if pd.isna(y.iloc[row]) else quote(columns.label(y.iloc[row]))
        more = f" (the first of {bad.sum():,} such rows)" * int(bad.sum() > 1)
        named = _named(y, noun).replace("The", "the", 1)
        said = f"{need}, but {named} is {value} on {location(y.index, row)}{more}. {advice}"
        raise FlowGPError(said.strip())
