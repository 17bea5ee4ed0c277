"""The part of a fit's page that shows how each relevant covariate acts. It loads the model."""

import warnings
from collections.abc import Iterator

import pandas as pd

from flowgp.data.export import printable
from flowgp.data.messages import listing, quote
from flowgp.errors import FlowGPError
from flowgp.plots import effects
from flowgp.plots.groups import grouped
from flowgp.plots.style import label, panel
from flowgp.report import answer, markup
from flowgp.report.answer import Tested
from flowgp.report.markup import Chart, Part
from flowgp.report.wording import Table
from flowgp.runs.folder import FitFolder

MOST_CHARTS, LEVEL = 18, 0.9
NOTICEABLE, ALONE = 0.02, 0.5
"""The importance from which a covariate acts on a target, and the share that is its own curve's."""


def parts(folder: FitFolder, tested: list[Tested]) -> Iterator[Part]:
    from flowgp.model import effects as of_model
    from flowgp.model import storage

    if (chosen := _chosen(folder)).empty:
        return
    try:
        model = storage.read(folder.required("model.flowgp"), {}, with_flow=False)[0]
    except FlowGPError as error:
        yield markup.section("How they act", f"The model's plot_effect draws that. {error}")
        return
    info, outputs = folder.info(), list(folder.info().outputs.values())
    pairs = [(name, "") for name in chosen["name"]]
    with warnings.catch_warnings(action="ignore"):  # of rows that are made up
        if outputs:
            shares = model.importance_by_output().loc[chosen["name"]]
            acts = (shares > NOTICEABLE) & ([each.is_better for each in tested] or True)
            yield from _by_output(shares, acts)
            pairs = [(name, output) for output in outputs for name in acts.index[acts[output]]]
        tables = of_model.one_by_one(model, pairs[:MOST_CHARTS], LEVEL)
    if not tables:
        return
    said = "Each chart varies one covariate, with the others at their median or commonest level. "
    said += f"The band is the {LEVEL:.0%} interval of the mean, without the noise of single rows."
    said += f" These are the first {MOST_CHARTS} of {len(pairs):,}." * (len(pairs) > MOST_CHARTS)
    if "own_curve" in chosen and len(joint := chosen["name"][chosen["own_curve"] < ALONE]):
        said += f" The effect of {listing(joint)} depends much on other covariates."
    yield markup.section("How they act", said)
    yield markup.bullets(
        f"{printable(output)}: " * bool(output) + answer.effect(table)
        for (_, output), table in tables.items()
    )
    for (name, output), table in tables.items():
        what = f"probability of {info.classes[1]}" if info.classes else output or "prediction"
        ax = effects.draw(panel(2.6), table, LEVEL)
        ax.set(xlabel=label(table.index.name, 44), ylabel=label(what))
        yield Chart.of(f"The effect of {name}" + f" on {output}" * bool(output), ax)


def _chosen(folder: FitFolder) -> pd.DataFrame:
    """The relevant covariates, one of each relevant group, and a linear mean's that count."""
    table = folder.relevance()
    wanted, shared = table["probability"] > 0.5, grouped(table)
    if shared.any():
        wanted |= shared & ~table["group"].duplicated()
    if "coefficients.csv" in folder.info().sizes and "importance" in table:
        wanted |= table["importance"] > NOTICEABLE
    return answer.by_importance(table[wanted])


def _by_output(shares: pd.DataFrame, acts: pd.DataFrame) -> Iterator[Part]:
    yield markup.text("Which covariate acts on which target", "h2")
    yield markup.bullets(
        f"{quote(output)} depends on {listing(own[own].index, answer.MOST_NAMED)}."
        if own.any()
        else f"No covariate can be said to act on {quote(output)}."
        for output, own in acts.items()
    )
    yield markup.text("The share of each target's predicted variation that involves a covariate:")
    figures = {printable(name): [f"{x:.0%}" for x in own] for name, own in shares.items()}
    yield markup.table(Table({"name": list(map(printable, shares.index))}, figures))
