"""Build the report's HTML. Every function escapes the text that it is given."""

import base64
import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator
from html import escape

import matplotlib.style
from matplotlib.figure import Figure

from flowgp import __version__
from flowgp.report.wording import Table

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: white;
       max-width: 80rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.2rem; margin: 2.2rem 0 .4rem }
h3 { font-size: 1rem; margin: 1.2rem 0 .2rem } p { margin: .4rem 0 }
img { display: block; max-width: 100%; margin: .6rem 0 }
.table { overflow-x: auto; margin: .6rem 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .6rem; text-align: right; white-space: nowrap }
th { border-bottom: 1px solid #57606a; white-space: normal; overflow-wrap: normal }
.label { text-align: left }
tbody tr:nth-child(even) { background: #f3f5f7 } .best { font-weight: 600 }
pre { background: #f3f5f7; padding: .6rem; font-size: 13px; white-space: pre-wrap }
summary { cursor: pointer; color: #1f63b5 } footer { margin-top: 3rem; color: #57606a }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "flowgp", "font.size": 9, "axes.titlesize": 9}


def document(title: str, parts: Iterable[str]) -> str:
    body = "\n".join(parts)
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


def folded(summary: str, html: str) -> str:
    return f"<details>{text(summary, 'summary')}{html}</details>"


def table(cells: Table) -> str:
    kinds = [' class="label"'] * len(cells.labels) + [""] * len(cells.figures)

    def row(tag: str, texts: Iterable[str], best: bool = False) -> str:
        inner = (f"<{tag}{k}>{escape(t)}</{tag}>" for k, t in zip(kinds, texts, strict=True))
        return ('<tr class="best">' if best else "<tr>") + "".join(inner) + "</tr>\n"

    head = row("th", [*cells.labels, *cells.figures])
    rows = zip(*cells.labels.values(), *cells.figures.values(), strict=True)
    body = "".join(row("td", texts, "best" in texts[len(cells.labels) :]) for texts in rows)
    return f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def image(figure: Figure, description: str) -> str:
    figure.savefig(svg := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    encoded = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{encoded}">'


@contextlib.contextmanager
def drawing() -> Iterator[None]:
    """The context for drawing figures. SVG text stays text, so the browser's fonts draw it."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield
