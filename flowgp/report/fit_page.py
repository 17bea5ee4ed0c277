"""The body of `report.html` for one fit: the answer first, and the figures of the method last."""

import contextlib
from collections.abc import Iterator

import pandas as pd

from flowgp.data.messages import count
from flowgp.errors import MissingFile
from flowgp.plots import classes, predictions, relevance, scores, theta_axis
from flowgp.plots.colours import RELEVANT
from flowgp.plots.style import label, panel
from flowgp.report import answer, effect_section, findings, markup, trouble, wording
from flowgp.report.answer import Tested
from flowgp.report.markup import Chart, Part
from flowgp.runs import provenance
from flowgp.runs.folder import FitFolder
from flowgp.runs.kind import OutcomeKind
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import FitResult

PAIRED, MOST_LISTED, MOST_OUTPUTS = 3, 30, 12


def parts(output_dir: OutputDir, number: int) -> Iterator[Part]:
    """The page, piece by piece."""
    folder, trial = output_dir.folder(number), output_dir.trials[number]
    if (result := folder.result()) is None:
        yield markup.text("The fit has not ended. flowgp status says whether it is running.")
        return
    info, kind, tested = folder.info(), trial.kind(result), Tested.of(folder)
    if result.status == "failed":
        yield markup.text("The fit failed.") + markup.text(str(result.error), "pre")
    if missing := folder.missing():
        yield markup.text(wording.deleted(missing))
    has_posterior = info.threshold is not None  # unlike a baseline, or a failed or pruned fit
    sections = [
        *[_which_matter(folder)] * has_posterior,
        _how_well(tested, folder, trial.config().method, result),
        *[effect_section.parts(folder, tested), _covariates(folder)] * has_posterior,
        _predictions(tested, kind),
        *[_findings(folder, kind, result), _theta(folder)] * has_posterior,
        *[_training(folder, kind, result)] * (result.status != "failed"),
        iter([markup.record([provenance.at(output_dir.manifest, info.started)], [info])]),
        _settings(folder),
    ]
    for section in sections:
        with contextlib.suppress(MissingFile):
            yield from section


def _which_matter(folder: FitFolder) -> Iterator[Part]:
    said = " ".join(answer.covariates(folder.relevance()))
    if (coefficients := folder.table("coefficients.csv")) is not None:
        said = f"{answer.straight_lines(coefficients)} Beyond straight lines: {said}"
    yield markup.section("What matters", said)


def _how_well(
    tested: list[Tested], folder: FitFolder, method: str, result: FitResult
) -> Iterator[Part]:
    info = folder.info()
    if tested:
        learnt = f"It has learnt from {count(info.rows, 'row')}. ± is one standard error."
        yield markup.text("How well it predicts", "h2")
        yield from (markup.text(each.words()) for each in tested[:MOST_OUTPUTS])
        yield markup.text(learnt)
    doubts = list(filter(trouble.is_doubt, info.notes))
    if result.chosen:
        doubts += answer.doubts(tested, info, method)
        doubts += ["A covariate that matters helps to predict. It need not be a cause."]
    if doubts:
        yield markup.text("What to distrust", "h2") + markup.bullets(doubts)


def _covariates(folder: FitFolder) -> Iterator[Part]:
    table, truth = folder.relevance(), folder.true_theta()
    yield markup.section(
        "The covariates",
        "probability is the chance that a covariate matters. importance is the share of the "
        "predictions' variation that involves it, and own_curve the part of that which needs no "
        "other covariate. median, lower and upper describe its weight θ.",
    )
    listed = table if truth is None else table.assign(true=table["name"].map(truth))
    first = ["name", "probability", *({"importance"} & {*table})]
    listed = listed[[*first, *listed.columns.difference(first, sort=False)]]
    listed = listed.sort_values("probability", ascending=False, kind="stable")
    shown = max(10, int((table["probability"] > answer.MAYBE).sum()))
    yield markup.table(wording.estimates(listed[:shown]))
    if len(listed) > shown:
        yield markup.folded("The other covariates", markup.table(wording.estimates(listed[shown:])))
    yield from map(markup.text, wording.groups(table))
    if (coefficients := folder.table("coefficients.csv")) is not None:
        yield markup.folded("The linear mean", markup.table(wording.estimates(coefficients)))


def _predictions(tested: list[Tested], kind: OutcomeKind) -> Iterator[Part]:
    if tested and kind.is_classes:
        yield from _classes(tested[0])
    elif tested:
        yield from _numbers(tested, kind)


def _classes(tested: Tested) -> Iterator[Part]:
    yield markup.section(
        "Predictions",
        "The ROC curve, which is better the further it lies above the diagonal, and calibration. "
        "There each point is a group of test rows with a 95% interval, which should meet the "
        "diagonal.",
    )
    yield Chart.of("The ROC curve", classes.roc(panel(), tested.rows))
    yield Chart.of("Calibration", classes.calibration(panel(), tested.rows, tested.classes[1]))


def _numbers(tested: list[Tested], kind: OutcomeKind) -> Iterator[Part]:
    said = "Predicted against observed, which should follow the diagonal, and calibration. A curve "
    said += "below the grey band means that the intervals are too narrow."
    if kind.is_counts:
        said += " A count on the edge of an interval is inside it only in part, so that the curve"
        said += " of a right model follows the diagonal."
    said += f" These are the first {MOST_OUTPUTS} outputs." * (len(tested) > MOST_OUTPUTS)
    yield markup.section("Predictions", said)
    draw = predictions.counts if kind.is_counts else predictions.against_observed
    for name, rows, *_ in tested[:MOST_OUTPUTS]:
        yield Chart.of("Predicted against observed", draw(panel(title=label(name, 44)), rows))
        if rows["cdf"].notna().all():
            ax = predictions.calibration(panel(title=label(name, 44)), rows)
            yield Chart.of("Calibration", ax)


def _findings(folder: FitFolder, kind: OutcomeKind, result: FitResult) -> Iterator[Part]:
    for heading, words, table in findings.of(folder, kind, result, MOST_LISTED):
        yield markup.section(heading, words) + (markup.table(table) if table else "")
    if adapted := [note for note in folder.info().notes if not trouble.is_doubt(note)]:
        yield markup.text("What the fit has adapted to", "h2") + markup.bullets(adapted)


def _theta(folder: FitFolder) -> Iterator[Part]:
    table, threshold = folder.relevance(), folder.info().threshold
    assert threshold is not None
    yield markup.section(
        "The weights θ",
        "The larger its θ, the faster the prediction changes along a covariate. In a clear result, "
        f"a few lie well to the right of the threshold, {threshold:.2g}, and the rest to its left.",
    )
    figure = relevance.overview(table.head(theta_axis.NAMED), threshold, folder.true_theta())
    yield Chart("The θ posterior", figure)
    everything = pd.read_csv(folder.required("posterior.csv"))
    draws = everything.iloc[:1000, table.index[:PAIRED]].set_axis(table["name"][:PAIRED], axis=1)
    if min(draws.shape) > 1:  # maximum likelihood has one point
        yield Chart("Pairs of the top covariates", relevance.pairs(draws, threshold))
        yield markup.text("In a pair, a falling cloud means that one can stand in for the other.")
    scalars = everything.filter(regex=r"^(?!theta\[|beta\[)").quantile([0.5, 0.05, 0.95])
    summed = scalars.set_axis(["median", "lower", "upper"]).T.reset_index(names="name")
    yield markup.folded("The other parameters", markup.table(wording.estimates(summed)))


def _training(folder: FitFolder, kind: OutcomeKind, result: FitResult) -> Iterator[Part]:
    ending = "Finished" if result.status == "finished" else "Stopped early"
    yield markup.section("Scores and diagnostics", f"{ending}: {wording.effort(result)}.")
    figures = wording.scores(result, kind).items()
    yield markup.bullets(f"{head} {text}. {wording.GOOD.get(head, '')}" for head, text in figures)
    if caveat := wording.caveat(result, kind):
        yield markup.text(caveat)
    if (curve := folder.table("elbo.csv")) is not None:
        yield markup.text("The ELBO should level off before training ends.")
        yield Chart.of("The ELBO curve", scores.elbo_curves(panel(2.4), [(RELEVANT, curve)]))


def _settings(folder: FitFolder) -> Iterator[Part]:
    config = folder.required("config.yaml").read_text(encoding="utf-8")
    yield markup.folded("Settings: config.yaml", markup.text(config, "pre"))
