"""A SQLite store in a project that has been moved or copied, or whose folder has an odd name."""

import contextlib
import os
import re
import shlex
import shutil
import sqlite3
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest
import sqlalchemy
from mlflow import MlflowClient

from flowgp.config.passwords import redact
from flowgp.files import find_moved
from flowgp.tracking import store
from flowgp.tracking.messages import Ended
from flowgp.tracking.relocation import locate, repair
from tests import support
from tests.tracking.projects import connect, id_of, logger, project, resume, uri_of

NAMES = ["why?", "a?b=c", "100%25 done", "50%fat", "#1", "a:b@c", "a;pwd=b", "'\"\\", "é θ", "***"]
ODD = " ".join(NAMES)


def sql(folder, statement, *values):
    with contextlib.closing(sqlite3.connect(folder / "mlflow.db")) as db, db:
        return db.execute(statement, values).fetchall()


def mentions(folder, other):
    """The rows of the store in `folder` that name a path in `other`."""
    with contextlib.closing(sqlite3.connect(folder / "mlflow.db")) as db:
        return [row for row in db.iterdump() if f"{other}/" in row]


def location(folder):
    return sql(folder, "SELECT artifact_location FROM experiments WHERE name = 'flowgp'")[0][0]


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def as_released(folder):
    sql(folder, "DELETE FROM experiment_tags WHERE key = ?", store.BESIDE)
    default = str(folder / "mlruns/0")
    sql(folder, "UPDATE experiments SET artifact_location = ? WHERE experiment_id = 0", default)


@contextlib.contextmanager
def serving(folder, *arguments, prefix=()):
    """Yields a function that gets a page of `flowgp ui`."""
    with support.running(folder, *arguments, "--port", 0, prefix=prefix) as ui:
        pattern = re.compile(r"http://127\.0\.0\.1:\d+/")
        root = support.wait_for(lambda: pattern.search(ui.log.read_text()), process=ui)[0]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        yield lambda page: opener.open(root + page).read()


def test_moved_paths_are_ordered_by_folder_and_then_by_length(tmp_path):
    places = [tmp_path / name for name in ("new/data/x", "new/x", "old/data/x", "x")]
    for place in places:
        place.mkdir(parents=True)
    near = [tmp_path / "new", tmp_path / ("too long" * 99), tmp_path / "new/data", tmp_path]
    assert list(find_moved(Path("/gone/old/data/x"), near)) == places


@pytest.mark.parametrize("name", NAMES)
def test_a_folder_of_any_name_keeps_its_store(tmp_path, monkeypatch, name):
    (folder := tmp_path / name).mkdir()
    monkeypatch.chdir(folder)
    uri = store.resolve(None)
    assert sqlalchemy.make_url(uri).database == str(folder / "mlflow.db")
    assert store.resolve(redact(uri)) == store.resolve(f"sqlite:///{folder}/mlflow.db") == uri


@pytest.mark.parametrize(
    ("typed", "file", "options"),
    [
        ("x.db?timeout=30", "x.db", {"timeout": "30"}),
        ("a%20b/x.db", "a b/x.db", {}),
        (":memory:", ":memory:", {}),
    ],
)
def test_a_typed_uri_keeps_its_meaning(tmp_path, monkeypatch, typed, file, options):
    (folder := tmp_path / ODD).mkdir()
    monkeypatch.chdir(folder)
    url = sqlalchemy.make_url(uri := store.resolve(f"sqlite:///{typed}"))
    assert (url.database, url.query) == (str(folder / file), options)
    assert store.sqlite_path(uri) == folder / file


def test_a_moved_project_takes_every_location_along(tmp_path):
    old = project(tmp_path / "old")
    client, (run, *_) = support.mlflow_runs(old)
    model = client.create_logged_model(run.info.experiment_id)
    client.create_registered_model("best")
    client.create_model_version("best", model.artifact_location)
    new = old.rename(tmp_path / ODD)
    assert locate(uri_of(old) + "?timeout=9", new / "out", id_of(new)) == uri_of(new) + "?timeout=9"
    resume(new)
    assert list(tmp_path.iterdir()) == [new]
    assert mentions(new, old) == []
    assert len(list(new.glob("mlartifacts/*"))) == 3  # the runs, and no trace of the check
    client, runs = support.mlflow_runs(uri_of(new))
    assert [run.data.tags["flowgp.output_dir"] for run in runs] == [str(new / "out")] * 3
    assert all(client.list_artifacts(run.info.run_id) for run in runs)


@pytest.mark.parametrize("place", ["copy", "old/backup"])
def test_a_copy_never_writes_to_the_original(tmp_path, monkeypatch, place):
    monkeypatch.chdir(old := project(tmp_path / "old"))
    copy = shutil.copytree(old, tmp_path / "staged").rename(tmp_path / place)
    before = files(tmp_path)
    assert locate(uri_of(old), copy / "out", id_of(copy)) == uri_of(copy)
    assert locate(uri_of(old), old / "out", id_of(old)) == uri_of(old)
    assert files(tmp_path) == before
    resume(copy)
    changed = {path for path, _ in files(tmp_path).items() - before.items()}
    assert changed and all(path.is_relative_to(copy) for path in changed)


def test_a_store_is_located_by_its_runs_even_while_it_is_locked(tmp_path):
    old = project(tmp_path / "old")
    run_id, new = id_of(old), old.rename(tmp_path / "new")
    other = project(new / "other", logged=False)
    (other / "out/mlflow.db").write_text("no database")
    with contextlib.closing(sqlite3.connect(new / "mlflow.db")) as db:
        db.execute("BEGIN EXCLUSIVE")
        assert locate(uri_of(old), other / "out", run_id) == uri_of(new)


def test_without_runs_a_store_is_kept_only_if_its_folder_is_there(tmp_path):
    for uri in (None, "http://server", uri_of(tmp_path)):
        assert locate(uri, tmp_path / "out", "id") == uri
    assert locate(uri_of(tmp_path / "gone"), tmp_path / "out", "id") is None
    assert not list(tmp_path.iterdir())


def test_locating_imports_no_mlflow():
    code = "import sys, flowgp.tracking.relocation; assert 'mlflow' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("released", [False, True])
def test_a_store_without_artifacts_follows_too(tmp_path, released):
    connect(folder := project(tmp_path / "old", logged=False))
    if released:
        as_released(folder)
    for name in ("new", "newer"):
        connect(folder := folder.rename(tmp_path / name))
        assert list(tmp_path.iterdir()) == [folder]


def test_artifacts_that_stayed_behind_are_left_there(tmp_path):
    old = project(tmp_path / "old")
    (tmp_path / "mlartifacts").mkdir()
    repair((old / "mlflow.db").rename(tmp_path / "mlflow.db"))
    assert location(tmp_path) == (old / "mlartifacts").as_uri()


def test_a_chosen_location_is_left_alone_even_while_it_is_away(tmp_path):
    old, chosen = project(tmp_path / "old", logged=False), tmp_path / "disk/mlartifacts"
    kind = {store.KIND: "custom_model_development"}
    MlflowClient(uri_of(old)).create_experiment("flowgp", chosen.as_uri(), kind)
    resume(old)
    chosen.parent.rename(tmp_path / "unmounted")
    repair((new := old.rename(tmp_path / "new")) / "mlflow.db")
    assert location(new) == chosen.as_uri()


def test_a_logger_outlasts_a_repair_from_another_mount(tmp_path):
    folder = project(tmp_path / "data", logged=False)
    log = logger(folder).log
    repair(folder.rename(tmp_path / "host") / "mlflow.db")
    (tmp_path / "host").rename(folder)
    log(Ended(0))
    assert list(tmp_path.iterdir()) == [folder]


@pytest.mark.parametrize(("name", "stray"), [("why?", "why"), ("1%25", "1%/mlflow.db")])
def test_a_store_that_the_release_misplaced_is_found(cli, tmp_path, monkeypatch, name, stray):
    folder, stray = project(tmp_path / name), tmp_path / stray
    stray.parent.mkdir(exist_ok=True)
    (folder / "mlflow.db").rename(stray)
    written, run_id = f"sqlite:///{folder}/mlflow.db", id_of(folder)
    assert store.sqlite_path(locate(written, folder / "out", run_id)) == stray
    assert locate(written, shutil.copytree(folder, tmp_path / "copy") / "out", run_id) is None
    monkeypatch.chdir(folder)
    subprocess.run(cli("ui").err.partition("move it here: ")[2], shell=True, check=True)
    assert store.resolve(locate(written, folder / "out", run_id)) == uri_of(folder)


@pytest.mark.slow
def test_a_fit_in_an_odd_folder_is_served_after_a_move(cli, tmp_path):
    (old := tmp_path / ODD).mkdir()
    support.run(old, *support.QUICK, "output_dir=out", "tracking.log_model=false")
    assert list(tmp_path.iterdir()) == [old]
    assert {p.name for p in old.iterdir()} == {"mlartifacts", "mlflow.db", "mlflow.db.lock", "out"}
    hint = shlex.split(cli("report", old / "out").out.partition("Compare the runs: flowgp")[2])
    new = old.rename(tmp_path / f"{ODD} 2")
    ((run,),) = sql(new, "SELECT run_uuid FROM runs")
    command, folder = hint
    with serving(new / "out", command, tmp_path / folder.replace("/out", " 2/out")) as get:
        assert get(f"get-artifact?run_uuid={run}&path=theta.png").startswith(b"\x89PNG")
    assert list(tmp_path.iterdir()) == [new]


@pytest.mark.slow
def test_a_moved_store_that_is_read_only_is_served(tmp_path):
    new = project(tmp_path / "old").rename(tmp_path / "new")
    (new / "mlflow.db.lock").unlink(missing_ok=True)
    (new / "mlflow.db").chmod(0o444)
    new.chmod(0o555)
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    support.require(not prefix or shutil.which("setpriv"), "setpriv, to bind root to permissions")
    with serving(tmp_path, "ui", "--uri", uri_of(new), prefix=prefix) as get:
        assert b'"flowgp"' in get("api/2.0/mlflow/experiments/search?max_results=9")
    assert location(new) == (tmp_path / "old/mlartifacts").as_uri()
