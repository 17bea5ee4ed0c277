"""Create a SQLite store from the dump of an empty one, which saves a second of migrations.

`python -m flowgp.tracking.empty_store` regenerates the dump for the installed MLflow.
"""

import contextlib
import sqlite3
import tempfile
from pathlib import Path

import sqlalchemy
from mlflow.store.db import utils

from flowgp.files import exists

DUMP = Path(__file__).with_suffix(".sql")
_HEAD = "-- MLflow's schema (Apache License 2.0) at revision {}. Written by empty_store.py.\n"


def create(path: Path) -> None:
    """Create the store, unless it exists or the dump's schema is not the installed MLflow's."""
    if exists(path):
        return
    if (script := DUMP.read_text()).startswith(_HEAD.format(utils._get_latest_schema_revision())):
        # After an error here, MLflow meets the same one and reports it.
        with contextlib.suppress(sqlite3.Error), contextlib.closing(sqlite3.connect(path)) as db:
            db.executescript(script)  # one transaction


def dump() -> str:
    """The SQL of an empty store, as MLflow's own migrations make it."""
    with tempfile.TemporaryDirectory() as folder:
        engine = sqlalchemy.create_engine(f"sqlite:///{folder}/empty.db")
        utils._initialize_tables(engine)
        engine.dispose()
        with contextlib.closing(sqlite3.connect(f"{folder}/empty.db")) as db:
            statements = "".join(f"{statement}\n" for statement in db.iterdump())
    return _HEAD.format(utils._get_latest_schema_revision()) + statements


if __name__ == "__main__":
    DUMP.write_text(dump())
