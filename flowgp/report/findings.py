"""A fit's findings besides θ, such as outliers or the dispersion, for the terminal and the page."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from flowgp.data.export import printable
from flowgp.data.messages import count
from flowgp.report import wording
from flowgp.report.wording import Table
from flowgp.runs.folder import FitFolder
from flowgp.runs.kind import NUMBER_SCORES, OutcomeKind
from flowgp.runs.payload import FitResult, Info


class Finding(NamedTuple):
    """A section of a fit's report."""

    heading: str
    words: str
    table: Table | None = None


def of(folder: FitFolder, kind: OutcomeKind, result: FitResult, most: int) -> Iterator[Finding]:
    """The findings for this kind of outcome. Tables show at most `most` outliers or outputs."""
    info = folder.info()
    if info.classes:
        other, positive = map(printable, info.classes)
        said = f"The positive class is '{positive}', and the other is '{other}'."
        yield Finding("The classes", f"{said} Predictions are the positive one's probability.")
    if kind.is_counts:
        yield _counts(folder, kind, result)
    if kind.likelihood == "student_t" or "outliers.csv" in info.sizes:
        yield _outliers(folder, kind, info, most)
    if info.outputs:
        yield from _outputs(folder, info, result, most)


def _counts(folder: FitFolder, kind: OutcomeKind, result: FitResult) -> Finding:
    said = "A Poisson count with the mean μ has the variance μ."
    if kind.likelihood == "negative_binomial":
        said = f"The dispersion is {_parameter(folder, 'dispersion')}: a count with the mean μ has "
        said += "the variance μ + dispersion·μ², so 0 is Poisson."
    return Finding("The counts", said + f" {wording.WHOLE}" * (result.coverage_90 is not None))


def _outliers(folder: FitFolder, kind: OutcomeKind, info: Info, most: int) -> Finding:
    rows = pd.read_csv(folder.required("outliers.csv"))
    said = "The fit goes without targets that are far from what the other rows predict."
    if kind.likelihood == "student_t":
        said = (
            f"The noise is Student-t with ν = {_parameter(folder, 'noise_nu')}. It weighs each row "
            "by itself, unlike model.process=student_t, which only rescales the whole fit."
        )
    if rows.empty:
        return Finding("Discounted rows", f"{said} No training row is an outlier.")
    said += f" It has discounted {count(len(rows), 'training row')}; a usual row weighs about 1."
    said += f" These are the furthest {most}, and outliers.csv has all." * (len(rows) > most)
    rows = rows.head(most)
    figures = {name: [f"{x:.4g}" for x in rows[name]] for name in ("observed", "fitted")}
    figures["weight"] = [f"{weight:.2g}" for weight in rows["weight"]]
    labels = {info.row_noun: [printable(str(row)) for row in rows["row"]]}
    return Finding("Discounted rows", said, Table(labels, figures))


def _outputs(folder: FitFolder, info: Info, result: FitResult, most: int) -> Iterator[Finding]:
    names = [printable(name) for name in info.outputs.values()]
    if result.lpds is not None:
        figures = {
            wording.head(score): [
                wording.number(score, result.extra_metrics.get(f"{score}_{end}"))
                for end in info.outputs
            ]
            for score in NUMBER_SCORES
        }
        said = "The LPDS above is that of whole rows, and the RMSE and the coverage pool the "
        said += "outputs. Each by itself has:"
        yield Finding("The outputs", said, Table({"output": names}, figures))
    said = "The correlation between the outputs' errors, once the covariates are accounted for"
    if len(names) > most:
        yield Finding("Correlation", f"{said}, is in correlation.csv.")
        return
    matrix = pd.read_csv(folder.required("correlation.csv")).iloc[:, 1:].to_numpy()
    figures = {name: [f"{r:z.2f}" for r in row] for name, row in zip(names, matrix, strict=True)}
    yield Finding("Correlation", f"{said}:", Table({"": names}, figures))


def _parameter(folder: FitFolder, name: str) -> str:
    draws = pd.read_csv(folder.required("posterior.csv"), usecols=[name])[name]
    return "{:.3g} (90% interval {:.3g} to {:.3g})".format(*draws.quantile([0.5, 0.05, 0.95]))
