"""The kind of a run's outcome (numbers, counts, classes), read from its config and its scores.

Reports and sweeps use this instead of `flowgp.outcomes`, which imports torch.
"""

import re
from collections.abc import Collection
from typing import NamedTuple, Self

from flowgp.config.fit import COUNTS
from flowgp.config.keys import Tree
from flowgp.runs import chosen

CLASS_SCORES = ("log_loss", "accuracy", "auc", "brier")
NUMBER_SCORES = ("lpds", "rmse", "coverage_90")
"""With several outputs, each output also has these scores, as in `lpds_NAME`."""
_WITHOUT_DENSITY = re.compile(r"(validation_)?(r?mse|mae|medae|r2|crps|fit_seconds|steps)")


class OutcomeKind(NamedTuple):
    """The settings that decide which scores a run has, and which runs they can be compared with."""

    likelihood: str
    positive_class: str | None
    drawn: str | None
    """The likelihood that simulated data are drawn from, or None for other data."""
    outputs: str
    """The number of outputs, or the list of target columns, as text."""

    @classmethod
    def of(cls, config: Tree, choice: str | None = None) -> Self:
        """`choice` is the `chosen` of the fit's result."""
        data, likelihood = config["data"], chosen.likelihood(config, choice)
        drawn, outputs = None, target if isinstance(target := data.get("target"), list) else 1
        if data["name"] == "simulated":
            drawn, outputs = data["outcome"] or likelihood, data["outputs"]
        return cls(likelihood, config["model"]["positive_class"], drawn, str(outputs))

    @property
    def is_classes(self) -> bool:
        return self.likelihood == "bernoulli"

    @property
    def is_counts(self) -> bool:
        return self.likelihood in COUNTS

    @property
    def is_bounded(self) -> bool:
        """Whether the fit has only a lower bound on its likelihood."""
        return self.likelihood != "gaussian"

    @property
    def scores(self) -> str:
        """A key that is equal for kinds whose scores have the same names."""
        return "classes" if self.is_classes else self.outputs

    def scale(self, metric: str) -> str:
        """A key that is equal for kinds that `metric` can compare on the same rows.

        A count has a probability and a number a density, so only a metric that is known to use
        neither compares the two. Classes are a different target, with a different split.
        """
        if self.is_classes:
            return "classes"
        return "counts" if self.is_counts and not _WITHOUT_DENSITY.fullmatch(metric) else "numbers"


def outputs_in(metrics: Collection[str]) -> list[str]:
    """The suffixes `NAME` of the outputs that have scores such as `lpds_NAME` in `metrics`."""
    ends = (name.removeprefix("lpds_") for name in metrics if name.startswith("lpds_"))
    return [end for end in ends if all(f"{score}_{end}" in metrics for score in NUMBER_SCORES)]


def split(metric: str, outputs: Collection[str] | None = None) -> tuple[str, str | None]:
    """Split `lpds_NAME` into `lpds` and `NAME`. Any other metric comes back whole, with None.

    If `outputs` are given, `NAME` must be one of them.
    """
    for score in NUMBER_SCORES:
        end = metric.removeprefix(f"{score}_")
        if end != metric and (outputs is None or end in outputs):
            return score, end
    return metric, None
