"""Files that are either whole or absent."""

import os
import uuid
from pathlib import Path

from flowgp.errors import FlowGPError

PARTIAL = ".partial"


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace `path` in one step, once all of `content` is on the disk."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise FlowGPError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        if partial.exists():
            partial.unlink()
