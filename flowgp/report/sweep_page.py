"""The body of `report.html` for one or more sweeps."""

import contextlib
import os
import shlex
from collections.abc import Iterator
from os.path import relpath
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from flowgp.errors import MissingFile
from flowgp.report import caption, charts, markup, trouble, wording
from flowgp.report.comparison import Comparison, titles
from flowgp.report.markup import Chart, Part
from flowgp.report.page import NAME

MOST_ROWS, MOST_FACETS, MOST_ERRORS = 200, 200, 20
OPEN_ROWS = 30
"""More rows than this are folded away."""


def parts(found: Comparison, home: Path) -> Iterator[Part]:
    """The page, piece by piece. Its links start from the folder `home`."""
    yield markup.text(f"{caption.tally(found)} {caption.key(found)}")
    if (paces := found.timing()) is not None:
        yield markup.section("Time against N", "Seconds per 100 steps, set-up included.")
        yield Chart("Seconds per 100 steps against N", charts.timing(paces))
        yield markup.table(wording.timing(paces)) + markup.text("Scores", "h2")
    if len(found.rows):
        yield from _tables(found)
    if len(found.finished):
        yield from _trouble(found, home)
        yield from _figures(found)
    if failures := wording.failures(found):
        yield markup.section("Failures", "results.csv gives the cause of each.")
        for who, error in failures[:MOST_ERRORS]:
            yield markup.text(who, "h3") + markup.text(error[:2000], "pre")
    starts = [
        each for folder in found.output_dirs for each in folder.manifest.get("provenance", [])
    ]
    yield markup.record(starts, found.infos)
    yield markup.text("Settings", "h2")
    for output_dir in (output_dir for output_dir in found.output_dirs if output_dir.is_sweep):
        commands = [["flowgp", "-m", *output_dir.manifest["overrides"]]]
        for overrides in output_dir.manifest.get("extensions", []):
            commands.append(["flowgp", "extend", output_dir.root.name, *overrides])
        yield markup.text("\n".join(map(shlex.join, commands)), "pre")


def _tables(found: Comparison) -> Iterator[str]:
    if len(found.facets) == 1 or found.settings.columns.empty:
        yield _compared(found, found.rows.head(OPEN_ROWS))
        if len(rest := found.rows.iloc[OPEN_ROWS:MOST_ROWS]):
            yield markup.folded("More rows", _compared(found, rest))
        shown = min(len(found.rows), MOST_ROWS)
    else:
        keys = ", ".join(found.facets)
        yield markup.text(f"Over the {len(found.facets):,} choices of {keys}", "h3")
        yield markup.table(wording.overall(found, MOST_ROWS))
        rows = found.rows[found.rows["facet"] < MOST_FACETS].groupby("facet").head(MOST_ROWS)
        names, shown = titles(found.facets), len(rows)
        each = "".join(
            markup.text(names[facet], "h3") + _compared(found, part)
            for facet, part in rows.groupby("facet")
        )
        yield each if shown <= OPEN_ROWS else markup.folded("A table for each", each)
    if left := len(found.rows) - shown:
        yield markup.text(f"{left:,} more rows are printed by flowgp report --all.")


def _compared(found: Comparison, rows: pd.DataFrame) -> str:
    return "".join(markup.table(wording.compared(found, part)) for part in found.by_scores(rows))


def _trouble(found: Comparison, home: Path) -> Iterator[str]:
    def link(index: int) -> str:
        target = found.folder(index).path
        target = target / NAME if (target / NAME).exists() else target
        return markup.link(wording.trial(found, index), quote(os.fsencode(relpath(target, home))))

    if notes := trouble.notes(found):
        said = "How many of the finished trials had each, with links to the worst of them."
        yield markup.section("Warnings", said) + "<ul>"
        for text, trials in notes[: trouble.MOST_KINDS]:
            share = markup.text(f"{len(trials):,} of {len(found.finished):,}:", "b")
            links = ", ".join(map(link, trials[: trouble.MOST_TRIALS]))
            yield f"<li>{share} {markup.text(text, 'span')} {links}</li>"
        yield "</ul>"
    if worst := trouble.worst(found):
        said = "These are furthest behind the median. For a trial's own page, run: "
        yield markup.section("The worst trials", f"{said}flowgp report DIR/trials/NUMBER") + "<ul>"
        for index in worst:
            yield f"<li>{link(index)}: {markup.text(trouble.described(found, index), 'span')}</li>"
        yield "</ul>"


def _figures(found: Comparison) -> Iterator[Part]:
    drawn, score = charts.Charts(found), wording.head(found.score)
    leaders = f" The {len(drawn.colours)} leading settings have colours."
    leaders *= len(found.settings) > len(drawn.colours)
    if found.has_scores and found.score == "kl":
        said = "To the left is faster, and lower is closer to the posterior. A bar is the standard "
        said += "error of the difference from the leader, and a triangle marks a lower bound."
        yield markup.section("KL against time", said + leaders)
        yield from (Chart("KL against seconds", each) for each in drawn.kl_against_time())
    elif found.has_scores and found.score != "elbo":  # data sets cannot share an axis of ELBOs
        said = "Boxes span the quartiles of the repeats. " * bool(found.pooled)
        said += f"{str(found.ranking).capitalize()}. An arrowhead marks a score far off the axis."
        yield markup.section(score[0].upper() + score[1:], said + leaders)
        yield from (Chart(f"{score} by setting", figure) for figure in drawn.boxes())
    if found.is_search and len(found.output_dirs) == 1 and _has_intervals(found):
        yield markup.section("The search", "Each point is a finished trial.")
        yield from (Chart(f"{score} against the searched keys", each) for each in drawn.search())
    with contextlib.suppress(MissingFile):
        if len(fits := drawn.overlaid_fits()):
            figures, rows = (
                list(drawn.posteriors(fits)),
                drawn.data_set(*fits[["facet", "rows"]].iloc[0]),
            )
            said = f"The weights of the leading covariates on one data set{rows and ', '}{rows}. "
            said += "NUTS samples the exact posterior of its model. " * bool(fits["is_nuts"].any())
            yield markup.section("θ posteriors", f"{said}A dotted line is a true θ, if known.")
            yield from (Chart("θ posteriors", figure) for figure in figures)
    if figures := list(drawn.curves()):
        said = "A panel holds one data set, since ELBOs compare only there."
        yield markup.section("ELBO curves", f"{said} A large sweep shows a sample.")
        yield from (Chart("ELBO curves", figure) for figure in figures)
    if found.score != "kl" and (figure := drawn.time_against_score()):
        yield markup.section("Time against score", f"To the left is faster, and {found.ranking}.")
        yield Chart("Time against score", figure)


def _has_intervals(found: Comparison) -> bool:
    return bool(found.output_dir.manifest["search"]["intervals"])
