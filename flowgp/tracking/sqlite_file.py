"""The file of a SQLite store: create it, upgrade its schema, or set it aside if it is damaged.

MLflow's migrations are not atomic. So they run on a copy, which replaces the store's contents in
one transaction.
"""

import contextlib
import sqlite3
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from flowgp.errors import FlowGPError
from flowgp.files import exists, write_atomically
from flowgp.tracking import store

_DEFAULT_EXPERIMENT = """
    INSERT OR REPLACE INTO experiments (experiment_id, name, artifact_location, lifecycle_stage)
    VALUES (0, 'Default', ?, 'active')
"""


def locked(path: Path) -> filelock.BaseFileLock:
    """The lock for opening the store, so that one process creates or upgrades it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return filelock.FileLock(f"{path}.lock")


def create(path: Path) -> None:
    import mlflow

    with _scratch() as new:
        try:
            mlflow.MlflowClient(f"sqlite:///{new}")
        except mlflow.MlflowException as error:
            # Its last step pastes the working directory, quotes and all, into this statement.
            if "INSERT INTO experiments" not in str(error):
                raise
        with _opened(new) as db, db:
            db.execute(_DEFAULT_EXPERIMENT, [(store.artifacts_beside(path) / "0").as_uri()])
        _copy(new, path)


def upgrade(path: Path) -> Path:
    """Bring an older MLflow's store to the installed one's schema. Returns the path of a backup."""
    import mlflow.db

    with _scratch() as new:
        _copy(path, new)
        mlflow.db.commands.main(["upgrade", f"sqlite:///{new}"], standalone_mode=False)
        _copy(path, backup := _dated(path, "before-upgrade"))
        _copy(new, path)
    return backup


def is_damaged(path: Path) -> bool:
    """Read the whole file. One that is missing, locked or out of reach is not damaged."""
    try:
        with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", 1, uri=True)) as db:
            return db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",)
    except sqlite3.Error as error:
        faults = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR
        return getattr(error, "sqlite_errorcode", 0) & 0xFF in faults
    except UnicodeDecodeError:  # SQLite's message quotes the damage
        return True


def set_aside(path: Path) -> Path:
    """Keep the store under a new name, which is returned, and leave an empty file in its place.

    The file is not renamed, since other processes may have it open.
    """
    aside = _dated(path, "damaged")
    try:
        with locked(path), path.open("r+b") as file:
            write_atomically(aside, iter(lambda: file.read(2**20), b""))
            for suffix in ("-journal", "-wal", "-shm"):
                if exists(journal := Path(f"{path}{suffix}")):
                    journal.rename(f"{aside}{suffix}")
            file.truncate(0)
    except OSError as error:
        raise FlowGPError(f"Cannot set the damaged store {path} aside: {error.strerror}.") from None
    return aside


def _dated(path: Path, label: str) -> Path:
    name = f"{path.name}.{label}-{time.strftime('%Y-%m-%d_%H-%M-%S')}"
    while exists(path.with_name(name)):
        name += "+"
    return path.with_name(name)


def _copy(source: Path, target: Path) -> None:
    with _opened(source) as read, _opened(target) as written:
        read.backup(written)


def _opened(path: Path) -> contextlib.AbstractContextManager[sqlite3.Connection]:
    return contextlib.closing(sqlite3.connect(path, timeout=30))


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder, "mlflow.db")
