"""Validate the tables of a `Source`, and split them into a fit's training and test rows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from flowgp.config.data import Diabetes, File
from flowgp.config.fit import Model
from flowgp.config.section import Section
from flowgp.data import (
    cells,
    classes,
    columns,
    durations,
    frames,
    replicates,
    splits,
    targets,
    units,
)
from flowgp.data.conventions import Conventions
from flowgp.data.dataset import Dataset, Source
from flowgp.data.messages import naming_file, nearest, quote
from flowgp.data.reader.names import find
from flowgp.data.reader.table import read_raw, typed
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
    others = [*source.outputs, *filter(None, [source.groups])]
    used = telling(whole.table.drop(columns=others), names, settings)
    if test is None:
        strata = targets.checked(whole.y, model).values if model.likelihood == "bernoulli" else None
        origins = replicates.sources(used, whole.y)
        train, test = map(whole.at, splits.for_testing(origins, settings, numbered, strata))
    elif names is not None:
        units.note_shared(names, test.table[source.groups])
    splits.require_rows(len(train.y), len(whole.y))
    if model.likelihood == "bernoulli" and train.y.nunique() < 2:
        raise FlowGPError(
            f"The split leaves only rows of the class {quote(columns.label(train.y.iloc[0]))} to "
            "train on: the other is too rare. data.test_fraction=0 without folds fits on all rows."
        )
    x_train, x_test = (part.table.drop(columns=others) for part in (train, test))
    if isinstance(settings, File) and names is None and len(x_test):
        compared = used.columns.difference([*_known(x_train, settings).values()])
        splits.note_repeats(x_train[compared], x_test[compared])
    groups = None if names is None else train.table[source.groups]
    return Dataset(x_train, train.y, x_test, test.y, groups_train=groups)


def telling(x: pd.DataFrame, groups: pd.Series | None, settings: Section) -> pd.DataFrame:
    """The columns that tell rows apart for a fit, which a row's number does not."""
    return pd.concat([x[_covariates(x, settings)], groups], axis=1)


def checked(settings: File | Diabetes, source: Source, model: Model) -> tuple[Rows, Rows | None]:
    """The validated rows of the table and of any test file. An error names the first bad row."""
    assert source.table is not None
    are_classes = model.likelihood == "bernoulli"
    with naming_file(getattr(settings, "path", None)):
        table = with_target(source.table, source.target)
        y = frames.as_target(table[source.target])
        splits.require_rows(len(table), len(table))
        if are_classes:
            y = classes.tidied(y, model)
        else:
            _require_numbers(table, y, source, settings, model)
        names = targets.checked(y, model).names
        _require_known(table, settings, model)
    whole = Rows(table, classes.as_two(y, names) if are_classes else y)
    if source.test_table is None:
        return whole, None
    with naming_file(getattr(settings, "test_path", None)):
        table = with_target(source.test_table, source.target, "test row")
        held = frames.as_target(table[source.target])
        if are_classes:
            held = classes.as_two(classes.matched(held, y, model), names)
        targets.as_held_out(held, names, model)
        _require_known(table, settings, model)
    return whole, Rows(table, held)


def with_test_table(settings: File, source: Source) -> Source:
    """Read the test file's target and usable columns as the training file's were read."""
    table, path = source.table, str(settings.test_path)
    assert table is not None and source.conventions is not None
    optional = [source.groups] if source.groups else []
    needed = [*source.outputs, *_known(table, settings).values()]
    wanted = {*_covariates(table.drop(columns=optional), settings), *needed, *optional}
    numeric = {name: table[name].dtype.kind == "f" for name in table if name in wanted}
    two_valued = [name for name in source.outputs if numeric[name] and table[name].nunique() == 2]
    with naming_file(path):
        raw, checksum = read_raw(path, settings, dict.fromkeys(numeric))
        kinds = numeric | dict.fromkeys(two_valued)
        test = typed(raw, settings, kinds, optional, source.conventions)
        for name in (name for name in test if table[name].dtype.kind == "m"):
            test[name] = durations.as_timedelta(durations.seconds(test[name]))
    for name in (name for name in source.outputs if test[name].dtype == "category"):
        test[name] = test[name].mask(test[name].isin(cells.MISSING - set(table[name].dropna())))
    test = test.reindex(columns=table.columns)
    return replace(source, test_table=test, checksum=source.checksum + checksum)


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


def _require_known(table: pd.DataFrame, settings: File | Diabetes, model: Model) -> None:
    for role, name in _known(table, settings).items():
        Known(role, table[name]).checked(table.index, model, several=False)


def _known(table: pd.DataFrame, settings: File | Diabetes) -> dict[str, str]:
    """`{role: name}` for the column of exposures or of known noise, or `{}` without one."""
    named = settings.known if isinstance(settings, File) else None
    return {named[0]: find([named[1]], table)[named[1]]} if named else {}


def _covariates(x: pd.DataFrame, settings: Section) -> list[str]:
    """The columns that a fit can use, whether or not it merges spellings."""
    dates = find(settings.dates if isinstance(settings, File) else (), x).values()
    kinds = classify(x)
    kinds |= classify(Conventions().respelt(x[[name for name in x if not kinds[name].usable]]))
    return [n for n in x if kinds[n].usable or n in dates or x[n].dtype.kind == "m"]
