"""The schema of the section `search`."""

from typing import Literal

from pydantic import Field

from flowgp.config.section import Section


class Search(Section):
    """The hyperparameter search that a sweep runs if some key has an `interval(...)`."""

    samples: int | None = Field(default=None, ge=1)
    """How many points are tried. A point is one value of each interval and of each list. `null`
    means no search."""
    validation_fraction: float = Field(default=0.25, gt=0, lt=1)
    """The share of its training rows that each trial holds out. Its score on those alone steers the
    search."""
    asha: bool = False
    """Whether weak points are stopped early, by asynchronous successive halving (ASHA)."""
    grace_steps: int = Field(default=100, ge=1)
    """The step at which ASHA first compares the points, and stops the worse two thirds. It does so
    again at 3, 9, ... times that step."""
    metric: str = Field(default="lpds", min_length=1)
    """The validation score to optimise: `lpds`, another score of the outcome such as `auc` or
    `lpds_NAME`, or one from `metrics`. Its column is `validation_METRIC`."""
    mode: Literal["min", "max"] | None = None
    """Whether to minimise or maximise the metric. `null` infers that from the metric's name, if it
    can."""
