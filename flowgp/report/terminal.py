"""What a fit and a sweep print when they end: plain text, as wide as the terminal allows."""

import contextlib
import shlex
import shutil
import textwrap
from collections.abc import Iterable

import pandas as pd
from rich.cells import cell_len

from flowgp import text_table
from flowgp.config.tracking import Tracking
from flowgp.data.export import printable
from flowgp.errors import MissingFile
from flowgp.report import answer, caption, findings, wording
from flowgp.report.comparison import Comparison, titles
from flowgp.report.wording import Table
from flowgp.runs.activity import Activity
from flowgp.runs.output_dir import OutputDir
from flowgp.tracking import store

TOP = 10
MOST_ROWS, LEADERS = 80, 30
"""A comparison of more than `MOST_ROWS` rows is cut down to at most `LEADERS`."""


def describe_fit(output_dir: OutputDir, trial: int = 0) -> str:
    folder = output_dir.folder(trial)
    kind = output_dir.trials[trial].kind(result := folder.result())
    parts = [
        _wrapped(printable(f"Trial {trial}: {output_dir.trials[trial].name()}"))
        * output_dir.is_sweep
    ]
    if result is None:
        alive = Activity.read(output_dir.root).alive
        advice = "See: flowgp status" if alive else "Finish it with: flowgp resume"
        parts.append(f"The fit has not ended. {advice} {output_dir.shown()}")
    elif result.status == "failed":
        parts.append(_wrapped(f"The fit failed: {printable(' '.join(str(result.error).split()))}"))
    else:
        said = [f"{head} {text}" for head, text in wording.scores(result, kind).items()]
        said += [wording.effort(result), *["stopped early"] * (result.status == "stopped")]
        parts += [_packed(said), _wrapped(wording.caveat(result, kind))]
        parts += [_wrapped(each.words()) for each in answer.Tested.of(folder)[:TOP]]
        if folder.info().threshold is not None:  # a pruned trial has no posterior
            with contextlib.suppress(MissingFile):
                parts += map(_finding, findings.of(folder, kind, result, TOP))
            with contextlib.suppress(MissingFile):
                parts += [_covariates(table := folder.relevance()), _groups(table)]
        if missing := folder.missing():
            parts.append(_wrapped(wording.deleted(missing)))
    return "\n\n".join(
        filter(None, [*parts, _next_steps(output_dir, trial if output_dir.is_sweep else None)])
    )


def describe_sweep(found: Comparison, everything: bool = False) -> str:
    whole = everything or len(found.rows) <= MOST_ROWS
    tables = _comparison(found, whole) if len(found.rows) else []
    key = caption.key(found, shows_bounds=any("≥" in table for table in tables))
    parts = [_wrapped(f"{caption.tally(found)} {key}"), *tables]
    if (paces := found.timing()) is not None:
        parts.append("\n".join(["Seconds per 100 steps:", *lines(wording.timing(paces))]))
    failures = wording.failures(found)
    said = [_wrapped(f"{who} failed: {_cut(error, 300)}") for who, error in failures[:3]]
    said += ["results.csv gives the other causes."] * (len(failures) > 3)
    live = [f"It is still running: flowgp status {output_dir.shown()}" for output_dir in found.live]
    return "\n\n".join(
        filter(None, [*parts, "\n".join(said), *live, _next_steps(found.output_dir)])
    )


def _finding(finding: findings.Finding) -> str:
    return "\n".join([_wrapped(finding.words), *(lines(finding.table) if finding.table else [])])


def _covariates(table: pd.DataFrame) -> str:
    relevant = int((table["probability"] > 0.5).sum())
    shown = min(max(TOP, relevant), LEADERS)
    heading = (
        f"{relevant:,} of {len(table):,} covariates {'is' if relevant == 1 else 'are'} relevant"
    )
    heading += f"; the top {shown}:" if len(table) > shown else ":"
    return "\n".join([heading, *lines(wording.estimates(table.head(shown)))])


def _groups(table: pd.DataFrame) -> str:
    said = wording.groups(table)
    rest = [f"relevance.csv has {len(said) - TOP:,} more."] * (len(said) > TOP)
    return "\n".join([*map(_wrapped, said[:TOP]), *rest])


def _comparison(found: Comparison, whole: bool) -> list[str]:
    faceted = len(found.facets) > 1 and not found.settings.columns.empty
    rest = f"flowgp report --all {' '.join(output_dir.shown() for output_dir in found.output_dirs)}"
    rest += f" --by {shlex.quote(found.by.metric)}" if found.by else ""
    if not whole and faceted:
        return [_overall(found, LEADERS), f"A table for each: {rest}"]
    parts = found.by_scores(found.rows if whole else found.rows.head(LEADERS))
    printed = [lines(wording.compared(found, part)) for part in parts]
    if not whole:
        printed[-1].append(f"{len(found.rows) - LEADERS:,} more rows: {rest}")
    if not faceted:
        return ["\n".join(rows) for rows in printed]
    blocks = [[_wrapped(title)] for title in titles(found.facets)]
    for part, (head, *rows) in zip(parts, printed, strict=True):
        for facet, line in zip(part["facet"], rows, strict=True):
            blocks[facet] += [line] if len(blocks[facet]) > 1 else [head, line]
    tables = ["\n".join(block) for block in blocks]
    return tables if found.overall_kl is None else [*tables, _overall(found, len(found.settings))]


def _overall(found: Comparison, most: int) -> str:
    heading = _wrapped(f"Over the {len(found.facets):,} choices of {', '.join(found.facets)}:")
    return "\n".join([heading, *lines(wording.overall(found, most))])


def _next_steps(output_dir: OutputDir, trial: int | None = None) -> str:
    folder = output_dir.shown() + ("" if trial is None else f"/trials/{trial}")
    written = (
        (output_dir.root if trial is None else output_dir.folder(trial).path) / "report.html"
    ).exists()
    rows = [f"Files: {folder}"]
    rows.append(f"Plots: {folder}/report.html" if written else f"Plots: flowgp report {folder}")
    tracking = Tracking.model_validate(output_dir.settings["tracking"])
    if tracking.enabled and (link := store.server_link(tracking.uri or "")):
        rows.append(f"Compare the runs: {link}")
    elif tracking.enabled:
        rows.append(f"Compare the runs: flowgp ui {output_dir.shown()}")
    return "\n".join(rows)


def lines(table: Table) -> list[str]:
    """The header, then each row. If the terminal is too narrow, a row's labels go above it."""
    labels = [[head, *cells] for head, cells in table.labels.items()]
    rows = _beside(labels, table)
    if cell_len(rows[0]) <= _width():
        return rows
    rows = _beside([["  "] * (len(table) + 1)], table)
    for k, cells in enumerate(zip(*table.labels.values(), strict=True), 1):
        pairs = zip(table.labels, cells, strict=True)
        named = [text if key in ("", "name") else f"{key}={text}" for key, text in pairs]
        rows[k] = f"{_packed((_cut(word, _width()) for word in named), ' ')}\n{rows[k]}"
    return rows


def _beside(labels: list[list[str]], table: Table) -> list[str]:
    """The labels beside the figures. Optional figures are dropped until the table fits."""
    figures = {head: [head, *cells] for head, cells in table.figures.items()}
    excess = text_table.width([*labels, *figures.values()]) - _width()
    for head in table.optional:
        if excess > 0 and head in figures:
            excess -= text_table.width([figures.pop(head)]) + len(text_table.SEPARATOR)
    return text_table.align(labels, figures.values())


def _packed(phrases: Iterable[str], separator: str = "   ") -> str:
    """Wrap the phrases to the terminal's width, breaking lines only between them."""
    rows: list[str] = []
    for phrase in phrases:
        if rows and cell_len(rows[-1] + separator + phrase) <= _width():
            rows[-1] += separator + phrase
        else:
            rows.append(phrase)
    return "\n".join(rows)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _width(), break_on_hyphens=False)


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 3]}..."


def _width() -> int:
    return max(40, shutil.get_terminal_size((100, 24)).columns)
