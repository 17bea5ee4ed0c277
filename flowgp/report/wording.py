"""The tables and sentences that the terminal and the page share, as plain text."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from flowgp.data.export import printable
from flowgp.data.messages import count, signature
from flowgp.plots.groups import grouped
from flowgp.report.comparison import ESTIMATES, EXTRA, STATUSES, Comparison
from flowgp.runs.kind import CLASS_SCORES, NUMBER_SCORES, OutcomeKind, outputs_in, split
from flowgp.runs.payload import BOUND, TRUTH_SCORES, FitResult

HEADS = {"lpds": "LPDS", "validation_lpds": "validation LPDS", "elbo": "ELBO", "rmse": "RMSE"}
HEADS |= {"coverage_90": "90% coverage", "fit_seconds": "seconds"}
HEADS |= {"kl": "KL", "log_evidence": "log evidence"}
HEADS |= {"log_loss": "log loss", "auc": "AUC", "brier": "Brier score"}
HEADS |= {"false_discovery_rate": "FDR", "theta_coverage_90": "θ coverage"}
GOOD = {
    "LPDS": "The mean log density that it gave the test rows. Higher is better, on the same rows.",
    "RMSE": "The typical error on the test rows, in the target's units. Lower is better.",
    "90% coverage": "The share of the test rows within their 90% intervals. Near 90% is good.",
    "log loss": "Lower is better. Tossing a coin has 0.693.",
    "accuracy": "It means little unless it is above the commoner class's share.",
    "AUC": "How often a positive row is ranked above another. Chance has 0.5, and perfection 1.",
    "Brier score": "The mean squared error of the probabilities. Lower is better.",
    "recall": "The share of the truly active covariates that it calls relevant. 1 is best.",
    "FDR": "The share of those that it calls relevant that have no effect. 0 is best.",
    "θ coverage": "The share of the true θ above 0 within their 90% intervals. Near 90% is good.",
    "ELBO": "What training raises. Higher is better, but only among fits of the same rows.",
    "log evidence": "The highest that the ELBO could be. It may be some tenths too low.",
    "KL": "How far the approximation is from the exact posterior. 0 is exact, up to 1 is close, "
    "and a few are usual with many covariates.",
    "Pareto k": "Below 0.7, the approximation covers the posterior's tails. With dozens of "
    "covariates it is usually higher, and the fit warns if that matters.",
    "R-hat": "Whether the chains agree. Below 1.05 is good.",
    "ESS": "How many independent draws the chains are worth. Hundreds are good.",
    "divergences": "There should be none.",
}
"""By a figure's heading, what it is and which values are good."""
ANNEAL = "For accurate ones, raise train.evidence_steps."
BOUNDED = "A likelihood that is not Gaussian is fitted by a bound, so it gives no exact ones."
WHOLE = "Intervals of whole numbers hold at least their level, so a coverage above 90% is usual."


@dataclass
class Table:
    """A table of text by column. `labels` identify each row, and `figures` are its results."""

    labels: dict[str, list[str]]
    figures: dict[str, list[str]]
    optional: Sequence[str] = ()
    """The figures that may be dropped in a narrow terminal, the least useful first."""

    def __len__(self) -> int:
        return len(next(iter(self.figures.values())))

    def heads(self) -> list[str]:
        return [*self.labels, *self.figures]

    def rows(self) -> Iterator[tuple[list[str], bool]]:
        """Each row's cells, and whether it is that of the best setting."""
        for cells in zip(*self.labels.values(), *self.figures.values(), strict=True):
            yield list(cells), "best" in cells[len(self.labels) :]


def head(column: str) -> str:
    """The column heading for a metric."""
    name = column.removeprefix(EXTRA)
    return HEADS.get(name) or printable(name)


def number(name: str, value: float | None) -> str:
    """Format the value of the metric `name`, with as many digits as matter for it."""
    if value is None or math.isnan(value):
        return ""
    if name in ("coverage_90", "theta_coverage_90"):
        return f"{value:.0%}"
    if name == "elbo" and abs(value) < 1e6:
        return f"{value:z.1f}"
    if name == "log_evidence" and abs(value) < 1e6:
        return f"{value:z.2f}"
    if ("lpds" in name or name == "kl") and abs(value) < 1e3:
        return f"{value:z.3f}"
    return f"{value:.0f}" if 99.9 <= value < 1e6 else f"{value:#.3g}"


def scores(result: FitResult, kind: OutcomeKind) -> dict[str, str]:
    """A fit's formatted scores by heading. Those of single outputs are left to `findings`."""
    values, outputs = result.values(), outputs_in(result.extra_metrics)
    first = (*(CLASS_SCORES if kind.is_classes else NUMBER_SCORES), "validation_lpds")
    first += (*TRUTH_SCORES, "elbo")
    found = {head(name): number(name, values.get(name)) for name in first}
    for name in reversed(ESTIMATES):
        found[HEADS[name]] = estimate(name, values[name], None, bool(values[BOUND]))
    if (oracle := result.lpds_oracle) is not None:
        score = -oracle if kind.is_classes else oracle
        found[f"{head(first[0])} of the true model"] = number(first[0], score)
    heads = {"log_likelihood": "log likelihood"}
    heads |= {"pareto_k": "Pareto k", "r_hat": "R-hat", "ess": "ESS"}
    found |= {said: number(name, values[name]) for name, said in heads.items()}
    if result.divergences is not None:
        found["divergences"] = f"{result.divergences:.0f}"
    rest = (
        name for name in result.extra_metrics if name not in first and not split(name, outputs)[1]
    )
    found |= {printable(name): number(name, values[name]) for name in rest}
    return {said: text for said, text in found.items() if text}


def caveat(result: FitResult, kind: OutcomeKind) -> str:
    """A warning if the log evidence and the KL are only lower bounds, or else ""."""
    said = f"The log evidence and the KL are only lower bounds. {remedy({kind})}"
    return said if result.evidence_is_lower_bound else ""


def remedy(kinds: set[OutcomeKind]) -> str:
    bounded = [kind.is_bounded for kind in kinds]
    return " ".join([ANNEAL] * (not all(bounded)) + [BOUNDED] * any(bounded))


def effort(result: FitResult) -> str:
    seconds = "" if result.fit_seconds is None else f" in {result.fit_seconds:.1f} s"
    return ("fitted" if result.steps is None else count(result.steps, "step")) + seconds


_SHARES = ("probability", "importance", "own_curve")


def estimates(rows: pd.DataFrame) -> Table:
    """Format a frame of `name`, `median`, `lower`, `upper`, and any probabilities and `true`."""
    figures = {
        column: [f"{value:.2f}" if column in _SHARES else f"{value:.3g}" for value in values]
        for column, values in rows.items()
        if column not in ("name", "group", "group_probability", "drives_noise")
        and values.notna().any()
    }
    if "drives_noise" in rows and rows["drives_noise"].any():
        figures["drives_noise"] = ["yes" * drives for drives in rows["drives_noise"]]
    if (shared := grouped(rows)).any():
        figures["group"] = rows["group"].astype(str).where(shared, "").tolist()
    return Table({"name": [printable(name) for name in rows["name"]]}, figures)


def groups(relevance: pd.DataFrame) -> list[str]:
    """A sentence for each group of several covariates."""
    if not (shared := grouped(relevance)).any():
        return []
    return [
        f"Group {number}: at least one of {', '.join(map(printable, rows.sort_index()['name']))} "
        f"matters, with probability {rows['group_probability'].iloc[0]:.2f}."
        for number, rows in relevance[shared].groupby("group")
    ]


def compared(found: Comparison, rows: pd.DataFrame) -> Table:
    """The comparison table for a part from `found.by_scores`.

    It has a row per setting, or per facet if there are no settings to compare.
    """
    score, alone = found.score, found.settings.columns.empty
    alike = found.rows[found.rows["scores"].isin(rows["scores"])]
    labels = found.facets.loc[rows["facet"]] if alone else found.settings.loc[rows["setting"]]
    figures = {}
    if found.pooled:
        figures["fits"] = _whole(rows["finished"])
    elif not found.is_search:
        labels = labels.assign(trial=_whole(rows["trial"]))[["trial", *labels]]
    if alike[score].notna().any():
        figures[head(score)] = _means(score, rows, rows["se"])
    figures |= _differences(score, rows, alike)
    own, extra_metrics = _own_scores(found, rows)
    main = [*own, *TRUTH_SCORES, *extra_metrics, "rmse", "coverage_90"]
    others = [*main, "elbo", *ESTIMATES, "fit_seconds"]
    dispensable = [*reversed(ESTIMATES), "coverage_90", "elbo", "rmse", "fit_seconds"]
    dispensable += reversed(TRUTH_SCORES)
    if score == "kl":
        others = ["fit_seconds", "log_evidence", *main]
        dispensable = [*reversed(TRUTH_SCORES), "coverage_90", "rmse", "log_evidence"]
    for name in others:
        if name != score and name in alike and alike[name].notna().any():
            said = "test LPDS" if name == "lpds" else head(name)
            said += " (metric)" * (said in (*figures, *STATUSES))
            figures[said] = _means(name, rows)
    optional = [head(name) for name in dispensable if name != score]
    optional += ["test LPDS", head("fit_seconds")] * (score == "kl")
    optional += [
        head(name) for name in reversed(own + extra_metrics) if name not in (score, "lpds")
    ]
    return Table(labels.to_dict("list"), figures | _unfinished(found, rows), optional)


def _own_scores(found: Comparison, rows: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The columns of the outcome's main scores, and those of the extra metrics.

    Each output gets only one: the score that ranks, or else its LPDS.
    """
    own = ["lpds"]
    if rows["scores"].eq("classes").any():
        own = [EXTRA + name for name in CLASS_SCORES]
    ranked, _ = split(found.ranking.metric.removeprefix("validation_"), found.targets)
    shown = ranked if ranked in NUMBER_SCORES else "lpds"
    hidden = {f"{EXTRA}{s}_{end}" for s in NUMBER_SCORES if s != shown for end in found.targets}
    return own, [name for name in found.extra_metrics if name not in hidden and name not in own]


def overall(found: Comparison, most: int) -> Table:
    """The table of each setting over all facets, with at most `most` rows."""
    tallied, ranked = found.overall().set_index("setting", drop=False), found.overall_kl
    rows = (tallied if ranked is None else ranked).head(most)
    figures = {"fits": _whole(rows["finished"])}
    if ranked is not None:
        figures |= {"mean KL": _means("kl", rows)} | _differences("kl", rows, ranked)
        figures["seconds"] = _means("fit_seconds", rows)
    for said, column in {"leads in": "leader", "best in": "best"}.items():
        wins = tallied.loc[rows["setting"], column]
        figures[said] = [f"{n:,} of {len(found.facets):,}" for n in wins]
    if ranked is None and found.score != "elbo":  # ELBO differences grow with the number of rows
        figures["mean vs leader"] = [
            number(found.score, difference) for difference in rows["difference"]
        ]
    labels = found.settings.loc[rows["setting"]].to_dict("list")
    return Table(labels, figures | _unfinished(found, rows), ["leads in", "best in"])


def _differences(score: str, rows: pd.DataFrame, table: pd.DataFrame) -> dict[str, list[str]]:
    """The columns that compare `rows` with their leader. The whole `table` decides which appear."""
    if not table["leader"].any():
        return {}
    differences = [
        "best" if row.best else "leads" if row.leader else _difference(score, row.difference, se)
        for row, se in zip(rows.itertuples(), rows["difference_se"], strict=True)
    ]
    settled = table["best"].equals(table["leader"])
    figures = {"vs best" if settled else "vs leader": differences}
    if (table["pairs"] < table["repeats"]).any():
        figures["pairs"] = [f"{n:.0f}" if n >= 0 else "" for n in rows["pairs"]]
    if not settled:
        figures["clear"] = clear(rows)
    return figures


def clear(rows: pd.DataFrame) -> list[str]:
    """For each rival, whether its difference from the leader is clear: `yes`, `no` or `?`."""
    verdicts = rows["clear"].map({True: "yes", False: "no"}).where(rows["p"].notna(), "?")
    return verdicts.where(rows["rival"], "").tolist()


def timing(paces: pd.DataFrame) -> Table:
    figures = {f"N={n:.0f}": [number("pace", x) for x in column] for n, column in paces.items()}
    return Table({"": list(paces.index)}, figures)


def deleted(files: list[str]) -> str:
    return f"Deleted from the folder, so what needs it is left out: {', '.join(files)}."


def failures(found: Comparison) -> list[tuple[str, str]]:
    """For each kind of error, commonest first: which trials failed, and the first one's message."""
    failed = found.trials[found.trials["status"] == "failed"]
    kinds = failed["error"].astype(str).map(signature)
    groups = sorted((rows for _, rows in failed.groupby(kinds, sort=False)), key=len, reverse=True)
    return [
        (
            trial(found, rows.index[0]) + f" and {len(rows) - 1:,} more" * (len(rows) > 1),
            printable(" ".join(str(rows["error"].iloc[0]).split())),
        )
        for rows in groups
    ]


def trial(found: Comparison, index: int) -> str:
    """The words for that row of `found.trials`."""
    row = found.trials.loc[index]
    folder = f" of {found.output_dirs[row['source']].shown()}" * (len(found.output_dirs) > 1)
    return f"Trial {row['trial']}{folder}"


def _unfinished(found: Comparison, rows: pd.DataFrame) -> dict[str, list[str]]:
    return {s: _whole(rows[s]) for s in STATUSES[1:] if s == "failed" or found.rows[s].any()}


def _whole(values: pd.Series) -> list[str]:
    return [str(value) for value in values]


def _means(name: str, rows: pd.DataFrame, errors: pd.Series | None = None) -> list[str]:
    cells = zip(rows[name], [None] * len(rows) if errors is None else errors, strict=True)
    bounds = rows[BOUND] & (name in ESTIMATES)
    return [estimate(name, *cell, bound) for cell, bound in zip(cells, bounds, strict=True)]


def estimate(name: str, value: float | None, se: float | None, bound: bool = False) -> str:
    if not (text := number(name, value)):
        return ""
    return "≥ " * bound + " ± ".join(filter(None, [text, number(name, se)]))


def _difference(name: str, difference: float, se: float) -> str:
    """Format a difference ± its error, with more decimals if the error would show as 0."""
    if se > 1e-6 and not number(name, se).strip("0.%"):
        decimals = -math.floor(math.log10(se))
        return f"{difference:z.{decimals}f} ± {se:.{decimals}f}"
    return estimate(name, difference, se)
