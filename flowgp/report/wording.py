"""The tables and sentences that the terminal and the page share, as plain text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from flowgp.data.export import printable
from flowgp.data.messages import count
from flowgp.report.comparison import FURTHER, STATUSES, Comparison
from flowgp.runs.outcome import Result

HEADS = {"lpds": "LPDS", "validation_lpds": "validation LPDS", "elbo": "ELBO", "rmse": "RMSE"}
HEADS |= {"coverage_90": "90% coverage", "fit_seconds": "seconds"}


@dataclass
class Table:
    """Cells by column: `labels` say what a row is, and `figures` how it did."""

    labels: dict[str, list[str]]
    figures: dict[str, list[str]]
    optional: Sequence[str] = ()
    """The figures that a narrow terminal does without, the least useful first."""

    def __len__(self) -> int:
        return len(next(iter(self.figures.values())))


def head(column: str) -> str:
    """A metric as a table calls it."""
    return HEADS.get(column) or printable(column.removeprefix(FURTHER))


def number(name: str, value: float | None) -> str:
    """A figure of `result.json` to the digits that matter."""
    if value is None or math.isnan(value):
        return ""
    if name == "coverage_90":
        return f"{value:.0%}"
    if name == "elbo" and abs(value) < 1e6:
        return f"{value:z.1f}"
    if "lpds" in name and abs(value) < 1e3:
        return f"{value:z.3f}"
    return f"{value:.0f}" if 99.9 <= value < 1e6 else f"{value:#.3g}"


def scores(result: Result) -> dict[str, str]:
    """What applies of a fit's figures, by name."""
    heads = {
        name: HEADS[name] for name in ("lpds", "rmse", "coverage_90", "validation_lpds", "elbo")
    }
    heads |= {"lpds_oracle": "LPDS of the true model", "log_likelihood": "log likelihood"}
    heads |= {"pareto_k": "Pareto k", "r_hat": "R-hat", "ess": "ESS"}
    found = {head: number(name, getattr(result, name)) for name, head in heads.items()}
    if result.divergences is not None:
        found["divergences"] = f"{result.divergences:.0f}"
    found |= {printable(name): number(name, value) for name, value in result.further.items()}
    return {head: text for head, text in found.items() if text}


def effort(result: Result) -> str:
    seconds = "" if result.fit_seconds is None else f" in {result.fit_seconds:.1f} s"
    return count(result.steps or 0, "step") + seconds


def estimates(rows: pd.DataFrame) -> Table:
    """A table of `name`, `median`, `lower` and `upper`, and perhaps `probability` and `true`."""
    figures = {
        column: [f"{value:.2f}" if column == "probability" else f"{value:.3g}" for value in values]
        for column, values in rows.drop(columns="name").items()
    }
    return Table({"name": [printable(name) for name in rows["name"]]}, figures)


def compared(found: Comparison, rows: pd.DataFrame) -> Table:
    """Some of `found.rows`. Without settings to compare, the facets are the rows."""
    score, alone = found.score, found.settings.columns.empty
    labels = found.facets.loc[rows["facet"]] if alone else found.settings.loc[rows["setting"]]
    figures = {}
    if found.pooled:
        figures["fits"] = _whole(rows["finished"])
    elif not found.is_search:
        labels = labels.assign(trial=_whole(rows["trial"]))[["trial", *labels]]
    if found.has_scores:
        figures[head(score)] = _with_errors(score, rows[score], rows["se"])
    if found.rows["best"].any():
        gaps = _with_errors(score, rows["difference"], rows["difference_se"])
        figures["vs best"] = ["best" if b else g for b, g in zip(rows["best"], gaps, strict=True)]
        if (found.rows["pairs"] < found.rows["repeats"]).any():
            figures["pairs"] = [f"{n:.0f}" if n >= 0 else "" for n in rows["pairs"]]
    for name in ("lpds", *found.further, "rmse", "coverage_90", "elbo", "fit_seconds"):
        if name != score and found.rows[name].notna().any():
            said = "test LPDS" if name == "lpds" else head(name)
            said += " (metric)" * (said in (*figures, *STATUSES))
            figures[said] = [number(name, value) for value in rows[name]]
    dispensable = ("coverage_90", "rmse", "elbo", "fit_seconds", *reversed(found.further))
    optional = [head(name) for name in dispensable if name != score]
    return Table(labels.to_dict("list"), figures | _unfinished(found, rows), optional)


def overall(found: Comparison, most: int) -> Table:
    rows = found.overall().head(most)
    figures = {"fits": _whole(rows["finished"])}
    figures["best in"] = [f"{wins:,} of {len(found.facets):,}" for wins in rows["best"]]
    if found.score != "elbo":  # a gap in ELBO grows with the number of rows
        figures["mean vs best"] = [number(found.score, gap) for gap in rows["difference"]]
    labels = found.settings.loc[rows["setting"]].to_dict("list")
    return Table(labels, figures | _unfinished(found, rows))


def timing(paces: pd.DataFrame) -> Table:
    figures = {f"N={n:.0f}": [number("pace", x) for x in column] for n, column in paces.items()}
    return Table({"": list(paces.index)}, figures)


def tally(found: Comparison) -> str:
    parts = [f"{n:,} {status}" for status, n in found.counts.items() if n or status == "finished"]
    return f"{count(sum(found.counts.values()), 'trial')}: {', '.join(parts)}."


def key(found: Comparison) -> str:
    """How to read the table."""
    said = []
    ranked = f"Ranked by {head(found.score)}: {found.ranking}."
    if found.by:
        said.append(f"{ranked} If not, add --mode." if FURTHER in found.score else ranked)
    elif found.is_search:
        said.append(f"{ranked} The test rows play no part.")
    elif found.score == "elbo":
        said.append("There are no test rows, so no LPDS. A higher ELBO need not predict better.")
    elif found.has_scores:
        said.append("LPDS is the mean log predictive density of the test rows: higher is better.")
    alike = found.rows["se"].isna() & (found.rows["finished"] > 1) & found.rows[found.score].notna()
    if alike.any():
        said.append("Fits on the same rows count as one repeat, and give no standard error.")
    if found.pooled and found.rows["se"].notna().any():
        said.append(f"Means ± standard errors over {' and '.join(found.pooled)}.")
        if found.rows["best"].any():
            said.append("'vs best' is the difference on the same repeats.")
    elif found.rows["best"].any() and not (found.is_search or found.pooled):
        said.append("A small gap may be chance: sweep data.seed too, for standard errors.")
    for output in (output for output in found.outputs if output.manifest.get("edited")):
        files = ", ".join(output.manifest["edited"])
        said.append(f"The trials of {output.shown()} have run more than one version of {files}.")
    if found.design.unsteady:
        said.append("The same data settings have given different rows, which are not paired.")
    if len(found.outputs) > 1:
        said += _between_folders(found)
    return " ".join(said)


def _between_folders(found: Comparison) -> list[str]:
    said = ["Sweeps are paired where they have seen the same rows, and only there."]
    if not found.is_search and any(output.manifest.get("search") for output in found.outputs):
        said.append("A search's fits have trained on fewer rows than a grid's.")
    for key, values in found.design.differences.items():
        each = ", ".join(f"{text} in {folder}" for folder, text in values.items())
        said.append(f"{key} is {each}.")
    return said


def failures(found: Comparison) -> list[tuple[str, str]]:
    """Which trials failed, and the first one's error, for each kind of error by falling count."""
    failed = found.trials[found.trials["status"] == "failed"]
    kinds = failed["error"].astype(str).str.replace(r"\d+", "", regex=True)
    groups = sorted((rows for _, rows in failed.groupby(kinds, sort=False)), key=len, reverse=True)
    return [
        (
            _trial(found, rows.iloc[0]) + f" and {len(rows) - 1:,} more" * (len(rows) > 1),
            printable(" ".join(str(rows["error"].iloc[0]).split())),
        )
        for rows in groups
    ]


def _trial(found: Comparison, row: pd.Series) -> str:
    folder = f" of {found.outputs[row['source']].shown()}" * (len(found.outputs) > 1)
    return f"Trial {row['trial']}{folder}"


def _unfinished(found: Comparison, rows: pd.DataFrame) -> dict[str, list[str]]:
    return {s: _whole(rows[s]) for s in STATUSES[1:] if s == "failed" or found.rows[s].any()}


def _whole(values: pd.Series) -> list[str]:
    return [str(value) for value in values]


def _with_errors(name: str, means: pd.Series, errors: pd.Series) -> list[str]:
    return [
        " ± ".join(filter(None, [text, number(name, error)])) if (text := number(name, x)) else ""
        for x, error in zip(means, errors, strict=True)
    ]
