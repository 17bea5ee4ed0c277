"""Read the rows to predict, from a file whose format may differ from the training file's."""

import warnings
from collections.abc import Collection
from pathlib import Path

import pandas as pd
import pyarrow as pa

from flowgp.config.data import Reading
from flowgp.data import numbers
from flowgp.data.columns import labels
from flowgp.data.conventions import Conventions
from flowgp.data.messages import naming_file, option
from flowgp.data.reader.grid import Levels, RawTable
from flowgp.data.reader.names import find
from flowgp.data.reader.table import read_raw, typed
from flowgp.data.screening import names_an_identifier
from flowgp.errors import FlowGPError, warn

_ATTEMPTS = [("sheet",), (), ("encoding",), ("separator", "header_row", "encoding")]
"""Which of the fit's options to add to the flags, likeliest first."""


def read(
    path: Path, flags: Reading, kept: Conventions, levels: Levels, optional: Collection[str] = ()
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns in `levels`, and those that identify the rows. The `flags` overrule `kept`."""
    options = flags.model_copy(update={"missing": flags.missing or kept.reading.missing})
    numeric = {name: known is None for name, known in levels.items()}
    stored = {k: v for k, v in kept.reading if v is not None and getattr(flags, k) is None}
    readings, faults = [], []
    for keys in dict.fromkeys(tuple(k for k in each if k in stored) for each in _ATTEMPTS):
        with warnings.catch_warnings(record=True, action="always") as notes:
            if keys:
                used = " and ".join(option(key, str(stored[key])) for key in keys)
                warn(f"Read the table as for the fit, with {used}.")
            tried = options.model_copy(update={key: stored[key] for key in keys})
            try:
                with naming_file(path):
                    raw, _ = read_raw(path, tried, levels)
                    rows = typed(raw, tried, numeric, optional, kept)
            except FlowGPError as error:
                faults.append((bool(keys), error))
                continue
        readings.append((garbled := _garbled(rows, levels), rows, raw, notes))
        if not garbled:
            break
    if not readings:
        raise min(faults, key=lambda fault: fault[0])[1]
    _, rows, raw, notes = min(readings, key=lambda reading: reading[0])
    for note in notes:
        warnings.warn(note.message, stacklevel=2)
    return rows, _identifiers(raw, find(levels, raw.names).values())


def _garbled(rows: pd.DataFrame, levels: Levels) -> int:
    """How many unknown labels a wrong encoding could explain."""
    unknown = (set(rows[name].dropna()) - set(known) for name, known in levels.items() if known)
    return sum(not label.isascii() for labels in unknown for label in labels)


def _identifiers(raw: RawTable, used: Collection[str]) -> pd.DataFrame:
    """As they are written: the unused columns named like an identifier, or of words that differ."""
    found = {}
    for name, column in zip(raw.names, raw.columns, strict=True):
        differ = not numbers.is_column(column) and len(column.unique()) == len(column)
        if name not in used and (differ or names_an_identifier(name)):
            is_text = not pa.types.is_floating(column.type)
            found[name] = (column if is_text else labels(column.to_pandas())).to_pylist()
    return pd.DataFrame(found, raw.lines)
