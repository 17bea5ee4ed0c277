"""A fit that raises, exits, eats the memory or is frozen, in a batch on Ray."""

import json
import os
import signal

import psutil
import pytest

from tests.support import ONE_WORKER, results, run, running, wait_for, write

pytestmark = pytest.mark.slow
SECRET = "hunter2secret"
VICES = f"""
import itertools, os, pathlib, sys, time
import numpy as np, psutil

def make(seed):
    x = np.random.default_rng(seed).normal(size=(50 + seed, 3))
    y = np.sin(2 * x[:, 0]) + 0.1 * np.random.default_rng(9).normal(size=len(x))
    return x[:30], y[:30], x[30:], y[30:]

def score(model, x, y):
    vice = os.environ["VICES"].split()[len(y) - 20]
    if vice == "raises":
        raise OSError("cannot reach postgresql://me:{SECRET}@db/x")
    if vice == "exits":
        sys.exit(0)
    hoard = [np.empty(psutil.virtual_memory().available, "u1")] if vice == "gulps" else []
    while vice == "eats":
        hoard.append(np.ones(2**23))
    if vice == "waits" and not pathlib.Path("pid").exists():
        pathlib.Path("pid").write_text(str(os.getpid()))
        time.sleep(10_000)
    if vice == "computes":  # in one call, which keeps Python's lock
        sum(itertools.takewhile((time.time() + 100).__gt__, iter(time.time, None)))
    return dict(one=1)
"""


def sweep(folder, vices, *more):
    write({"vices.py": VICES}, folder)
    seeds = f"data.seed=range({len(vices.split())})"
    arguments = ["-m", "data=vices:make", "metrics=[vices:score]", seeds, "train.steps=20"]
    return [*arguments, *more, "output_dir=out"], {"VICES": vices}


def test_each_fails_alone_and_names_its_plugin(tmp_path):
    settings = ["cluster.batch_size=6", "cluster.retries=0", ONE_WORKER]
    arguments, env = sweep(tmp_path, "eats raises exits gulps none none", *settings)
    memory = psutil.virtual_memory()  # Ray kills a worker once 5 GB more are in use than now
    env["RAY_memory_usage_threshold"] = str(1 - (memory.available - 5 * 2**30) / memory.total)
    ran = run(tmp_path, *arguments, env=env, code=1)
    table = results(tmp_path / "out")
    assert table["status"].tolist() == ["failed"] * 4 + ["finished"] * 2
    eats, raises, exits, gulps = table["error"].dropna()
    assert all("vices:score" in error for error in (eats, raises, exits, gulps))
    assert "MemoryError" in gulps
    assert "ran out of memory" in eats and "SystemExit" in exits
    assert "postgresql://me:***@db/x" in raises and SECRET not in ran.out + ran.err
    assert "raylet" not in ran.out + ran.err
    files = [path for path in tmp_path.rglob("*") if path.is_file() and "vices" not in path.name]
    assert not [path for path in files if SECRET.encode() in path.read_bytes()]


def test_a_frozen_worker_is_replaced_and_a_slow_one_is_not(tmp_path):
    arguments, env = sweep(tmp_path, "waits computes", "tracking.enabled=false")
    with running(tmp_path, *arguments, env=env) as driver:
        pid = int(wait_for(lambda: "".join(p.read_text() for p in tmp_path.glob("pid"))))
        os.kill(pid, signal.SIGSTOP)
        assert driver.wait(400) == 0, driver.log.read_text()
    assert "Trial 0 lost its worker" in driver.log.read_text() and not psutil.pid_exists(pid)
    assert "stopped responding" in driver.log.read_text()
    slow = json.loads((tmp_path / "out/trials/1/info.json").read_text())
    assert "Trial 1 lost" not in driver.log.read_text() and slow["ended"] - slow["started"] > 70
