"""The body of `report.html` for one fit."""

import contextlib
from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure

from flowgp.data.messages import count
from flowgp.errors import FlowGPError, MissingFile
from flowgp.plots import classes, predictions, relevance, scores
from flowgp.plots.colours import RELEVANT
from flowgp.plots.style import label
from flowgp.report import findings, markup, wording
from flowgp.runs.folder import FitFolder
from flowgp.runs.kind import OutcomeKind
from flowgp.runs.payload import FitResult

PAIRED, MOST_LISTED, MOST_OUTPUTS = 4, 30, 12


def parts(folder: FitFolder, kind: OutcomeKind) -> Iterator[str]:
    """The page's HTML, piece by piece."""
    if (result := folder.result()) is None:
        yield markup.text("The fit has not ended. flowgp status says whether it is running.")
        return
    info = folder.info()
    if result.status == "failed":
        yield markup.text("The fit failed.") + markup.text(str(result.error), "pre")
    else:
        yield _summary(result, kind, info.rows)
    yield from (markup.text(f"Note: {note}") for note in info.notes)
    if missing := folder.missing():
        yield markup.text(wording.deleted(missing))
    sections = [_settings(folder)]
    if info.threshold is not None:  # a failed or pruned fit has no posterior
        fitted = _theta(folder, info.threshold), _predictions(folder, kind)
        sections[:0] = [_findings(folder, kind, result), *fitted]
    for section in sections:
        with contextlib.suppress(MissingFile):
            yield from section


def _findings(folder: FitFolder, kind: OutcomeKind, result: FitResult) -> Iterator[str]:
    for heading, words, table in findings.of(folder, kind, result, MOST_LISTED):
        yield markup.section(heading, words) + (markup.table(table) if table else "")


def _settings(folder: FitFolder) -> Iterator[str]:
    config = folder.required("config.yaml").read_text(encoding="utf-8")
    yield markup.text("Settings", "h2") + markup.folded("config.yaml", markup.text(config, "pre"))


def _summary(result: FitResult, kind: OutcomeKind, rows: int) -> str:
    ending = "Finished" if result.status == "finished" else "Stopped early"
    figures = {head: [text] for head, text in wording.scores(result, kind).items()}
    said = markup.text(
        f"{ending} after {wording.effort(result)}, on {count(rows, 'training row')}."
    )
    caveat = wording.caveat(result, kind)
    return said + markup.table(wording.Table({}, figures)) + (caveat and markup.text(caveat))


def _theta(folder: FitFolder, threshold: float) -> Iterator[str]:
    table = folder.relevance()
    truth = folder.true_theta()
    yield markup.section(
        "Which covariates matter",
        "The larger its θ, the faster the function changes along a covariate. One is relevant if "
        f"its θ is more likely than not to exceed {threshold:.2g}.",
    )
    yield markup.image(relevance.overview(table, threshold, truth), "The θ posterior")
    yield from map(markup.text, wording.groups(table))
    listed = table if truth is None else table.assign(true=table["name"].map(truth))
    yield markup.folded("Every covariate", markup.table(wording.estimates(listed)))
    if (coefficients := folder.table("coefficients.csv")) is not None:
        yield markup.folded("The linear mean", markup.table(wording.estimates(coefficients)))
    everything = pd.read_csv(folder.required("posterior.csv"))
    scalars = everything.filter(regex=r"^(?!theta\[|beta\[)").quantile([0.5, 0.05, 0.95])
    summed = scalars.set_axis(["median", "lower", "upper"]).T.reset_index(names="name")
    yield markup.folded("The other parameters", markup.table(wording.estimates(summed)))

    draws = everything.iloc[:, table.index]
    if len(draws) > 1:  # maximum likelihood has one point
        yield from _joint(folder, draws.set_axis(table["name"], axis=1), threshold)


def _joint(folder: FitFolder, draws: pd.DataFrame, threshold: float) -> Iterator[str]:
    if draws.shape[1] > 1:
        yield markup.section(
            "Pairs of the top covariates",
            "Posterior draws of θ. A falling cloud means that one can stand in for the other.",
        )
        top = draws.iloc[:1000, :PAIRED]
        yield markup.image(relevance.pairs(top, threshold), "Pairs of the top covariates")
    sizes = {"covariates above the threshold": (draws > threshold).sum(axis=1).value_counts(True)}
    said = "How many covariates the posterior uses."
    if not folder.info().signal:
        said += " The fit found no signal, so this says little."
    if (by_shrinkage := _model_size(folder)) is not None:
        sizes["covariates with a shrinkage factor below ½"] = by_shrinkage
        said += " The count by shrinkage factor is the paper's, and is usually the stricter."
    yield markup.section("Model size", said) + markup.image(relevance.sizes(sizes), "Model size")


def _model_size(folder: FitFolder) -> pd.Series | None:
    """The paper's model size, unless the prior has none or the model's plugins are missing."""
    from flowgp.model import storage

    try:
        return storage.read(folder.path / "model.flowgp", {})[0].model_size()
    except FlowGPError:
        return None


def _predictions(folder: FitFolder, kind: OutcomeKind) -> Iterator[str]:
    if (test := folder.table("predictions.csv")) is None:
        if "predictions.csv" not in folder.missing():
            yield markup.section("Predictions", "No rows were held out, so none are scored.")
    elif kind.is_classes:
        yield from _classes(test, folder.info().classes[1])
    else:
        yield from _numbers(test, kind, list(folder.info().outputs.values()))
    if (curve := folder.table("elbo.csv")) is not None:
        yield markup.section("Training", "The ELBO levels off once the fit has converged.")
        figure = Figure((6, 2.8), layout="constrained")
        scores.elbo_curves(figure.add_subplot(), [(RELEVANT, curve)])
        yield markup.image(figure, "The ELBO curve")


def _classes(test: pd.DataFrame, positive: str) -> Iterator[str]:
    yield markup.section(
        "Predictions",
        "The ROC curve, which is better the further it lies above the diagonal, and calibration. "
        "There each point is a group of test rows with a 95% interval, which should meet the "
        "diagonal.",
    )
    figure = Figure((9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    classes.roc(left, test)
    classes.calibration(right, test, positive)
    yield markup.image(figure, "The ROC curve, and calibration")


def _numbers(test: pd.DataFrame, kind: OutcomeKind, outputs: list[str]) -> Iterator[str]:
    said = "Predicted against observed, and calibration. A curve below the grey band means that "
    said += "the intervals are too narrow."
    if kind.is_counts:
        said += " A count on the edge of an interval is inside it only in part, so that the curve"
        said += " of a right model follows the diagonal."
    said += f" These are the first {MOST_OUTPUTS} outputs." * (len(outputs) > MOST_OUTPUTS)
    yield markup.section("Predictions", said)
    keys = ["observed", "mean", "std", "cdf"]
    tables = {
        name: test[[f"{key}[{name}]" for key in keys]].set_axis(keys, axis=1)
        for name in outputs[:MOST_OUTPUTS]
    }
    for name, table in (tables or {"": test}).items():
        figure = Figure((9, 3.8), layout="constrained")
        left, right = figure.subplots(1, 2)
        (predictions.counts if kind.is_counts else predictions.against_observed)(left, table)
        predictions.calibration(right, table)
        if name:
            figure.suptitle(label(name, 80))
        yield markup.image(figure, "Predicted against observed, and calibration")
