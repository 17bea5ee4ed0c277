"""Detect a file's format from its content, not its name, and read it into named columns."""

import gzip
import io
import zlib
from collections.abc import Collection
from pathlib import Path

from flowgp.config.data import Reading
from flowgp.data.reader import delimited, layout, limits
from flowgp.data.reader.grid import RawTable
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


def read(
    path: str | Path, options: Reading, expected: Collection[str], earlier: Reading
) -> RawTable:
    """The file's named columns. `expected` are column names that identify the header row.

    `earlier` is how the training file was read. Its encoding and sheet are preferred to a guess.
    """
    content = _content(path)
    for start, kind in _UNREAD.items():
        if content.startswith(start):
            raise FlowGPError(f"The file is {kind}. Save the table as CSV, xlsx or Parquet.")
    # These two readers are imported only when needed, since they are slow to load.
    if content.startswith(b"PAR1\x15"):
        from flowgp.data.reader import parquet

        return parquet.read(content, options)
    if content.startswith(b"PK\x03\x04"):
        from flowgp.data.reader import workbook

        grid = workbook.read(content, options, earlier.sheet)
    else:
        grid = delimited.read(content, options, earlier.encoding)
    del content
    return layout.arrange(grid, options, expected)


def _content(path: str | Path) -> bytes:
    try:
        path = Path(path).expanduser()
        limits.check(size=path.stat().st_size)
        with path.open("rb") as file:
            content = _bounded(file)
    except (OSError, RuntimeError) as error:
        raise FlowGPError(f"{getattr(error, 'strerror', None) or error}.") from error
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as packed:
            return _bounded(packed)
    except (OSError, EOFError, zlib.error) as error:
        raise FlowGPError("The file is a damaged or unfinished gzip file.") from error


def _bounded(file: io.BufferedIOBase) -> bytes:
    """Read a whole file, but fail as soon as it exceeds the size limit."""
    content = io.BytesIO()
    while chunk := file.read(1 << 20):
        content.write(chunk)
        limits.check(size=content.tell())
    return content.getvalue()
