"""The logger's early start, and the store that it makes."""

import contextlib
import os
import sqlite3
import time
from pathlib import Path

import psutil
import pytest

from flowgp.tracking import empty_store, spawn
from tests.support import QUICK, run, running, wait_for, write


def loggers(pid):
    found = set()
    with contextlib.suppress(psutil.Error):
        for child in psutil.Process(pid).children():
            found |= {child.pid} if "flowgp.tracking.process" in child.cmdline() else set()
    return found


@pytest.mark.slow
def test_a_fit_keeps_the_logger_that_it_starts_before_it_has_a_config(tmp_path):
    source = """
import pathlib, time
while not pathlib.Path("go").exists():
    time.sleep(0.05)
from flowgp.flows.planar import Planar
"""
    write({"held.py": source}, tmp_path)
    with running(tmp_path, *QUICK, "flow=held:Planar") as fit:
        seen = wait_for(lambda: loggers(fit.pid), 60, fit)
        (tmp_path / "go").touch()
        while fit.poll() is None:
            seen |= loggers(fit.pid)
            time.sleep(0.05)
    assert fit.returncode == 0 and len(seen) == 1 and (tmp_path / "mlflow.db").exists()


@pytest.mark.slow
def test_a_refused_fit_leaves_no_store(tmp_path):
    run(tmp_path, "train.steps=-1", code=1)
    assert not list(tmp_path.iterdir())


def test_an_early_logger_is_ended_if_it_is_not_taken_or_its_variables_are_stale():
    others = loggers(os.getpid())
    with spawn.prestarted():
        wait_for(lambda: loggers(os.getpid()) - others)
    assert loggers(os.getpid()) <= others
    with spawn.prestarted(), spawn.start(Path.cwd(), os.environ | {"MLFLOW_X": "1"}) as process:
        assert wait_for(lambda: loggers(os.getpid()) - others) == {process.pid}
        assert psutil.Process(process.pid).environ()["MLFLOW_X"] == "1"
        process.kill()


def lines(statements):
    """The migrations write a table's constraints in no fixed order."""
    return sorted(line.strip(" \t,") for line in "\n".join(statements).splitlines())


def test_a_new_store_is_what_mlflow_would_have_made(tmp_path):
    empty_store.create(tmp_path / "new.db")
    with contextlib.closing(sqlite3.connect(tmp_path / "new.db")) as db:
        migrated = empty_store.dump().splitlines()[1:]
        assert lines(db.iterdump()) == lines(migrated), "run python -m flowgp.tracking.empty_store"


def test_a_dump_of_another_schema_is_not_used(tmp_path, monkeypatch):
    older = empty_store.DUMP.read_text().replace("at revision ", "at revision 0", 1)
    write({"older.sql": older}, tmp_path)
    monkeypatch.setattr(empty_store, "DUMP", tmp_path / "older.sql")
    empty_store.create(tmp_path / "new.db")
    assert not (tmp_path / "new.db").exists()
