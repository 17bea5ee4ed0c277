"""Grouped rows: the unit, such as a patient or a site, that each row belongs to.

The units come from `data.groups` or the estimator's `groups`.
"""

from typing import Any

import numpy as np
import pandas as pd

from flowgp.data import columns, frames, spellings
from flowgp.data.messages import count, listing, quote
from flowgp.errors import FlowGPError, warn


def labels(groups: Any, rows: int) -> pd.Series:
    """`groups` as a series, after checking that it has one label for each of the `rows`."""
    groups = frames.as_pandas(groups)
    if not pd.api.types.is_list_like(groups, allow_sets=False):
        raise FlowGPError(f"groups must hold a label for each row, but it is {quote(str(groups))}.")
    if not isinstance(groups, list | tuple | pd.Series):
        groups = np.asarray(groups)
        if groups.shape[1:] not in [(), (1,)]:
            raise FlowGPError(f"groups must be one column, but has shape {groups.shape}.")
        groups = groups.ravel()
    if len(groups) != rows:
        raise FlowGPError(f"X has {count(rows, 'row')}, but groups has {len(groups):,}.")
    return pd.Series(groups, name="groups").reset_index(drop=True)


def numbered(names: pd.Series) -> np.ndarray:
    """Each row's unit as a number from 0. A row without a name is a unit of its own."""
    codes, known = pd.factorize(columns.categories(names).to_pandas())
    codes[codes < 0] = len(known) + np.arange((codes < 0).sum())
    return codes


def checked(names: pd.Series) -> np.ndarray:
    """As `numbered`, and warn of units' names that are missing or spelt alike."""
    texts, column = columns.categories(names), str(names.name)
    if texts.null_count:
        warn(
            f"Found {count(texts.null_count, 'row')} without a unit's name in {quote(column)}. "
            "Each is a unit of its own."
        )
    spellings.note_alike({column: texts.drop_null().unique().to_pylist()})
    return numbered(names)


def note_shared(train: pd.Series, test: pd.Series) -> None:
    """Warn of the units of a test file that also have training rows."""
    known, tested = (set(columns.categories(s).drop_null().to_pylist()) for s in (train, test))
    if not tested:
        warn(f"The test rows name no units in {quote(str(train.name))}, so some may also train.")
    elif shared := sorted(known & tested):
        warn(
            f"The training rows also have {len(shared):,} of {count(len(tested), 'test unit')} "
            f"({listing(shared)}), so the scores flatter the model as a predictor for new units."
        )
