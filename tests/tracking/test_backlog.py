"""MLflow behind the results: a backlog, a store that refuses artifacts, and released runs."""

import contextlib
import importlib.util
import json
import shutil
import signal
import threading
import time

import psutil
import pytest
from mlflow import MlflowClient

from flowgp.tracking.messages import PARENT, Ended, Running, Setup, Task
from flowgp.tracking.process import Backlog
from tests.support import (
    QUICK,
    ROOT,
    free_port,
    mlflow_runs,
    mlflow_server,
    results,
    run,
    running,
    wait_for,
)

TRACKED = "tracking.enabled=true"


def unlogged(folder, trials):
    """A released sweep whose trials have all finished, and of which MLflow knows nothing."""
    released = ROOT / "tests/released/sweep-1"
    shutil.copytree(released, folder, ignore=shutil.ignore_patterns("trials", "results.csv"))
    first = json.loads((released / "trials.jsonl").read_text().splitlines()[0])
    lines = (json.dumps(first | {"trial": k, "swept": {"seed": k}}) + "\n" for k in range(trials))
    (folder / "trials.jsonl").write_text("".join(lines))
    for trial in range(trials):
        shutil.copytree(released / "trials/0", folder / f"trials/{trial}")
    return folder


@pytest.mark.slow
def test_results_come_first_and_a_signal_ends_the_backlog(tmp_path):
    out = unlogged(tmp_path / "out", 300)
    with running(tmp_path, "resume", "out", TRACKED) as driver:
        wait_for(lambda: "Logging to MLflow" in driver.log.read_text(), process=driver)
        assert (out / "report.html").exists() and set(results(out)["status"]) == {"finished"}
        assert "300 finished" in driver.log.read_text()
        driver.send_signal(signal.SIGTERM)
        assert driver.wait(30) == 143
    statuses = [logged.info.status for logged in mlflow_runs(tmp_path)[1]]
    assert 1 < len(statuses) < 300 and "RUNNING" not in statuses

    run(tmp_path, "resume", "out", TRACKED)
    client, runs = mlflow_runs(tmp_path)
    assert [logged.info.status for logged in runs] == ["FINISHED"] * 301
    ids = {int(logged.data.tags["flowgp.trial"]): logged.info.run_id for logged in runs}
    assert list(results(out)["mlflow_run_id"]) == [ids[k] for k in range(300)]
    assert json.loads((out / "trials/299/result.json").read_text())["mlflow_run_id"] == ids[299]
    assert all(logged.info.end_time > logged.info.start_time for logged in runs)
    assert "theta.png" in {artifact.path for artifact in client.list_artifacts(ids[0])}


@pytest.mark.slow
def test_several_writers_log_to_a_server_at_once(tmp_path):
    unlogged(tmp_path / "out", 60)
    uri, most = f"http://127.0.0.1:{(port := free_port())}", 0
    with mlflow_server(tmp_path, port):
        with running(tmp_path, "resume", "out", TRACKED, f"tracking.uri={uri}") as driver:
            while driver.poll() is None:
                with contextlib.suppress(psutil.Error):
                    for logger in psutil.Process(driver.pid).children():
                        most = max(most, len(logger.net_connections()))
                time.sleep(0.2)
        assert driver.returncode == 0, driver.log.read_text()
        assert [logged.info.status for logged in mlflow_runs(uri)[1]] == ["FINISHED"] * 61
    assert most >= 4  # a connection is opened only when all the others are busy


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
    ran = cli("resume", "out", TRACKED, "tracking.uri=nothing://here")
    assert ran.code == 1 and "Cannot use the tracking store" in ran.err
    assert "2 finished" in ran.out and (out / "report.html").exists()


@pytest.mark.slow
def test_resuming_completes_a_run_that_was_cut_off_and_removes_its_duplicate(cli, tmp_path):
    out = unlogged(tmp_path / "out", 1)
    pruned = json.loads((out / "trials/0/result.json").read_text()) | {"status": "stopped"}
    (out / "trials/0/result.json").write_text(json.dumps(pruned))
    client = MlflowClient(f"sqlite:///{tmp_path}/mlflow.db")
    experiment = client.create_experiment("flowgp", str(tmp_path / "artifacts"))
    tags = {"flowgp.id": json.loads((out / "run.json").read_text())["id"], "flowgp.trial": "0"}
    for status in ("RUNNING", "KILLED"):
        client.update_run(client.create_run(experiment, 0, tags).info.run_id, status)
    assert cli("resume", "out", TRACKED).code == 0
    (logged,) = client.search_runs([experiment], "tags.`flowgp.trial` = '0'")
    assert (logged.info.status, logged.data.metrics["lpds"]) == ("KILLED", pruned["lpds"])


def test_an_update_supersedes_the_last_and_writers_never_share_a_run():
    backlog = Backlog(Setup("http://server", "flowgp", None))
    for serial, update in enumerate([Running(0), Running(1), Ended(0), Running(PARENT)]):
        backlog.put(Task(serial, update))
    parent = backlog.take()
    assert parent.update == Running(PARENT)
    backlog.release(parent, failed=False)
    first, second = backlog.take(), backlog.take()  # two writers at once
    assert (first.update, second.update) == (Ended(0), Running(1))

    backlog.put(Task(4, Ended(1)))
    taken = []
    (third := threading.Thread(target=lambda: taken.append(backlog.take()), daemon=True)).start()
    time.sleep(0.1)
    assert not taken
    backlog.release(first, failed=False)
    backlog.release(second, failed=True)
    third.join(10)
    assert [task.update for task in taken] == [Ended(1)]
