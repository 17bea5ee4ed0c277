"""MLflow behind the results: a backlog, outages, a store that hangs, and a driver that dies."""

import importlib.util
import json
import signal
import sqlite3
import subprocess
import sys
import threading
import time

import filelock
import psutil
import pytest
from mlflow import MlflowClient

from flowgp.config.tracking import Tracking
from flowgp.tracking import watchdog
from flowgp.tracking.backlog import Backlog
from flowgp.tracking.logger import MLflowLogger
from flowgp.tracking.messages import PARENT, Ended, Running
from flowgp.tracking.tracker import WRITERS, Tracker
from tests.support import QUICK, background, mlflow_runs, results, run, running, wait_for
from tests.tracking.projects import project, runs, unlogged

DRIVER = """
import pathlib, sys
from flowgp.config.tracking import Tracking
from flowgp.tracking.messages import Ended, Running
from flowgp.tracking.tracker import Tracker

with Tracker(Tracking()) as tracker:
    tracker.open(pathlib.Path("out"), resumed=False)
    tracker.send(Ended(0))
    tracker.send(Running(1))
    assert tracker.wait(lambda: False) is None
    print("logged", flush=True)
    sys.stdin.read()
    tracker.send(Ended(1))
    tracker.wait(iter([False] * 10 + [True]).__next__)
"""


def statuses(folder):
    return {trial: logged.info.status for trial, logged in runs(folder).items()}


def driver_in(folder):
    return background([sys.executable, "-c", DRIVER], folder, cwd=folder, stdin=subprocess.PIPE)


@pytest.mark.slow
def test_results_come_first_and_a_signal_ends_the_backlog(tmp_path):
    out = unlogged(tmp_path / "out", 300)
    with running(tmp_path, "resume", "out") as driver:
        wait_for(lambda: "Logging to MLflow" in driver.log.read_text(), process=driver)
        wait_for(lambda: list(tmp_path.glob("mlartifacts/*/artifacts")), process=driver)
        assert (out / "report.html").exists() and set(results(out)["status"]) == {"finished"}
        assert "300 finished" in driver.log.read_text()
        driver.send_signal(signal.SIGTERM)
        assert driver.wait(30) == 143
    found = [logged.info.status for logged in mlflow_runs(tmp_path)[1]]
    assert 1 < len(found) < 300 and "RUNNING" not in found

    run(tmp_path, "resume", "out")
    client, found = mlflow_runs(tmp_path)
    assert [logged.info.status for logged in found] == ["FINISHED"] * 301
    ids = {int(logged.data.tags["flowgp.trial"]): logged.info.run_id for logged in found}
    assert list(results(out)["mlflow_run_id"]) == [ids[k] for k in range(300)]
    assert json.loads((out / "trials/299/result.json").read_text())["mlflow_run_id"] == ids[299]
    assert all(logged.info.end_time > logged.info.start_time for logged in found)
    assert "theta.png" in {artifact.path for artifact in client.list_artifacts(ids[0])}


@pytest.mark.slow
@pytest.mark.xdist_group("server")
def test_several_writers_log_to_a_server_at_once(tmp_path, server, monkeypatch):
    together, log = threading.Barrier(WRITERS, timeout=60), MLflowLogger.log
    monkeypatch.setattr(MLflowLogger, "log", lambda *given: [together.wait(), log(*given)][1])
    with Tracker(Tracking(uri=server.uri, experiment=tmp_path.name)) as tracker:
        tracker.open(unlogged(tmp_path / "out", 2 * WRITERS), resumed=False)
        for trial in range(2 * WRITERS):
            tracker.send(Ended(trial))
        assert tracker.wait(lambda: False) is None
    found = sorted(logged.info.status for logged in mlflow_runs(server.uri, tmp_path.name)[1])
    assert found == ["FINISHED"] * 2 * WRITERS + ["KILLED"]


@pytest.mark.slow
@pytest.mark.parametrize("location", ["s3://bucket/flowgp", "a file"])
def test_a_store_that_refuses_artifacts_is_found_at_the_start(cli, tmp_path, location):
    if location == "a file":
        (tmp_path / "file").touch()
        location = str(tmp_path / "file/artifacts")
    elif importlib.util.find_spec("boto3"):
        pytest.skip("with boto3 installed, this would call out")
    MlflowClient(f"sqlite:///{tmp_path}/mlflow.db").create_experiment("flowgp", location)
    ran = cli(*QUICK, "output_dir=out")
    assert ran.code == 1 and "it refuses artifacts at" in ran.err and location in ran.err
    assert not (tmp_path / "out").exists() and mlflow_runs(tmp_path)[1] == []


@pytest.mark.slow
def test_a_finished_sweep_gets_its_report_although_the_store_is_unusable(cli, tmp_path):
    out = unlogged(tmp_path / "out", 2)
    ran = cli("resume", "out", "tracking.uri=nothing://here")
    assert ran.code == 1 and "Cannot use the tracking store" in ran.err
    assert "2 finished" in ran.out and (out / "report.html").exists()


@pytest.mark.slow
@pytest.mark.slow
def test_an_outage_is_noted_once_and_made_good_wherever_the_driver_has_gone(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(home := project(tmp_path / "home", logged=False))
    with Tracker(Tracking()) as tracker:
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("HOME", str(tmp_path))
        tracker.wait_until_connected()
        tracker.open(home / "out", resumed=False)
        (home / "mlartifacts").rmdir()
        (home / "mlartifacts").touch()
        tracker.send(Ended(0))
        wait_for(lambda: "The work goes on" in capsys.readouterr().err, 60)
        time.sleep(0.5)
        assert tracker.backlog == 1
        (home / "mlartifacts").unlink()
        assert tracker.wait(lambda: False) is None and list(tracker.new_runs()) == [0]
    assert statuses(home) == {PARENT: "KILLED", 0: "FINISHED"}
    assert not capsys.readouterr().err and list(tmp_path.iterdir()) == [home]
    assert not [p for p in psutil.Process().children() if watchdog.__name__ in p.cmdline()]


@pytest.mark.slow
@pytest.mark.parametrize("resumed", [False, True])
def test_the_runs_of_a_killed_driver_are_closed_unless_another_has_taken_over(tmp_path, resumed):
    with driver_in(project(tmp_path, logged=False)) as driver:
        wait_for(lambda: "logged" in driver.log.read_text(), process=driver)
        (child,) = psutil.Process(driver.pid).children()
        child.suspend()
        driver.kill()
        driver.wait()
    with filelock.FileLock(tmp_path / "out" / (watchdog.LOCK if resumed else "other")):
        child.resume()
        wait_for(lambda: not child.is_running() or child.status() == "zombie", 60)
    left = "RUNNING" if resumed else "KILLED"
    assert statuses(tmp_path) == {PARENT: left, 0: "FINISHED", 1: left}


@pytest.mark.slow
def test_a_store_that_hangs_does_not_hold_up_the_exit(tmp_path):
    with driver_in(project(tmp_path, logged=False)) as driver:
        wait_for(lambda: "logged" in driver.log.read_text(), process=driver)
        (other := sqlite3.connect(tmp_path / "mlflow.db")).execute("BEGIN EXCLUSIVE")
        driver.stdin.close()
        assert driver.wait(15) == 0  # MLflow waits 20 s for the lock
        other.close()
    wait_for(lambda: statuses(tmp_path) == {PARENT: "KILLED", 0: "FINISHED", 1: "KILLED"}, 60)


def test_an_update_supersedes_the_last_and_writers_never_share_a_run():
    backlog = Backlog()
    for update in [Running(0), Running(1), Ended(0), Running(PARENT)]:
        backlog.put(update)
    parent = backlog.take()
    assert parent == Running(PARENT) and len(backlog) == 3
    backlog.release(parent, failed=False)
    first, second = backlog.take(), backlog.take()  # two writers at once
    assert (first, second) == (Ended(0), Running(1))

    backlog.put(Ended(1))
    taken = []
    (third := threading.Thread(target=lambda: taken.append(backlog.take()), daemon=True)).start()
    time.sleep(0.1)
    assert not taken and len(backlog) == 2
    backlog.release(first, failed=False)
    backlog.release(second, failed=True)
    third.join(10)
    assert taken == [Ended(1)]
