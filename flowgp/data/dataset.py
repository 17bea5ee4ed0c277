"""What was read, and the rows that one fit trains and is scored on."""

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd


@dataclass(frozen=True, eq=False)
class Source:
    """What was read. It can be pickled and sent to a process that lacks the files."""

    digest: str
    table: pd.DataFrame | None = None
    target: str | list[str] = ""
    test_table: pd.DataFrame | None = None
    groups: str | None = None
    """The column that names a row's unit."""
    places: pd.Index | None = None
    """Where each row of the table lies in its file."""
    test_places: pd.Index | None = None

    @property
    def outputs(self) -> list[str]:
        return self.target if isinstance(self.target, list) else [self.target]


class Truth(NamedTuple):
    """The function has the variance `amplitude`, and the link center + scale·function."""

    likelihood: str
    center: float
    scale: float
    values: dict[str, float]
    """`amplitude` and the likelihood's own parameters, as `posterior.csv` names them."""


@dataclass(frozen=True)
class Dataset:
    """Training and test rows in the user's units. The test rows may be none."""

    x_train: pd.DataFrame
    y_train: pd.Series | pd.DataFrame
    x_test: pd.DataFrame
    y_test: pd.Series | pd.DataFrame
    true_theta: pd.Series | None = None
    """The θ that made the data, by covariate, where it is known."""
    lpds_oracle: float | None = None
    """The test LPDS of the parameters that made the data, where they are known."""
    from_arrays: bool = False
    """Whether a user's function gave the rows as arrays, which its metrics then expect too."""
    groups_train: pd.Series | None = None
    """The name of each training row's unit. A row without one is a unit of its own."""
    places_train: pd.Index | None = None
    """Where each training row lies in its file."""
    truth: Truth | None = None
    """How an outcome that is not Gaussian was drawn."""
