"""Whether a higher or a lower value of a metric is better, for searches and reports."""

import re
from collections.abc import Collection
from typing import Any, NamedTuple, Self

from flowgp.config.search import OWN_FIGURES, Search
from flowgp.runs import kind

_LOWER = re.compile(
    r"[a-z]{0,2}m(se|ae|ape|sle)|medae|sse|mad|err(or)?s?|[a-z]*loss|cost|crps|brier|ece|pinball"
    r"|interval|winkler|wis|m?ise|m?nl[lp]d?|msll|kl|deviance|distance|regret|width|fdr|f[pn]r"
    r"|false|missed|seconds|steps|divergences|w?[ab]ic|pareto|hat"
)
_HIGHER = re.compile(
    r"e?lpds?|elbo|likelihood|evidence|r2|accuracy|precision|recall|f1|auc|ess|tpr|power"
    r"|corr(elation)?|pearson|spearman"
)
_LEVEL = re.compile(r"(?:theta_)?coverage_?(\d\d)")


def usual_mode(metric: str, outputs: Collection[str] = ()) -> str | float | None:
    """Guess from its name what is best for a metric: `min`, `max`, a target value, or None.

    The name of one of the `outputs`, such as `cost` in `lpds_cost`, is ignored.
    """
    metric, _ = kind.split(metric.removeprefix("validation_"), outputs)
    words = re.findall(r"\b(?:r2|f1)\b|[a-z]+", metric.lower().replace("_", " "))
    if level := _LEVEL.fullmatch(metric):
        return int(level[1]) / 100
    lower, higher = (any(map(known.fullmatch, words)) for known in (_LOWER, _HIGHER))
    if not (lower or higher):
        return None
    return "min" if lower != ("neg" in words or "negative" in words) else "max"


class Ranking(NamedTuple):
    """A metric to rank by, with its direction."""

    metric: str
    best: str | float
    """`max`, `min`, or the value to be closest to."""

    @classmethod
    def of(cls, metric: str, mode: str | None = None, outputs: Collection[str] = ()) -> Self:
        return cls(metric, mode or usual_mode(metric, outputs) or "max")

    @classmethod
    def of_search(cls, search: Search, outputs: Collection[str] = ()) -> list[Self]:
        """A ranking for each of the search's metrics."""
        return [
            cls.of(name if name in OWN_FIGURES else f"validation_{name}", mode, outputs)
            for name, mode in zip(search.metrics, search.modes, strict=True)
        ]

    @property
    def steering(self) -> "Ranking":
        """What a search goes by. The ELBO ranks points as KL does, with less noise."""
        return (
            Ranking("elbo", "max" if self.best == "min" else "min") if self.metric == "kl" else self
        )

    def merit(self, value: Any) -> Any:
        """The value on a scale on which higher is better."""
        if isinstance(self.best, float):
            return -abs(value - self.best)
        return value if self.best == "max" else -value

    def sign(self, value: float) -> int:
        """1 where a rise from this value is a gain, and -1 where it is a loss."""
        rising = value < self.best if isinstance(self.best, float) else self.best == "max"
        return 1 if rising else -1

    def __str__(self) -> str:
        if isinstance(self.best, float):
            return f"closer to {self.best:.0%} is better"
        return f"{'higher' if self.best == 'max' else 'lower'} is better"
