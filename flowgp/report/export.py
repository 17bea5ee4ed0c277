"""Write a report's table as LaTeX, Markdown or CSV, and its charts as PDF or SVG files."""

import io
import re
import textwrap
from collections import Counter
from pathlib import Path

import pandas as pd

from flowgp.data.export import to_csv
from flowgp.errors import FlowGPError
from flowgp.files import write_atomically
from flowgp.report import caption, wording
from flowgp.report.comparison import EXTRA, STATUSES, Comparison
from flowgp.report.design import IGNORED
from flowgp.report.page import Page
from flowgp.report.wording import Table
from flowgp.runs.folder import FitFolder
from flowgp.runs.payload import BOUND

TABLES, CHARTS = (".tex", ".md", ".csv"), (".pdf", ".svg")
_TEX = {sign: f"\\{sign}" for sign in "&%$#_{}"}
_TEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_TEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
_TEX |= {"±": r"$\pm$", "≥": r"$\geq$"}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_GREEK += " upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_TEX |= {
    c: rf"$\{n}$" for c, n in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)
}
_TEX_RULES = "".join(rf"\providecommand\{rule}rule{{\hline}}" for rule in ("top", "mid", "bottom"))


def comparison(found: Comparison, path: Path) -> None:
    """Every row of the comparison. CSV has the figures as numbers, each in a column of its own."""
    if path.suffix.lower() == ".csv":
        write_atomically(path, to_csv(_figures(found)))
        return
    tables = []
    for rows in found.by_scores(found.rows):
        table, facets = wording.compared(found, rows), found.facets.loc[rows["facet"]]
        table.labels = (facets.to_dict("list") if len(found.facets) > 1 else {}) | table.labels
        tables.append(table)
    if found.overall_kl is not None:
        tables.append(wording.overall(found, len(found.settings)))
    _write(tables, f"{caption.tally(found)} {caption.key(found)}", path)


def covariates(folder: FitFolder, path: Path) -> None:
    if folder.info().threshold is None:
        raise FlowGPError("It has no table of covariates: it is a baseline, or has not finished.")
    table = folder.relevance()
    if path.suffix.lower() == ".csv":
        write_atomically(path, to_csv(table))
    else:
        _write([wording.estimates(table)], "median, lower and upper: θ and its 90% interval.", path)


def charts(page: Page) -> list[Path]:
    """Write the first chart to the page's path, and the others beside it. Returns their paths."""
    from flowgp.report import markup

    path, paths, seen = page.path, list[Path](), Counter[str]()
    kind = path.suffix.lower()[1:]
    with markup.drawing(kind):
        for chart in (part for part in page.parts if isinstance(part, markup.Chart)):
            words = "-".join(re.findall(r"\w+", chart.description.lower()))[:50]
            seen[words] += 1
            name = f"{path.stem}-{words}" + f"-{seen[words]}" * (seen[words] > 1)
            paths.append(path.with_stem(name) if paths else path)
            chart.save(file := io.BytesIO(), kind)
            write_atomically(paths[-1], file.getvalue())
    if not paths:
        raise FlowGPError("There is no chart yet, since no fit has finished with a score.")
    return paths


def _figures(found: Comparison) -> pd.DataFrame:
    rows, score = found.rows.reset_index(drop=True), found.score
    keys = found.facets.loc[rows["facet"]], found.settings.loc[rows["setting"]]
    verdict = rows["leader"].map({True: "leads", False: ""}).mask(rows["best"], "best")
    name = score.removeprefix(EXTRA)
    main = {
        **{status: rows[status] for status in STATUSES},
        name: rows[score],
        f"{name}_se": rows["se"],
        "difference": rows["difference"],
        "difference_se": rows["difference_se"].where(rows["rival"]),
        "pairs": rows["pairs"].where(rows["rival"]),
        "clear": wording.clear(rows),
        "verdict": verdict,
    }
    others = rows[[m for m in found.means[:-1] if m != score and not m.endswith("_se")]]
    others = others.dropna(axis=1, how="all").rename(columns=lambda m: m.removeprefix(EXTRA))
    bound = rows[[BOUND] * bool(rows["kl"].notna().any())]
    labels = [each.reset_index(drop=True).replace(IGNORED, "") for each in keys]
    return pd.concat([*labels, pd.DataFrame(main), others, bound], axis=1)


def _write(tables: list[Table], words: str, path: Path) -> None:
    if path.suffix.lower() == ".md":
        blocks = [*map(_markdown, tables), _for_markdown(words)]
    else:
        comment = textwrap.indent(textwrap.fill(_for_tex(words), 98), "% ")
        blocks = [f"{comment}\n{_TEX_RULES}", *map(_tex, tables)]
    write_atomically(path, ("\n\n".join(blocks) + "\n").encode(errors="backslashreplace"))


def _markdown(table: Table) -> str:
    def line(cells: list[str], is_best: bool) -> str:
        texts = map(_for_markdown, cells)
        return f"| {' | '.join(f'**{t}**' if is_best and t.strip() else t for t in texts)} |"

    rule = "|" + ":---|" * len(table.labels) + "---:|" * len(table.figures)
    return "\n".join([line(table.heads(), False), rule, *(line(*row) for row in table.rows())])


def _for_markdown(text: str) -> str:
    """An underscore within a word starts no emphasis."""
    return re.sub(r"[\\`*\[\]<>|&$~#]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def _tex(table: Table) -> str:
    def line(cells: list[str], is_best: bool) -> str:
        labels = [_for_tex(cell) for cell in cells[: len(table.labels)]]
        figures = [_for_tex(cell, is_figure=True) for cell in cells[len(table.labels) :]]
        texts = (rf"\textbf{{{t}}}" if is_best and t else t for t in labels + figures)
        return " & ".join(texts) + r" \\"

    return "\n".join(
        [
            rf"\begin{{tabular}}{{{'l' * len(table.labels)}{'r' * len(table.figures)}}}",
            *(r"\toprule", line(table.heads(), False), r"\midrule"),
            *(line(*row) for row in table.rows()),
            *(r"\bottomrule", r"\end{tabular}"),
        ]
    )


def _for_tex(text: str, is_figure: bool = False) -> str:
    """Braces keep signs from forming ligatures, and from being read as arguments of `\\\\`."""
    escaped = "".join(_TEX.get(sign, sign) for sign in text)
    escaped = re.sub(r"^[*\[]|(?<=-)-|`", r"{\g<0>}", escaped)
    return re.sub(r"(?<!\w)-(?=\d)", "$-$", escaped) if is_figure else escaped
