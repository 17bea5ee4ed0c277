"""BACE-1 inhibitors from MoleculeNet (Wu et al. 2018), from a local file or a cached download."""

import hashlib
import os
import urllib.request
from http.client import HTTPException
from pathlib import Path

from flowgp.config import references
from flowgp.config.data import Bace
from flowgp.data.dataset import Source
from flowgp.data.reader.table import read_table
from flowgp.errors import FlowGPError
from flowgp.files import write_atomically

NOT_DESCRIPTORS = ("mol", "smiles", "CID", "Class", "Model", "canvasUID", "pIC50")
"""Columns to leave out. `Class` is pIC50 thresholded, and `canvasUID` correlates with it."""
MOLECULES = 1513
TIMEOUT = 30.0
"""Seconds that the server may stay silent."""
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
        cache.mkdir(parents=True, exist_ok=True)
    except (OSError, HTTPException, ValueError) as error:
        raise FlowGPError(
            f"Cannot download BACE from {url} into {cache}: {str(error).rstrip('.')}. "
            "Name a copy with data.path=FILE, or another address with data.url=URL."
        ) from error
    write_atomically(path, content)
    return path


def _download(url: str) -> bytes:
    with urllib.request.urlopen(url, timeout=TIMEOUT) as response:
        content = response.read(MAX_BYTES)
    if len(content) < min(int(response.headers.get("Content-Length", 0)), MAX_BYTES):
        raise ConnectionError("the transfer broke off")
    if b"pIC50" not in (lines := content.strip().splitlines() or [b""])[0]:
        raise ValueError("what came is not the BACE table")
    if len(lines) - 1 != MOLECULES:
        raise ValueError(f"the table has {len(lines) - 1:,} molecules, not {MOLECULES:,}")
    return content
