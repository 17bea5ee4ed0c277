"""Sweeps whose driver, tracking server or disk gives out."""

import contextlib
import json
import os
import signal
import subprocess

import psutil
import pytest

from tests.support import (
    ONE_BY_ONE,
    QUICK,
    TINY,
    free_port,
    mlflow_runs,
    mlflow_server,
    require,
    results,
    run,
    running,
    wait_for,
)

pytestmark = pytest.mark.slow
PASSWORD = "hunter2secret"


def finished(out):
    return {path.parent.name: path.stat().st_mtime_ns for path in out.glob("trials/*/result.json")}


def checkpoints(out):
    found = set()
    for path in out.glob("trials/*/checkpoint"):
        with contextlib.suppress(FileNotFoundError):
            found.add((path, path.stat().st_mtime_ns))
    return found


def alive(processes):
    found = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found += [process] if process.is_running() and process.status() != "zombie" else []
    return found


def test_a_sweep_survives_every_signal_to_its_driver(tmp_path, cli):
    out, fit = tmp_path / "out", [*TINY, "train.steps=1000", "train.checkpoint_seconds=0.1"]
    command = [
        "-m",
        *fit,
        "seed=range(4)",
        ONE_BY_ONE,
        "cluster.max_concurrent=1",
        "output_dir=out",
    ]
    kept = {}
    for number, code in [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]:
        old = checkpoints(out)
        with running(tmp_path, *command) as driver:
            wait_for(lambda old=old: finished(out) and checkpoints(out) - old, process=driver)
            family = psutil.Process(driver.pid).children(recursive=True)
            assert "already running" in cli("resume", "out").err
            old = checkpoints(out)  # that fit may have ended since
            wait_for(lambda old=old: checkpoints(out) - old, process=driver)
            driver.send_signal(number)
            assert driver.wait() == code, driver.log.read_text()
        assert len(family) > 3 and wait_for(lambda family=family: not alive(family), 90)
        assert "RUNNING" not in {logged.info.status for logged in mlflow_runs(tmp_path)[1]}
        assert kept.items() <= (kept := finished(out)).items()
        command = ["resume", "out"]
    assert len(kept) < 4 and "already holds a run" in cli("-m", *fit, "output_dir=out").err

    unfinished = next(iter(checkpoints(out)))[0].parent
    cli.ok("resume", "out")
    assert kept.items() <= finished(out).items()
    assert json.loads((unfinished / "info.json").read_text())["resumed"]
    client, runs = mlflow_runs(tmp_path)
    assert [logged.info.status for logged in runs] == ["FINISHED"] * 5
    for row in results(out).itertuples():
        cli(*fit, f"seed={row.seed}", "tracking.enabled=false", f"output_dir=calm{row.seed}")
        for name in ("posterior.csv", "elbo.csv"):
            calm = (tmp_path / f"calm{row.seed}" / name).read_bytes()
            assert (out / f"trials/{row.trial}" / name).read_bytes() == calm
        curve = client.get_metric_history(row.mlflow_run_id, "elbo")
        assert sorted(point.step for point in curve) == list(range(0, 1001, 10))


def test_a_tracking_server_that_goes_away_costs_no_result(tmp_path, cli, monkeypatch):
    port = free_port()
    (work := tmp_path / "work").mkdir()
    uri, out = f"http://me:{PASSWORD}@127.0.0.1:{port}", work / "out"
    sweep = [
        "-m",
        *TINY,
        "train.steps=150",
        "seed=range(6)",
        f"tracking.uri={uri}",
        f"output_dir={out}",
    ]

    refused = cli(*sweep)
    assert refused.code == 1 and f"me:***@127.0.0.1:{port}" in refused.err and not out.exists()

    with contextlib.ExitStack() as server:
        server.enter_context(mlflow_server(tmp_path, port))
        with running(work, *sweep, ONE_BY_ONE, "cluster.max_concurrent=1") as driver:
            wait_for(lambda: finished(out), process=driver)
            server.close()
            assert driver.wait() == 1
    assert "MLflow lacks" in driver.log.read_text() and set(results(out)["status"]) == {"finished"}
    assert "password" in cli("resume", out).err

    with mlflow_server(tmp_path, port):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        resumed = cli("resume", out)
        assert resumed.code == 0, resumed.err
        _, runs = mlflow_runs(f"http://127.0.0.1:{port}")
    assert [logged.info.status for logged in runs] == ["FINISHED"] * 7
    logged = {each.info.run_id: each.data.metrics.get("lpds") for each in runs}
    table = results(out)
    assert [logged[run_id] for run_id in table["mlflow_run_id"]] == pytest.approx(table["lpds"])
    assert PASSWORD not in refused.err + resumed.err + resumed.out
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not [path for path in files if PASSWORD.encode() in path.read_bytes()]


def test_a_full_disk_or_a_cut_file_never_passes_for_a_finished_trial(tmp_path, cli):
    (disk := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "tmpfs", disk, "-o"]
    mounted = os.geteuid() == 0 and subprocess.run([*mount, "size=640k"]).returncode == 0
    require(mounted, "root, to mount a small disk")
    try:
        out = disk / "out"
        ran = run(tmp_path, "-m", *QUICK, "seed=range(5)", ONE_BY_ONE, f"output_dir={out}", code=1)
        assert "No space left" in ran.err and 2 <= len(finished(out)) < 5

        subprocess.run([*mount, "remount,size=20m"], check=True)
        first, second = (out / "trials" / name for name in list(finished(out))[:2])
        whole = (first / "posterior.csv").read_bytes()
        (first / "posterior.csv").write_bytes(whole[:1000])
        (second / "result.json").write_text('{"status": "finished", "el')
        cli.ok("resume", out)
        assert (first / "posterior.csv").read_bytes() == whole
        assert results(out)["lpds"].notna().all()
        assert [logged.info.status for logged in mlflow_runs(tmp_path)[1]] == ["FINISHED"] * 6
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
