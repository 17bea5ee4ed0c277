"""Detect a file's format from its content, not its name, and read it into named columns."""

import gzip
import io
import zlib
from pathlib import Path

from flowgp.config.data import Reading
from flowgp.data.reader import delimited, layout, limits, summaries
from flowgp.data.reader.grid import Levels, RawTable
from flowgp.errors import FlowGPError

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"%PDF-": "a PDF",
    b"BZh91": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"<!DOCTYPE": "a web page",
    b"<html": "a web page",
    b"<?xml": "XML",
    b'{"': "JSON",
    b'[{"': "JSON",
}


def read(content: bytes, options: Reading, expected: Levels) -> RawTable:
    """The file's named columns. The `expected` ones show the header, and which rows are data."""
    for start, kind in _UNREAD.items():
        if content.startswith(start):
            raise FlowGPError(f"The file is {kind}. Save the table as CSV, xlsx or Parquet.")
    # These two readers are imported only when needed, since they are slow to load.
    if content.startswith(b"PAR1\x15"):
        from flowgp.data.reader import parquet

        return summaries.removed(parquet.read(content), options, expected)
    if content.startswith(b"PK\x03\x04"):
        from flowgp.data.reader import workbook

        grid = workbook.read(content, options)
    else:
        grid = delimited.read(content, options)
    raw = layout.arrange(grid, options, expected)
    return layout.named(summaries.removed(raw, options, expected))


def content_of(path: str | Path) -> bytes:
    """The file's bytes, unpacked if it is gzipped."""
    try:
        with Path(path).expanduser().open("rb") as file:
            return _bounded(gzip.GzipFile(fileobj=file) if file.peek()[:2] == b"\x1f\x8b" else file)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FlowGPError("The file is a damaged or unfinished gzip file.") from error
    except (OSError, RuntimeError) as error:
        raise FlowGPError(f"{getattr(error, 'strerror', None) or error}.") from error


def _bounded(file: io.BufferedIOBase) -> bytes:
    limits.check(size=len(content := file.read(limits.MAX_BYTES + 1)))
    return content
