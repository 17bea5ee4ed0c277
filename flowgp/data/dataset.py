"""The data before the split (`Source`), and the training and test rows of a fit (`Dataset`)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from flowgp.data.conventions import Conventions


@dataclass(frozen=True, eq=False)
class Source:
    """The tables as read, before any split. It can be pickled for a worker without the files."""

    table: pd.DataFrame | None = None
    target: str | list[str] = ""
    groups: str | None = None
    """The column that names each row's unit, such as its patient."""
    conventions: Conventions | None = None
    """How the file was read."""
    test_table: pd.DataFrame | None = None
    checksum: str = ""
    """A hash of the files' bytes."""

    @property
    def outputs(self) -> list[str]:
        return self.target if isinstance(self.target, list) else [self.target]


class Simulator(NamedTuple):
    """The parameters that simulated a non-Gaussian outcome.

    The latent function has the variance `amplitude`, and the linear predictor is center +
    scale·function.
    """

    likelihood: str
    center: float
    scale: float
    values: dict[str, float]
    """`amplitude` and the likelihood's own parameters, as `posterior.csv` names them."""


@dataclass(frozen=True)
class Dataset:
    """Training and test rows in the user's units. There may be no test rows.

    The rows of a file are indexed by their line or row numbers in it.
    """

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
    simulator: Simulator | None = None
    """How an outcome that is not Gaussian was drawn."""
    active: pd.Series | None = None
    """Whether each covariate has an effect, where that is known."""
    stated: Mapping[str, Any] = field(default_factory=dict)
    """The truth as a user's function has given it."""

    def truth(self) -> dict[str, Any] | None:
        """What a metric with an argument `truth` gets."""
        known = {"active": self.active, "theta": self.true_theta}
        arrays = {key: values.to_numpy() for key, values in known.items() if values is not None}
        return arrays | dict(self.stated) or None
