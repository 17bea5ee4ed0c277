"""BACE-1 inhibitors from MoleculeNet (Wu et al. 2018), from a local file or a cached download."""

import hashlib
import os
import tempfile
import time
import urllib.request
from http.client import HTTPException
from pathlib import Path

from flowgp.config import references
from flowgp.config.data import Bace, Reading
from flowgp.data.dataset import Source
from flowgp.data.reader.table import read_table
from flowgp.errors import FlowGPError
from flowgp.files import write_atomically

NOT_DESCRIPTORS = ("mol", "smiles", "CID", "Class", "Model", "canvasUID", "pIC50")
"""Columns to leave out. `Class` is pIC50 thresholded, and `canvasUID` correlates with it."""
MOLECULES = 1513
TIMEOUT = 30.0
"""Seconds that the server may stay silent. The whole download may take ten times as long."""
MAX_BYTES = 50_000_000


def read(settings: Bace) -> Source:
    path = settings.path or _cached(references.revealed(settings.url))
    return read_table(path, settings, settings.target, NOT_DESCRIPTORS)


def _cached(url: str) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "flowgp"
    path = cache / f"bace-{hashlib.sha256(url.encode()).hexdigest()[:12]}.csv"
    if path.is_file():
        return path
    try:
        content = _download(url)
        _validate(content)
        cache.mkdir(parents=True, exist_ok=True)
    except (OSError, HTTPException, ValueError) as error:
        raise FlowGPError(
            f"Cannot download BACE from {url} into {cache}: {str(error).rstrip('.')}. "
            "Name a copy with data.path=FILE, or another address with data.url=URL."
        ) from error
    write_atomically(path, content)
    return path


def _download(url: str) -> bytes:
    deadline = time.monotonic() + 10 * TIMEOUT
    content = bytearray()
    with urllib.request.urlopen(url, timeout=TIMEOUT) as response:
        while chunk := response.read1(1 << 16):
            content += chunk
            if len(content) > MAX_BYTES:
                raise ValueError("the file is far too large")
            if time.monotonic() > deadline:
                raise TimeoutError("timed out")
        if len(content) < int(response.headers.get("Content-Length", 0)):
            raise ConnectionError("the transfer broke off")
    return bytes(content)


def _validate(content: bytes) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bace.csv")
        path.write_bytes(content)
        try:
            table = read_table(path, Reading(), "pIC50", NOT_DESCRIPTORS).table
        except FlowGPError as error:
            raise ValueError("what came is not the BACE table") from error
    assert table is not None
    if len(table) != MOLECULES:
        raise ValueError(f"the table has {len(table):,} molecules, not {MOLECULES:,}")
