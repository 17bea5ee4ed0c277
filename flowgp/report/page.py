"""`report.html`."""

from pathlib import Path

from flowgp.files import write_atomically
from flowgp.runs.output import Output


def write(output: Output) -> Path:
    path = output.root / "report.html"
    write_atomically(path, output.table().to_html(index=False))
    return path
