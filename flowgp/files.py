"""Files that are either whole or absent, those that have moved, and those that come with flowgp."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from flowgp.errors import FlowGPError

PARTIAL = ".partial"


def shipped(name: str) -> Path:
    """A folder that a wheel has inside the package, and a checkout beside it."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name


def whereabouts(path: Path, near: Iterable[Path]) -> Iterator[Path]:
    """The files or folders that the absolute `path` may have become by a move or a copy.

    They are its tails under each folder of `near` in turn, the longest tail first.
    """
    tails = [Path(*path.parts[start:]) for start in range(1, len(path.parts))]
    places = dict.fromkeys(folder / tail for folder in near for tail in tails)
    return filter(exists, places)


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
