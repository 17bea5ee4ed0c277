"""Read the rows to predict, from a file whose format may differ from the training file's."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import pandas as pd

from flowgp.config.data import Reading
from flowgp.data.messages import option
from flowgp.data.reader.table import read_columns
from flowgp.errors import FlowGPError, warn

Levels = Mapping[str, list[str] | None]
"""By column, the labels that are known, or None for numbers."""


def read(
    path: Path, flags: Reading, kept: Reading, levels: Levels, optional: Collection[str] = ()
) -> pd.DataFrame:
    """Read the columns in `levels`. The fit's options, `kept`, are only a fallback for `flags`."""
    update = {"missing": flags.missing or kept.missing, "reader_version": kept.reader_version}
    options = flags.model_copy(update=update)
    numeric = {name: known is None for name, known in levels.items()}
    readings, faults = [], []
    for layout, earlier in _attempts(options, kept):
        with warnings.catch_warnings(record=True, action="always") as notes:
            if layout:
                used = " and ".join(option(key, str(value)) for key, value in layout.items())
                warn(f"Read the table as for the fit, with {used}.")
            try:
                tried = options.model_copy(update=layout)
                rows = read_columns(path, tried, numeric, optional, earlier)
            except FlowGPError as error:
                faults.append(error)
                continue
        readings.append((garbled := _garbled(rows, levels) if kept.encoding else 0, rows, notes))
        if not garbled:
            break
    if not readings:
        raise faults[0]
    _, rows, notes = min(readings, key=lambda reading: reading[0])
    for note in notes:
        warnings.warn(note.message, stacklevel=2)
    return rows


def _attempts(options: Reading, kept: Reading) -> Iterator[tuple[dict[str, object], Reading]]:
    """Ways to read the file, likeliest first: the options to force, and those to prefer."""
    yield {}, kept
    open_keys = (key for key in ("separator", "header_row") if getattr(options, key) is None)
    if layout := {key: value for key in open_keys if (value := getattr(kept, key)) is not None}:
        yield layout, kept
    for key in ("encoding", "sheet"):
        if getattr(kept, key):
            yield {}, kept.model_copy(update={key: None})


def _garbled(rows: pd.DataFrame, levels: Levels) -> int:
    """How many unknown labels a wrong encoding could explain."""
    unknown = (set(rows[name].dropna()) - set(known) for name, known in levels.items() if known)
    return sum(not label.isascii() for labels in unknown for label in labels)
