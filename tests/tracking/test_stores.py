"""Opening a store: a new, damaged, older or newer SQLite file, PostgreSQL, and the experiment."""

import contextlib
import json
import os
import shutil
import sqlite3
import subprocess
import tempfile
from pathlib import Path

import psycopg2
import pytest
from mlflow import MlflowClient
from mlflow.store.db import utils

from flowgp.config.tracking import Tracking
from flowgp.errors import NotStarted
from flowgp.tracking import connection, sqlite_file
from flowgp.tracking.messages import PARENT
from flowgp.tracking.tracker import Tracker
from tests import support
from tests.support import QUICK, mlflow_runs, results
from tests.tracking.projects import project, runs, unlogged, uri_of

DAMAGE = {
    "header": lambda data: bytes(100) + data[100:],
    "middle": lambda data: data[: len(data) // 4] + bytes(len(data) // 2) + data[-len(data) // 4 :],
    "end": lambda data: data[: len(data) // 2],
}


def sql(path, statement, *values):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement, values).fetchall()


def refusal(uri):
    with Tracker(Tracking(uri=uri)) as tracker, pytest.raises(NotStarted) as refused:
        tracker.wait_until_connected()
    return str(refused.value)


@pytest.mark.slow
def test_a_refused_fit_leaves_no_store(cli, tmp_path):
    assert cli("train.steps=-1").code == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_new_store_appears_whole_or_not_at_all(tmp_path, monkeypatch):
    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr("alembic.op.create_index", lambda *_, **__: os.kill(os.getpid(), 2))
        connection.connect(uri_of(tmp_path))
    assert not (tmp_path / "mlflow.db").exists()
    (default,) = connection.connect(uri_of(tmp_path)).search_experiments()
    assert default.artifact_location == (tmp_path / "mlartifacts/0").as_uri()


@pytest.mark.slow
@pytest.mark.parametrize("where", DAMAGE)
def test_resume_rebuilds_a_damaged_store(cli, tmp_path, where):
    path = project(tmp_path) / "mlflow.db"
    assert cli("resume", "out").code == 0 and not list(tmp_path.glob("*damaged*"))
    before = runs(tmp_path)
    path.write_bytes(damaged := DAMAGE[where](path.read_bytes()))
    ran = cli("resume", "out")
    (aside,) = tmp_path.glob("mlflow.db.damaged-*")
    assert ran.code == 0 and aside.name in ran.err and aside.read_bytes() == damaged
    after = runs(tmp_path)
    assert [after[k].info.status for k in (PARENT, 0, 1)] == ["FINISHED"] * 3
    assert after[1].data.metrics == before[1].data.metrics
    stored = json.loads((tmp_path / "out/trials/1/result.json").read_text())["mlflow_run_id"]
    assert stored == results("out")["mlflow_run_id"][1] == after[1].info.run_id
    assert stored != before[1].info.run_id


def test_a_dry_run_leaves_a_damaged_store_alone(cli):
    folder = shutil.copytree(support.ROOT / "tests/released/sweep-1", "out")
    manifest = json.loads(Path(folder, "run.json").read_text())
    manifest["settings"]["tracking"]["enabled"] = True
    support.write({"out/run.json": json.dumps(manifest), "mlflow.db": "no database" * 99})
    assert "1 new trial" in cli.ok("extend", "out", "seed=range(3)", "dry_run=true").out
    assert Path("mlflow.db").read_text() == "no database" * 99


def test_a_new_run_leaves_a_damaged_store_alone_and_names_the_remedy(tmp_path):
    (tmp_path / "mlflow.db").write_bytes(damaged := b"no database" * 99)
    assert "flowgp resume DIR" in refusal(uri_of(tmp_path))
    assert (tmp_path / "mlflow.db").read_bytes() == damaged


def test_a_locked_or_missing_store_is_not_damaged(tmp_path):
    path = tmp_path / "mlflow.db"
    assert not sqlite_file.is_damaged(path) and not path.exists()
    with contextlib.closing(sqlite3.connect(project(tmp_path, logged=False) / path.name)) as db:
        db.execute("BEGIN EXCLUSIVE")
        assert not sqlite_file.is_damaged(path)


@pytest.mark.slow
def test_an_older_mlflows_store_is_upgraded_and_a_copy_kept(tmp_path, monkeypatch, capsys):
    """The next version of MLflow is this one with one more migration."""
    before, path = runs(project(tmp_path / "old")), tmp_path / "mlflow.db"
    shutil.copy(tmp_path / "old/mlflow.db", path)
    ((revision,),) = sql(path, "SELECT * FROM alembic_version")
    migrations = Path(utils._get_package_dir(), "store/db_migrations")
    later = shutil.copytree(migrations, tmp_path / "next/store/db_migrations")
    script = f"revision, down_revision = 'next', '{revision}'\ndef upgrade(): pass"
    (later / "versions/next.py").write_text(script)
    monkeypatch.setattr(utils, "_get_package_dir", lambda: str(tmp_path / "next"))

    client = connection.connect(uri_of(tmp_path))
    (backup,) = tmp_path.glob("mlflow.db.before-upgrade-*")
    assert backup.name in capsys.readouterr().err
    assert client.get_run(before[0].info.run_id).data.metrics == before[0].data.metrics
    assert sql(path, "SELECT * FROM alembic_version") == [("next",)]
    assert sql(backup, "SELECT * FROM alembic_version") == [(revision,)]


@pytest.mark.slow
def test_a_newer_mlflows_store_is_left_as_it_is(tmp_path):
    sql(
        path := project(tmp_path, False) / "mlflow.db", "UPDATE alembic_version SET version_num = 1"
    )
    before = path.read_bytes()
    assert "Run: pip install --upgrade mlflow" in refusal(uri_of(tmp_path))
    assert path.read_bytes() == before and not list(tmp_path.glob("*upgrade*"))


@pytest.mark.slow
@pytest.mark.parametrize("variable", ["MLFLOW_EXPERIMENT_NAME", "MLFLOW_EXPERIMENT_ID"])
def test_the_environment_names_the_experiment_and_resume_stays_in_it(
    cli, tmp_path, monkeypatch, variable
):
    client = MlflowClient(uri_of(project(tmp_path, logged=False)))
    values = {name: client.create_experiment(name, str(tmp_path / name)) for name in ("a", "b")}
    values = values if variable.endswith("ID") else {name: name for name in values}
    monkeypatch.setenv(variable, values["a"])
    assert cli(*QUICK, "tracking.log_model=false", "output_dir=fit").code == 0
    monkeypatch.setenv(variable, values["b"])
    assert cli("resume", "fit").code == 0
    assert [len(mlflow_runs(tmp_path, name)[1]) for name in "ab"] == [1, 0]
    with Tracker(Tracking(experiment="flowgp")) as tracker:
        tracker.wait_until_connected()
        assert tracker.experiment() == "flowgp"


def test_an_unknown_experiment_id_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "77")
    assert "77" in refusal(uri_of(project(tmp_path, logged=False)))


@pytest.fixture
def postgres():
    """The address of a new PostgreSQL server, with a password and an option that is secret."""
    installed = Path("/usr/lib/postgresql").glob("*/bin/initdb")
    support.require(found := shutil.which("initdb") or max(installed, default=""), "PostgreSQL")
    programs, port = Path(found).resolve().parent, support.free_port()
    user = {"user": "nobody"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as folder:  # PostgreSQL's user cannot enter pytest's
        Path(folder).chmod(0o777)
        Path(folder, "password").write_text("s3cret-one")
        options = ["--auth=scram-sha-256", "--pwfile=password", "--username=ada", "--no-sync"]
        initdb = [programs / "initdb", *options, "--locale=C", "--encoding=UTF8", "data"]
        subprocess.run(initdb, cwd=folder, check=True, capture_output=True, **user)
        command = [programs / "postgres", "-D", "data", "-F", "-h", "127.0.0.1", "-k", ""]
        with support.background([*command, "-p", port], folder, cwd=folder, **user) as server:
            support.wait_for(lambda: "ready to accept" in server.log.read_text(), process=server)
            yield f"ada:s3cret-one@127.0.0.1:{port}/postgres?sslpassword=s3cret-two"
            server.send_signal(3)  # its immediate shutdown
            server.wait()


@pytest.mark.slow
def test_postgresql_works_with_and_without_a_driver_in_the_uri(
    cli, tmp_path, monkeypatch, postgres
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"postgresql://{postgres}")
    fit = cli(*QUICK, "tracking.log_model=false", "output_dir=fit")
    again = cli("resume", "fit")
    unlogged(tmp_path / "out", 6)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"postgresql+psycopg2://{postgres}")
    sweep = cli("resume", "out")
    assert (fit.code, again.code, sweep.code) == (0, 0, 0), (fit, again, sweep)
    _, found = mlflow_runs(uri)
    assert [run.info.status for run in found] == ["FINISHED"] * 8
    assert len(list(tmp_path.glob("mlartifacts/*/artifacts/predictions.csv"))) == 7

    with contextlib.closing(psycopg2.connect(f"postgresql://{postgres}")) as db, db:
        db.cursor().execute("UPDATE alembic_version SET version_num = 'old'")
    refused = refusal(f"{uri}&connect_timeout=9")  # another URI, or MLflow would reuse its store
    assert "run: mlflow db upgrade 'postgresql+psycopg2://ada:***@127.0.0.1" in refused
    assert "s3cret" not in repr([fit, again, sweep, refused, [vars(run.data) for run in found]])
    assert not [p for p in tmp_path.rglob("*") if p.is_file() and b"s3cret" in p.read_bytes()]
