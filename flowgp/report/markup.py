"""Build the report's HTML. Every function escapes the text that it is given, but for `html`."""

import base64
import contextlib
import io
import itertools
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import IO, NamedTuple, Self

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flowgp import __version__
from flowgp.config.keys import Tree
from flowgp.plots.style import with_fonts
from flowgp.report.wording import Table
from flowgp.runs.payload import Info

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: white;
       max-width: 88rem; margin: 2rem auto; padding: 0 .75rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.2rem; margin: 2rem 0 .4rem; break-after: avoid }
h3 { font-size: 1rem; margin: 1.2rem 0 .2rem } p, ul { margin: .4rem 0; max-width: 56rem }
ul { padding-left: 1.2rem } a, summary { color: #1f63b5 } summary { cursor: pointer }
.charts { display: flex; flex-wrap: wrap; gap: .8rem; align-items: flex-start; margin: .6rem 0 }
.charts div { max-width: 100%; break-inside: avoid }
img { display: block; width: calc(var(--inches) * 115px); max-width: 100% }
.table { margin: .6rem 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .15em .65em; text-align: right; overflow-wrap: normal }
th { border-bottom: 1px solid #57606a } .label { text-align: left }
tbody tr:nth-child(even) { background: #f3f5f7 } .best { font-weight: 600 }
pre { background: #f3f5f7; padding: .6rem; font-size: 13px; white-space: pre-wrap }
footer { margin-top: 3rem; color: #57606a }
@media screen {
  .table, .charts div { overflow-x: auto } td { white-space: nowrap }
  img { min-width: calc(var(--inches) * 84px) } details:not([open]) + div { display: none }
}
@media print {
  body { font-size: 10pt; margin: 0 } img { width: calc(var(--inches) * 84px) }
  table { font-size: min(9pt, 105pt / var(--columns)) } th, td { padding: .15em .4em }
  th, .label { overflow-wrap: anywhere; min-width: 4em } pre { columns: 18em }
}
"""
"""A chart is never too small to read. In print, nothing scrolls or is folded."""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = {"pdf.fonttype": 42, "svg.hashsalt": "flowgp", "font.size": 9, "axes.titlesize": 9}


class Chart(NamedTuple):
    description: str
    figure: Figure

    @classmethod
    def of(cls, description: str, ax: Axes) -> Self:
        assert isinstance(ax.figure, Figure)
        return cls(description, ax.figure)

    def save(self, file: IO[bytes], kind: str) -> None:
        undated = {"CreationDate" if kind == "pdf" else "Date": None}
        figure = with_fonts(self.figure) if kind == "pdf" else self.figure
        figure.savefig(file, format=kind, dpi=150, metadata=undated)


Part = str | Chart
"""HTML, or a chart. Charts that follow one another stand side by side where there is room."""


def document(title: str, parts: Iterable[Part]) -> str:
    body = ""
    for are_charts, run in itertools.groupby(parts, lambda part: isinstance(part, Chart)):
        html = "\n".join(_image(part) if isinstance(part, Chart) else part for part in run)
        body += f'<div class="charts">{html}</div>\n' if are_charts else f"{html}\n"
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{escape(title)}</title>
<style>{_CSS}</style>
</head>
<body>
{text(title, "h1")}
{body}
<footer>flowgp {__version__}</footer>
</body>
</html>
"""


def text(words: str, tag: str = "p") -> str:
    return f"<{tag}>{escape(words)}</{tag}>"


def section(heading: str, words: str) -> str:
    return text(heading, "h2") + text(words)


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(text(item.strip(), 'li') for item in items)}</ul>"


def link(words: str, address: str) -> str:
    return f'<a href="{escape(address)}">{escape(words)}</a>'


def folded(summary: str, html: str) -> str:
    """The contents follow the `details`, since a browser does not print those within."""
    return f"<details>{text(summary, 'summary')}</details><div>{html}</div>"


def table(cells: Table) -> str:
    kinds = [' class="label"'] * len(cells.labels) + [""] * len(cells.figures)

    def row(tag: str, texts: Iterable[str], best: bool = False) -> str:
        inner = (f"<{tag}{k}>{escape(t)}</{tag}>" for k, t in zip(kinds, texts, strict=True))
        return ('<tr class="best">' if best else "<tr>") + "".join(inner) + "</tr>\n"

    head, body = row("th", cells.heads()), "".join(row("td", *each) for each in cells.rows())
    inner = f"<thead>{head}</thead><tbody>{body}</tbody>"
    return f'<div class="table"><table style="--columns: {len(kinds)}">{inner}</table></div>'


def record(starts: Sequence[Tree], infos: Iterable[Info]) -> str:
    """The section on what ran, from the manifest's `provenance` and the fits' own records."""
    versions: dict[str, set[str]] = {}
    devices = set()
    for info in infos:
        devices |= {f"{info.device} ({info.device_name or '?'})"} if info.device else set()
        for name, version in info.versions.items():
            versions.setdefault(name, set()).add(version)
    lines = []
    for start in filter(None, starts):
        versions = {name: {version} for name, version in start["versions"].items()} | versions
        said = time.strftime("Started %Y-%m-%d %H:%M UTC", time.gmtime(start["time"]))
        if commit := start.get("git_commit"):
            said += f", at the git commit {commit}" + " with changes" * start.get("git_dirty", 0)
        lines.append(said)
    lines += [f"Device: {', '.join(sorted(devices))}"] * bool(devices)
    each = [f"{name} {' and '.join(sorted(found))}" for name, found in sorted(versions.items())]
    lines += [f"Versions: {', '.join(each)}"] * bool(each)
    return text("What ran", "h2") + bullets(lines) if lines else ""


def _image(chart: Chart) -> str:
    chart.save(svg := io.BytesIO(), "svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    style = f"--inches: {chart.figure.get_figwidth():.2f}"
    return f'<div><img alt="{escape(chart.description)}" style="{style}" src="{source}"></div>'


@contextlib.contextmanager
def drawing(kind: str = "svg") -> Iterator[None]:
    """The context for drawing figures, whose text stays text. A browser's own fonts draw SVG's."""
    style = _STYLE | {"svg.fonttype": "none" if kind == "svg" else "path"}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
