"""Which way a metric is better, for a search and for a report."""

import re
from typing import Any, NamedTuple, Self

_LOWER = re.compile(
    r"r?m[a-z]{0,2}[sa][a-z]?e|sse|err(or)?s?|loss|cost|crps|brier|nl[lp]d?|kl|deviance|distance"
    r"|regret|penalty|bias|width|size|fdr|f[pn]r?|false|missed|seconds|time|steps|divergences"
    r"|[wb]?[ab]ic|pareto|hat|pinball"
)
_LEVEL = re.compile(r"(validation_)?coverage_?(\d\d)")


class Ranking(NamedTuple):
    metric: str
    best: str | float
    """`max`, `min`, or the value to be closest to."""

    @classmethod
    def of(cls, metric: str, mode: str | None = None) -> Self:
        """Without a `mode`, errors and costs are best low, and a coverage at its level."""
        if mode:
            return cls(metric, mode)
        if level := _LEVEL.fullmatch(metric):
            return cls(metric, int(level[2]) / 100)
        words = re.findall(r"[a-z]+", metric.lower())
        return cls(metric, "min" if any(map(_LOWER.fullmatch, words)) else "max")

    @classmethod
    def of_search(cls, settings: dict[str, Any]) -> Self:
        metric = settings.get("metric", "lpds").removeprefix("validation_")
        return cls.of(f"validation_{metric}", settings.get("mode"))

    def merit(self, value: Any) -> Any:
        """The value on a scale on which higher is better."""
        if isinstance(self.best, float):
            return -abs(value - self.best)
        return value if self.best == "max" else -value

    def __str__(self) -> str:
        if isinstance(self.best, float):
            return f"closer to {self.best:.0%} is better"
        return f"{'higher' if self.best == 'max' else 'lower'} is better"
