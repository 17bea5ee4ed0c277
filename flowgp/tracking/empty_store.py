"""A new SQLite store from a dump of an empty one, which spares it a second of migrations.

`python -m flowgp.tracking.empty_store` writes the dump anew, for the installed MLflow.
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
    """Does nothing if MLflow has another schema by now. MLflow then makes the store itself."""
    if exists(path):
        return
    if (script := DUMP.read_text()).startswith(_HEAD.format(utils._get_latest_schema_revision())):
        # MLflow meets any fault again, and reports it.
        with contextlib.suppress(sqlite3.Error), contextlib.closing(sqlite3.connect(path)) as db:
            db.executescript(script)  # one transaction


def dump() -> str:
    """Of a store that MLflow's own migrations have made."""
    with tempfile.TemporaryDirectory() as folder:
        engine = sqlalchemy.create_engine(f"sqlite:///{folder}/empty.db")
        utils._initialize_tables(engine)
        engine.dispose()
        with contextlib.closing(sqlite3.connect(f"{folder}/empty.db")) as db:
            statements = "".join(f"{statement}\n" for statement in db.iterdump())
    return _HEAD.format(utils._get_latest_schema_revision()) + statements


if __name__ == "__main__":
    DUMP.write_text(dump())
