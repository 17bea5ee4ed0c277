"""The schema of the section `search`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from flowgp.config.section import Section

OWN_FIGURES = ("kl", "elbo", "fit_seconds")
"""The metrics that a fit has without validation rows."""
Name = Annotated[str, Field(min_length=1)]
Mode = Literal["min", "max"]


class Search(Section):
    """The hyperparameter search that a sweep runs if `search.samples` is set."""

    samples: int | None = Field(default=None, ge=1)
    """How many points are tried, at most. A point is one value of each `interval(...)` and of each
    list. `null` means no search."""
    validation_fraction: float = Field(default=0.25, gt=0, lt=1)
    """The share of its training rows that each trial holds out, if the metric needs them."""
    asha: bool = False
    """Whether weak points are stopped early, by asynchronous successive halving (ASHA)."""
    grace_steps: int = Field(default=100, ge=1)
    """The step at which ASHA first compares the points, and stops the worse two thirds. It does so
    again at 3, 9, ... times that step. With `train.warm_start`, the first check waits until the
    flow's layers have trained for a while: step 150, by default."""
    metric: Name | Annotated[list[Name], Field(min_length=1)] = "lpds"
    """What to optimise. `lpds`, another score of the outcome such as `auc` or `lpds_NAME`, or one
    from `metrics` is measured on validation rows, as the column `validation_METRIC`. `kl`, `elbo`
    and `fit_seconds` need none. A list, such as `[kl,fit_seconds]`, gives the best trade-offs."""
    mode: Mode | list[Mode] | None = None
    """Whether to minimise or maximise the metric, or each of a list. `null` infers that from the
    metric's name, if it can."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.modes) != len(self.metrics):
            raise ValueError("search.mode needs one value for each of search.metric")
        if self.asha and len(self.metrics) > 1:
            raise ValueError("search.asha=true prunes by one metric, and search.metric has several")
        return self

    @property
    def metrics(self) -> list[str]:
        names = [self.metric] if isinstance(self.metric, str) else self.metric
        return [name.removeprefix("validation_") for name in names]

    @property
    def modes(self) -> list[Mode | None]:
        if self.mode is None:
            return [None] * len(self.metrics)
        return [self.mode] if isinstance(self.mode, str) else list(self.mode)

    @property
    def holds_out(self) -> bool:
        """Whether each fit keeps some of its training rows for validation."""
        return bool(self.samples) and not set(self.metrics) <= set(OWN_FIGURES)
