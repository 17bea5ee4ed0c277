"""Validate the tables of a `Source`, and split them into a fit's training and test rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from flowgp.config.data import Diabetes, File
from flowgp.config.fit import Model
from flowgp.data import cells, classes, columns, durations, frames, splits, targets, units
from flowgp.data.conventions import Conventions
from flowgp.data.dataset import Dataset, Source
from flowgp.data.messages import naming_file, nearest, quote
from flowgp.data.reader.names import find
from flowgp.data.reader.table import read_columns
from flowgp.data.screening import classify, with_target
from flowgp.data.targets import Columns, Known
from flowgp.errors import FlowGPError


class Rows(NamedTuple):
    """The rows that have a target. They keep their index in the whole table."""

    table: pd.DataFrame
    y: Columns

    def at(self, index: np.ndarray) -> "Rows":
        return Rows(self.table.iloc[index], self.y.iloc[index])


def divide(settings: File | Diabetes, source: Source, model: Model) -> Dataset:
    """Validate the source's tables, and split them into training and test rows."""
    whole, test = checked(settings, source, model)
    train, names = whole, None if source.groups is None else whole.table[source.groups]
    numbered = None if names is None else units.checked(names)
    if test is None:
        strata = targets.checked(whole.y, model).values if model.likelihood == "bernoulli" else None
        train, test = map(whole.at, splits.for_testing(len(whole.y), settings, numbered, strata))
    elif names is not None:
        units.note_shared(names, test.table[source.groups])
    splits.require_rows(len(train.y), len(whole.y))
    if model.likelihood == "bernoulli" and train.y.nunique() < 2:
        raise FlowGPError(
            f"The split leaves only rows of the class {quote(columns.label(train.y.iloc[0]))} to "
            "train on: the other is too rare. data.test_fraction=0 without folds fits on all rows."
        )
    x_train, x_test = (
        part.table.drop(columns=[*source.outputs, source.groups], errors="ignore")
        for part in (train, test)
    )
    if isinstance(settings, File) and names is None and len(x_test):
        used = _covariates(x_train.drop(columns=list(_known(x_train, settings).values())), settings)
        splits.note_repeats(x_train[used], x_test[used])
    groups = None if names is None else train.table[source.groups]
    file_index = None if source.file_index is None else source.file_index[train.table.index]
    return Dataset(
        x_train, train.y, x_test, test.y, groups_train=groups, file_index_train=file_index
    )


def checked(settings: File | Diabetes, source: Source, model: Model) -> tuple[Rows, Rows | None]:
    """The validated rows of the table and of any test file. An error names the first bad row."""
    assert source.table is not None
    are_classes = model.likelihood == "bernoulli"
    with naming_file(getattr(settings, "path", None)):
        table, y, file_index = _located(source.table, source.file_index, source, "row")
        splits.require_rows(len(table), len(table))
        if are_classes:
            y = classes.tidied(y, model)
        else:
            _require_numbers(table, y, source, settings, model)
        names = targets.checked(y, model).names
        _require_known(table, file_index, settings, model)
    whole = Rows(table, (classes.as_two(y, names) if are_classes else y).set_axis(table.index))
    if source.test_table is None:
        return whole, None
    with naming_file(getattr(settings, "test_path", None)):
        table, held, file_index = _located(
            source.test_table, source.test_file_index, source, "test row"
        )
        if are_classes:
            held = classes.as_two(classes.matched(held, y, model), names)
        targets.as_held_out(held, names, model)
        _require_known(table, file_index, settings, model)
    return whole, Rows(table, held.set_axis(table.index))


def read_test_table(path: str, settings: File, source: Source) -> pd.DataFrame:
    """Read a test file's target and usable columns as the training file's were read.

    The index holds each row's line or row number in the file.
    """
    table = source.table
    assert table is not None
    optional = [source.groups] if source.groups else []
    needed = [*source.outputs, *_known(table, settings).values()]
    wanted = {*_covariates(table.drop(columns=optional), settings), *needed, *optional}
    numeric = {name: table[name].dtype.kind == "f" for name in table if name in wanted}
    two_valued = [name for name in source.outputs if numeric[name] and table[name].nunique() == 2]
    test = read_columns(path, settings, numeric | dict.fromkeys(two_valued), optional)
    for name in (name for name in test if table[name].dtype.kind == "m"):
        test[name] = durations.as_timedelta(durations.seconds(test[name]))
    for name in (name for name in source.outputs if test[name].dtype == "category"):
        test[name] = test[name].mask(test[name].isin(cells.MISSING - set(table[name].dropna())))
    return test.reindex(columns=table.columns)


def _located(
    table: pd.DataFrame, file_index: pd.Index | None, source: Source, noun: str
) -> tuple[pd.DataFrame, Columns, pd.Index]:
    """The rows that have a target, that target indexed by line number, and the line numbers."""
    table = with_target(table, source.target, noun)
    file_index = table.index if file_index is None else file_index[table.index]
    return table, frames.as_target(table[source.target]).set_axis(file_index), file_index


def _require_numbers(
    table: pd.DataFrame, y: Columns, source: Source, settings: File | Diabetes, model: Model
) -> None:
    """Refuse a target of text. It is usually the wrong column, so numeric ones are suggested."""
    for name in (name for name in source.outputs if table[name].dtype == "category"):
        if isinstance(settings, File) and name in find(settings.categorical, table).values():
            raise FlowGPError(
                f"The target {quote(name)} cannot be categorical, except for "
                "model.likelihood=bernoulli."
            )
        try:
            targets.as_numbers(pd.DataFrame(y)[name], model)
        except FlowGPError as error:
            numeric = list(table.select_dtypes("number"))
            offer = f" {nearest(name, numeric, 'columns of numbers')}" if numeric else ""
            raise FlowGPError(f"{error}{offer}") from None


def _require_known(
    table: pd.DataFrame, file_index: pd.Index, settings: File | Diabetes, model: Model
) -> None:
    for role, name in _known(table, settings).items():
        Known(role, table[name]).checked(file_index, model, several=False)


def _known(table: pd.DataFrame, settings: File | Diabetes) -> dict[str, str]:
    """`{role: name}` for the column of exposures or of known noise, or `{}` without one."""
    named = settings.known if isinstance(settings, File) else None
    return {named[0]: find([named[1]], table)[named[1]]} if named else {}


def _covariates(x: pd.DataFrame, settings: File) -> list[str]:
    """The columns that a fit can use, whether or not it merges spellings."""
    kinds, dates = classify(x), find(settings.dates, x).values()
    rest = x[[name for name, kind in kinds.items() if not kind.usable]]
    if settings.reader_version > 1:
        kinds |= classify(Conventions().respelt(rest))
    return [n for n in x if kinds[n].usable or n in dates or x[n].dtype.kind == "m"]
