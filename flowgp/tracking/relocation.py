"""Find a SQLite store whose project has been moved or copied, and repair the paths in it."""

import contextlib
import sqlite3
from pathlib import Path
from urllib.parse import unquote

from flowgp.errors import FlowGPError
from flowgp.files import exists, find_moved
from flowgp.runs.output_dir import OutputDir
from flowgp.tracking import store

_LOCATIONS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
    ("trace_tags", "value"),
)
"""The tables and columns in which MLflow keeps artifact locations."""
_OUTPUT_DIRS = """
    SELECT DISTINCT folder.value, id.value FROM tags id JOIN tags folder USING (run_uuid)
    WHERE id.key = 'flowgp.id' AND folder.key = 'flowgp.output_dir'
"""


def locate(uri: str | None, root: Path, folder_id: str) -> str | None:
    """The URI of the store for the output folder at `root`, whose manifest records `uri`.

    That is the nearest store with runs tagged with the manifest's id, `folder_id`. Failing that it
    is `uri` if its directory still exists, and otherwise None, the default store. Nothing is
    written.
    """
    if not uri or not (path := store.sqlite_path(uri)):
        return uri
    written, options = store.split(uri)
    stray = misplaced(written)
    for found in (*find_moved(path, [root, *root.parents, Path.cwd()]), stray):
        if found and (began := _output_dir(found, folder_id)):
            project = written.parent
            if found == stray and project in began.parents and project not in root.parents:
                return None  # the project has left this store behind, and taken its artifacts
            return uri if _same(found, path) else store.sqlite_uri(found, options)
    return uri if exists(path.parent) else None


def misplaced(path: Path) -> Path | None:
    """The file that a URI with `path` unescaped really opens, if `%` or `?` make it another."""
    opened = Path(unquote(str(path).partition("?")[0]))
    return None if opened == path else opened


def repair(path: Path) -> None:
    """Update the store's paths to the artifacts and output folders that have moved with it.

    The file must have MLflow's tables. If nothing has moved, it is only read.
    """
    with contextlib.closing(sqlite3.connect(path, timeout=30)) as db, db:
        here = store.artifacts_beside(path)
        if moved := [old for old in _other_folders(db, here) if _has_moved(db, old, here)]:
            for old in moved:
                _move_artifacts(db, old.as_uri(), here.as_uri())
            _move_output_dirs(db, path.parent)


def _output_dir(path: Path, folder_id: str) -> Path | None:
    """Where the store at `path` has the output folder with that id, if it has any of its runs."""
    query = f"{_OUTPUT_DIRS} AND id.value = ? LIMIT 1"
    # Only the first mode reads past a lock or a crash's journal, and only the second reads a WAL.
    for options in ("mode=ro&immutable=1", "mode=ro"):
        with (
            contextlib.suppress(sqlite3.Error),
            contextlib.closing(sqlite3.connect(f"{path.as_uri()}?{options}", 1, uri=True)) as db,
        ):
            if row := db.execute(query, [folder_id]).fetchone():
                return Path(row[0])
    return None


def _other_folders(db: sqlite3.Connection, here: Path) -> list[Path]:
    """The experiments' artifact folders that have the name of `here`, but another parent."""
    query = "SELECT DISTINCT artifact_location FROM experiments WHERE artifact_location GLOB ?"
    rows = db.execute(query, [f"file:///*{here.name}"])
    folders = (Path(unquote(location.removeprefix("file://"))) for (location,) in rows)
    return [old for old in folders if old.name == here.name and not _same(old.parent, here.parent)]


def _has_moved(db: sqlite3.Connection, old: Path, here: Path) -> bool:
    """Whether the artifact folder `old` has moved to `here`, going by the runs' artifacts.

    If neither folder has any, it has moved only if flowgp had put it beside the store.
    """
    query = "SELECT run_uuid FROM runs WHERE instr(artifact_uri, ?) = 1"
    runs = [run for (run,) in db.execute(query, [f"{old.as_uri()}/"])]
    if any(exists(here / run) for run in runs):
        return True
    return _was_beside(db, old) and not any(exists(old / run) for run in runs)


def _was_beside(db: sqlite3.Connection, old: Path) -> bool:
    """Whether flowgp, and not the user, chose the artifact folder `old`.

    Older stores lack the tag that says so. But the location of their experiment 0 shows the working
    directory in which they were made, and so where a default store was.
    """
    query = """
        SELECT 1 FROM experiments JOIN experiment_tags USING (experiment_id)
        WHERE artifact_location = ? AND (key = ? OR key = ? AND ? IN (
            SELECT artifact_location FROM experiments WHERE experiment_id = 0))
    """
    values = old.as_uri(), store.BESIDE, store.KIND, str(old.with_name("mlruns") / "0")
    return db.execute(query, values).fetchone() is not None


def _move_artifacts(db: sqlite3.Connection, old: str, new: str) -> None:
    db.execute(
        "INSERT OR IGNORE INTO experiment_tags (key, value, experiment_id) "
        "SELECT ?, 'true', experiment_id FROM experiments WHERE artifact_location = ?",
        [store.BESIDE, old],
    )
    for table, column in _LOCATIONS:
        db.execute(
            f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
            f"WHERE instr({column} || '/', :old || '/') = 1",
            {"old": old, "new": new},
        )


def _move_output_dirs(db: sqlite3.Connection, home: Path) -> None:
    """Point the tags with a folder's paths at the folder nearest to `home` that has the same id."""
    for old, folder_id in db.execute(_OUTPUT_DIRS).fetchall():
        candidates = (home, *find_moved(Path(old), [home, *home.parents]))
        if new := next((folder for folder in candidates if _has_id(folder, folder_id)), None):
            db.execute(
                "UPDATE tags SET value = :new || substr(value, length(:old) + 1) WHERE key IN "
                "('flowgp.output_dir', 'model_file') AND instr(value || '/', :old || '/') = 1",
                {"old": old, "new": str(new)},
            )


def _has_id(folder: Path, folder_id: str) -> bool:
    try:
        return OutputDir.open(folder).manifest.get("id") == folder_id
    except FlowGPError:
        return False


def _same(one: Path, other: Path) -> bool:
    return exists(one) and exists(other) and one.resolve() == other.resolve()
