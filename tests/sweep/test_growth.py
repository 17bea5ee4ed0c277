"""A study over several weeks, on a real Ray cluster: own code, a move, more trials, and Python."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys

import pandas as pd
import psutil
import pytest

from flowgp import load_results
from tests import own
from tests.config.test_hydra import LISTEN, LISTENER
from tests.support import (
    ONE_BY_ONE,
    ONE_WORKER,
    QUICK,
    background,
    mlflow_runs,
    results,
    run,
    running,
    wait_for,
    write,
    write_table,
)

pytestmark = pytest.mark.slow
GATE = """
import os, pathlib, time

def score(model, X, y):
    while model.random_state and not pathlib.Path(os.environ["GATE"]).exists():
        time.sleep(0.1)
    return {"opened": 1}
"""


def test_a_sweep_of_own_code_is_moved_and_extended_under_one_parent(tmp_path, cli, monkeypatch):
    old, new = tmp_path / "why?", tmp_path / "100%25 done"
    write(own.FILES | {"listener.py": LISTENER}, old)
    write_table(old / "tables/t.csv")
    data = ["data=table", "data.path=tables/t.csv", "data.target=y", "train.steps=20"]
    write({"study.py": own.STUDY.replace("X[0, 0]", "len(X)")}, old)
    monkeypatch.chdir(old)
    cli.ok(
        "-m",
        *data,
        "flow=myflow:Shift",
        "metrics=[study:mae]",
        "data.seed=0,1",
        LISTEN,
        ONE_BY_ONE,
        "output_dir=out",
    )
    first = (old / "out/trials/1/info.json").read_bytes()

    old.rename(new)
    write({"myflow.py": "raise SystemExit"}, new)
    ran = run(new, "extend", "out", "flow=myflow:Shift,planar", "data.seed=range(3)")
    assert "4 new trials" in ran.err and "myflow.py has been edited" in ran.err and "mae" in ran.out
    assert [path.name for path in tmp_path.iterdir()] == [new.name]
    assert (new / "out/trials/1/info.json").read_bytes() == first

    table = results(new / "out")
    assert table["flow"][:2].tolist() == ["myflow:Shift"] * 2 and set(table["state"]) == {
        "finished"
    }
    pd.testing.assert_frame_equal(load_results(new / "out"), table)
    heard = sorted(map(json.loads, (new / "heard.jsonl").read_text().splitlines()))
    assert heard == [[number, 0, "COMPLETED", True] for number in range(6)]

    client, runs = mlflow_runs(f"sqlite:///{str(new).replace('%', '%25')}/mlflow.db")
    children = {r.info.run_id: r for r in runs if "mlflow.parentRunId" in r.data.tags}
    assert len(runs) == 7 and {r.info.status for r in runs} == {"FINISHED"}
    for row in table.to_dict("records"):
        child = children[row["mlflow_run_id"]]
        assert child.data.metrics["mae"] == pytest.approx(row["mae"])
        assert child.info.run_name == f"data.seed={row['data.seed']} flow={row['flow']}"
        assert "theta.png" in [file.path for file in client.list_artifacts(child.info.run_id)]

    shutil.copy(new / "out/code/myflow.py", new)
    monkeypatch.chdir(new)
    cli.ok("--config-path", "out/trials/0", "tracking.enabled=false", "output_dir=again")
    assert json.loads((new / "again/result.json").read_text())["mae"] == pytest.approx(
        table["mae"][0]
    )


def test_a_search_averages_its_repeats_and_prints_a_command_that_refits(tmp_path, cli):
    experiment = """# @package _global_
defaults:
  - override /data: study:make
data: {n: 24}
train: {steps: 20}
metrics: [study:mae]
prior: {c: "${prior.a}"}
search: {samples: 3, metric: mae}
hydra:
  sweeper:
    params:
      prior.a: interval(0.05,1)
      data.seed: [0, 1]
"""
    write(own.FILES | {"mine/experiment/tune.yaml": experiment}, tmp_path)
    ran = cli.ok("-m", "-cd", "mine", "experiment=tune", "output_dir=out")
    assert "WARNING" not in ran.err and "lower is better" in " ".join(ran.out.split())
    ran = cli.ok("extend", "out", "search.samples=4")
    table = results(tmp_path / "out")
    assert table.groupby("prior.a")["data.seed"].agg(list).tolist() == [[0, 1]] * 4
    best = table.groupby("prior.a")["validation_mae"].mean().idxmin()

    cli.ok(*shlex.split(ran.out.splitlines()[-1])[1:], "output_dir=best")
    config = json.loads((tmp_path / "best/trials.jsonl").read_text())["config"]
    assert [config["prior"][key] for key in "ac"] == pytest.approx([best, best])
    assert config["train"]["steps"] == 20
    assert json.loads((tmp_path / "best/info.json").read_text())["rows"] == 24


def test_status_tells_running_waiting_and_interrupted_apart(tmp_path, cli):
    write({"gate.py": GATE}, tmp_path)
    sweep = [*QUICK, "seed=0,1,2", "metrics=[gate:score]", ONE_WORKER, ONE_BY_ONE]
    sweep += [f"+hydra.job.env_set.GATE={tmp_path}/open", "tracking.enabled=false"]

    def states():
        return (tmp_path / "out/run.json").exists() and load_results("out")["state"].tolist()

    with running(tmp_path, "-m", *sweep, "output_dir=out") as driver:
        wait_for(lambda: states() == ["finished", "running", "waiting"], process=driver)
        said = cli("status", "out").out
        assert f"process {driver.pid} on" in said and "1 finished, 1 running, 1 waiting" in said
        assert "Time left: about" in said and "seed=1" in said
        report = cli("report", "out").out
        assert (
            "1 running, 1 waiting" in report and "resume" not in report and "not run" not in report
        )
        wait_for(lambda: results("out")["state"].tolist() == states(), process=driver)
        assert results("out")["status"].tolist() == ["finished", "stopped", "stopped"]
        driver.send_signal(signal.SIGTERM)
        driver.wait()
    assert states() == results("out")["state"].tolist() == ["finished", "interrupted", "waiting"]
    assert (
        "No driver is alive" in (said := cli("status", "out").out) and "flowgp resume out" in said
    )
    (tmp_path / "open").touch()
    cli.ok("resume", "out")
    assert results("out")["opened"].tolist() == [1, 1, 1]


def test_python_runs_sweeps_one_after_another_and_resumes_them(tmp_path):
    script = """
import os, pathlib, shutil, sys
import pandas as pd, pytest
from flowgp import FlowGPError, FlowGPWarning, load_results, run_sweep

before = dict(os.environ)
sweep = ["data=study:make", "train.steps=20", "data.seed=0,1"]
first = run_sweep(sweep, output_dir="a b")
pd.testing.assert_frame_equal(first, pd.read_csv("a b/results.csv"))

shutil.rmtree("a b/trials/1")
assert load_results("a b")["state"].tolist() == ["finished", "waiting"]
again = run_sweep(sweep, output_dir=pathlib.Path("a b"))
assert again["lpds"].equals(first["lpds"]) and again["fit_seconds"][0] == first["fit_seconds"][0]

with pytest.raises(FlowGPError, match="other overrides"):
    run_sweep([*sweep, "flow=iaf"], output_dir="a b")
with pytest.raises(FlowGPError, match="Did you mean train.steps"):
    run_sweep(["train.stepz=3"])
with pytest.warns(FlowGPWarning, match="1 of 2 trials failed"):
    second = run_sweep([*sweep[:2], "data.n=2,30"])
assert second["status"].tolist() == ["failed", "finished"]
assert pathlib.Path(second.attrs["output_dir"]).parent.name == "outputs"
assert dict(os.environ) == before and not {"ray", "torch", "mlflow"} & set(sys.modules)
"""
    write(own.FILES | {"script.py": script}, tmp_path)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert len(mlflow_runs(tmp_path)[1]) == 6


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["interrupted", "killed"])
def test_a_sweep_ends_in_good_order_with_the_script_that_runs_it(tmp_path, number):
    sweep = [*QUICK, "seed=1", "metrics=[gate:score]", "tracking.enabled=false"]
    write({"gate.py": GATE}, tmp_path)
    script = [sys.executable, "-c", f"import flowgp; flowgp.run_sweep({sweep}, 'out')"]
    env, out = os.environ | {"GATE": "never"}, tmp_path / "out"
    with background(script, tmp_path, cwd=tmp_path, env=env) as caller:
        wait_for(
            lambda: (out / "results.csv").exists() and results(out)["state"][0] == "running",
            process=caller,
        )
        (driver,) = psutil.Process(caller.pid).children()
        caller.send_signal(number)
        wait_for(lambda: not driver.is_running() or driver.status() == "zombie", 120)
        assert caller.wait(60) == -number
    assert results(out)["state"][0] == "interrupted"
