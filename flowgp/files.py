"""Atomic writes, and finding files that have moved or that ship with flowgp."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from flowgp.errors import FlowGPError

PARTIAL = ".partial"
"""The suffix of the temporary file of an atomic write."""


def shipped(name: str) -> Path:
    """The data folder `name`: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name


def find_moved(path: Path, near: Iterable[Path]) -> Iterator[Path]:
    """The existing paths that the absolute `path` may have been moved or copied to.

    For `/a/b/c` these are `a/b/c`, `b/c` and `c`, under each folder of `near` in order.
    """
    tails = [Path(*path.parts[start:]) for start in range(1, len(path.parts))]
    candidates = dict.fromkeys(folder / tail for folder in near for tail in tails)
    return filter(exists, candidates)


def exists(path: Path) -> bool:
    """Unlike `Path.exists`, this does not raise in a folder that cannot be read."""
    return os.access(path, os.F_OK)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FlowGPError(f"Cannot make {path}: {error.strerror}.") from error


def write_with_folders(path: Path, content: bytes | str) -> None:
    make_folder(path.parent)
    write_atomically(path, content)


def write_atomically(path: Path, content: bytes | str | Iterator[bytes]) -> None:
    """Replace `path` in one step, once all of `content` is on the disk."""
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    content = content.encode() if isinstance(content, str) else content
    try:
        with partial.open("wb") as file:
            file.writelines(content if isinstance(content, Iterator) else [content])
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError):
            raise FlowGPError(f"Cannot write {path}: {error.strerror}.") from error
        raise
