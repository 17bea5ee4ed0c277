"""A fit's answer in plain words: what matters, how well it predicts, and what to distrust."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import bdtr

from flowgp.data.messages import count, listing, quote
from flowgp.plots.groups import grouped
from flowgp.report import held_out, wording
from flowgp.runs.folder import FitFolder, clearly_nonzero
from flowgp.runs.payload import Info

MAYBE, FEW_ROWS, MOST_NAMED = 0.2, 30, 12
"""The probability from which a covariate may matter, and the test rows that scores need."""
_COLUMNS = ("observed", "mean", "std", "log_density", "cdf", "cdf_below")


class Tested(NamedTuple):
    """One output's predictions of the test rows, beside those of a model that knows nothing."""

    name: str
    """The output's name, or "" if there is one output."""
    rows: pd.DataFrame
    usual: float
    """The mean of the training rows, or for classes the share of the positive one."""
    classes: list[str]

    @classmethod
    def of(cls, folder: FitFolder) -> list[Self]:
        """One for each output, or none if there are no test rows."""
        info, found = folder.info(), []
        if (table := folder.table("predictions.csv")) is None:
            return []
        for k, name in enumerate(info.outputs.values() or [""]):
            own = {f"{key}[{name}]" if name else key: key for key in _COLUMNS}
            rows = table.filter(own).rename(columns=own)
            usual = info.target_means[k] if info.target_means else rows["observed"].mean()
            found.append(cls(name, rows, usual, info.classes))
        return found

    def losses(self) -> tuple[pd.Series, pd.Series]:
        """Each row's squared error, by the fit and by always predicting the usual."""
        observed = self.rows["observed"]
        return (observed - self.rows["mean"]) ** 2, (observed - self.usual) ** 2

    @property
    def is_better(self) -> bool:
        """Whether the fit's gain is beyond chance, by a permutation test, as errors are skewed."""
        own, plain = self.losses()
        gains = np.bincount(np.arange(len(own)) % 500, plain - own)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (2000, len(gains)))
        return bool((signs @ gains >= gains.sum() - 1e-9 * np.abs(gains).sum()).mean() < 0.025)

    def words(self) -> str:
        subject = f"For {quote(self.name)}, on" if self.name else "On"
        said = f"{subject} {count(len(self.rows), 'test row')} that the fit has not seen, "
        verdict = "clearly better" if self.is_better else "not clearly better"
        return said + (self._of_classes if self.classes else self._of_numbers)(verdict)

    def doubts(self) -> list[str]:
        said, of = [], f" of {quote(self.name)}" * bool(self.name)
        if not self.is_better:
            plain = "the base rate" if self.classes else "the mean"
            said.append(f"The test rows do not show that the predictions{of} beat {plain}.")
        if (inside := self._inside()) is not None and bdtr(inside.sum(), len(inside), 0.9) < 0.025:
            said.append(
                f"The intervals{of} are too narrow: they hold {inside.mean():.0%}, not 90%."
            )
        return said

    def _of_numbers(self, verdict: str) -> str:
        own, plain = self.losses()
        rmse = math.sqrt(own.mean())
        error = wording.estimate("rmse", rmse, own.sem() / (2 * rmse or 1))
        said = f"its typical error (RMSE) is {error}. That is {verdict} than always predicting the "
        said += f"mean, which has {wording.number('rmse', math.sqrt(plain.mean()))}."
        if (inside := self._inside()) is not None:
            said += f" Its 90% intervals hold {inside.mean():.0%} of these rows."
        return said

    def _of_classes(self, verdict: str) -> str:
        observed, commoner = self.rows["observed"], int(self.usual > 0.5)
        right = ((self.rows["mean"] > 0.5) == observed).astype(float)
        error = f" ± {right.sem():.0%}" * (len(right) > 1)
        own, plain = (wording.number("brier", loss.mean()) for loss in self.losses())
        guess, share = quote(self.classes[commoner]), (observed == commoner).mean()
        said = f"it names the right class for {right.mean():.0%}{error}. Always naming the "
        said += f"commoner one, {guess}, is right for {share:.0%}."
        if self.rows["log_density"].isna().all():  # a baseline without probabilities
            return said
        said += f" Its probabilities are {verdict} than the base rate of {self.usual:.0%}: "
        return f"{said}their Brier score is {own}, against {plain}."

    def _inside(self) -> np.ndarray | None:
        if "cdf" not in self.rows or self.rows["cdf"].isna().any():
            return None
        return held_out.covered(self.rows["cdf"], self.rows.get("cdf_below"))


def straight_lines(coefficients: pd.DataFrame) -> str:
    """The sentence on a linear mean."""
    rows = clearly_nonzero(coefficients)
    each = [
        f"{quote(row.name)} ({row.median:+.3g} a unit)" for row in rows[:MOST_NAMED].itertuples()
    ]
    each += [f"{len(rows) - MOST_NAMED:,} more"] * (len(rows) > MOST_NAMED)
    if not each:
        return "No covariate has a clear straight-line effect."
    return f"These have a clear straight-line effect: {', '.join(each)}."


def covariates(relevance: pd.DataFrame) -> list[str]:
    """The sentences on which covariates matter."""
    table = relevance.sort_values(["probability"], ascending=False, kind="stable")
    sure = by_importance(table[table["probability"] > 0.5])["name"]
    said = [f"None of the {count(len(table), 'covariate')} can be said to matter by itself."]
    if len(sure):
        verb, order = (
            ("matters", "") if len(sure) == 1 else ("matter", ", the most important first")
        )
        said = [f"{len(sure):,} of {count(len(table), 'covariate')} {verb}{order}: "]
        said[0] += f"{listing(sure, MOST_NAMED)}."
    shared = grouped(table)
    for _, rows in list(table[shared].groupby("group"))[:MOST_NAMED] if shared.any() else ():
        names = listing(rows.sort_index()["name"], MOST_NAMED)
        said.append(
            f"At least one of {names} probably matters, but they are too alike to say which."
        )
    maybe = table[table["probability"].between(MAYBE, 0.5) & ~shared]
    if len(maybe):
        each = zip(maybe["name"][:5], maybe["probability"], strict=False)
        listed = ", ".join(f"{quote(name)} ({chance:.0%})" for name, chance in each)
        more = f", and {len(maybe) - 5:,} more" * (len(maybe) > 5)
        said.append(f"These may matter, with the probability in brackets: {listed}{more}.")
    return said


def by_importance(relevance: pd.DataFrame) -> pd.DataFrame:
    key = "importance" if "importance" in relevance else "median"
    return relevance.sort_values(key, ascending=False, kind="stable")


def doubts(tested: list[Tested], info: Info, method: str) -> list[str]:
    """What to distrust, besides the fit's own warnings."""
    said = [doubt for each in tested for doubt in each.doubts()]
    if not (tested or "predictions.csv" in info.sizes):
        said.append("No rows were held out, so nothing here shows how well it predicts.")
    elif tested and len(tested[0].rows) < FEW_ROWS:
        said.append(f"Scores on {count(len(tested[0].rows), 'test row')} are rough.")
    if method == "max_likelihood":
        said.append(
            "This method has no prior and no doubt, so it calls too many covariates relevant."
        )
    return said


def effect(table: pd.DataFrame) -> str:
    """A sentence on an effect, from a table of `mean` by the covariate's values."""
    mean = table["mean"].set_axis(values := table.index.get_level_values(0))
    name, (low, high) = quote(values.name), _apart(mean.min(), mean.max())
    if values.dtype.kind not in "fM":
        ends = f"lowest for {quote(mean.idxmin())} ({low}), and highest for {quote(mean.idxmax())}"
        return f"By {name}, the prediction is {ends} ({high})."
    first, last, slight = mean.iloc[0], mean.iloc[-1], 0.2 * np.ptp(mean)
    has_peak, has_dip = (
        mean.max() - max(first, last) > slight,
        min(first, last) - mean.min() > slight,
    )
    start, turn, end = _apart(values[0], mean.idxmax() if has_peak else mean.idxmin(), values[-1])
    if has_peak and has_dip:
        shape = f"rises and falls, between {low} and {high}"
    elif has_peak or has_dip:
        shape = f"peaks at {high}, near {turn}" if has_peak else f"dips to {low}, near {turn}"
    else:
        shape = "{} from {} to {}".format(
            "rises" if last > first else "falls", *_apart(first, last)
        )
    return f"As {name} goes from {start} to {end}, the prediction {shape}."


def _apart(*values: Any) -> list[str]:
    """Numbers or times, with the digits that the distance between the first and the last needs."""
    span = abs(values[-1] - values[0])
    if isinstance(span, pd.Timedelta):
        return [each.strftime("%Y-%m-%d" + " %H:%M" * (span.days < 7)) for each in values]
    decimals = 1 - math.floor(math.log10(span or 1))
    if not -9 < decimals < 7:
        return [f"{each:.4g}" for each in values]
    marks = "," * bool(max(map(abs, values)) >= 10_000)  # a year has none
    return [f"{round(each, decimals + 1):z{marks}.{max(0, decimals)}f}" for each in values]
