"""`flowgp score` and `flowgp rerun`, which both go back to what a sweep ran."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flowgp import load_results
from tests import own
from tests.report.sweeps import Page
from tests.support import ROOT, mlflow_runs, results, write, write_table

OFF, ARD = "tracking.enabled=false", "sklearn.linear_model:ARDRegression"
SWEEP = ["-m", "data=study:make", "flow=myflow:Shift", "train.steps=10", "output_dir=out"]
LATE = """
def late(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return {"late": FACTOR * np.abs(mean - y).mean(), "width": std.mean()}

def other(model, X, y):
    return {"late": 0}

def inner(model, X, y):
    return {"top": model.relevance_["median"].max()}

FACTOR = 1
"""
FAILING = """
import os

def make(seed):
    import study
    if seed == 1:
        return {}[os.environ["WHAT"]]
    return study.make(seed)
"""


def mae(trial):
    test = pd.read_csv(f"out/trials/{trial}/predictions.csv")
    return (test["mean"] - test["observed"]).abs().mean()


def edit(old, new, file="study.py"):
    Path(file).write_text(Path(file).read_text().replace(old, new))


def test_a_new_metric_reaches_every_place_without_a_new_fit(cli):
    write(own.FILES)
    cli.ok(*SWEEP, "data.seed=0,1", f"method=flow,{ARD}")
    before = {path: path.stat().st_mtime_ns for path in Path("out/trials").rglob("*.*")}
    write({"study.py": own.STUDY.replace("0.2 *", "5 *") + LATE})  # the rows must not change
    Path("myflow.py").unlink()
    ran = cli.ok("score", "out", "metrics=[study:late,study:inner]")
    expected = [mae(trial) for trial in range(4)]
    assert results("out")["late"].tolist() == pytest.approx(expected)
    assert results("out")["top"].isna().tolist() == [False, True] * 2 and "left empty" in ran.err
    assert "late" in ran.out and "late" in Page(Path("out/report.html")).text
    assert {p.name for p, time in before.items() if p.stat().st_mtime_ns != time} == {"result.json"}

    edit("FACTOR = 1", "FACTOR = 2")
    cli.ok("score", "out", "metrics=study:late")
    runs = {int(run.data.tags["flowgp.trial"]): run for run in mlflow_runs(Path.cwd())[1]}
    assert [runs[k].data.metrics["late"] / 2 for k in range(4)] == pytest.approx(expected)
    assert {run.info.status for run in runs.values()} == {"FINISHED"} and len(runs) == 5
    ran = cli("score", "out", "metrics=[study:other]")
    assert ran.code == 1 and "a name that is taken" in ran.err
    assert results("out")["late"].tolist() == pytest.approx(2 * np.array(expected))
    assert "0 new trials" in cli.ok("extend", "out", "data.seed=0,1", "dry_run=true").out


def test_trials_that_cannot_be_scored_stay_as_they_were_and_none_is_fitted(cli):
    write(own.FILES | {"late.py": "import numpy as np" + LATE})
    cli.ok(*SWEEP, "data.seed=0,1,2", OFF)
    Path("out/trials/0/model.flowgp").unlink()
    shutil.rmtree("out/trials/2")
    ran = cli("score", "out", "metrics=[late:late]")
    assert ran.code == 1 and "1 of 2 finished trials could not be scored" in ran.err
    assert results("out")["late"].notna().tolist() == [False, True, False]
    assert results("out")["state"].tolist() == ["finished", "finished", "waiting"]
    assert "needs new fits" in cli("score", "out", "metrics=[late:late]", "seed=2").err
    assert "Name the metrics" in cli("score", "out", "metrics=[]").err


def test_rows_that_have_changed_are_not_scored(cli):
    source = "import os, study\ndef make(seed):\n    return study.make(int(open('k').read()))\n"
    write(own.FILES | {"late.py": "import numpy as np" + LATE, "moody.py": source, "k": "0"})
    cli.ok("data=moody:make", f"method={ARD}", "output_dir=out", OFF)
    write({"k": "1"})
    assert "other rows" in cli("score", "out", "metrics=[late:late]").err
    assert "other rows" in cli.ok("rerun", "out", 0).err


def test_a_single_fit_of_a_table_that_has_moved_is_scored(cli):
    write({"late.py": "import numpy as np" + LATE})
    write_table("t.csv")
    cli.ok("data=table", "data.path=t.csv", "data.target=y", "train.steps=10", "output_dir=out")
    Path("t.csv").rename("u.csv")
    assert "late" in cli.ok("score", "out", "metrics=[late:late]", "data.path=u.csv").out
    (run,) = mlflow_runs(Path.cwd())[1]
    assert run.data.metrics["late"] == json.loads(Path("out/result.json").read_text())["late"]


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_sweep_is_scored_and_rerun(cli, version):
    shutil.copytree(ROOT / f"tests/released/sweep-{version}", "out")
    write({"late.py": "import numpy as np" + LATE})
    cli.ok("score", "out", "metrics=[late:late]")
    assert load_results("out")["late"][0] == pytest.approx(mae(0))
    cli.ok("rerun", "out", 1, "train.steps=5", "output_dir=again")


def test_rerun_fits_what_the_sweep_ran_and_config_path_says_that_it_does_not(cli):
    write(own.FILES)
    cli.ok(*SWEEP, "data.seed=0,1", "cluster.batch_size=1", "cluster.timeout=600", OFF)
    before = {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    edit("0.2 *", "5 *")
    lpds = results("out")["lpds"][1]

    def again(name, *more):
        cli.ok("rerun", "out", 1, f"output_dir={name}", *more)
        return load_results(name).iloc[0]

    assert again("same")["lpds"] == pytest.approx(lpds, abs=1e-9)
    assert Path("same/code/study.py").read_text() == own.STUDY
    assert again("edited", "--use-edited-code")["lpds"] < lpds - 1
    assert again("other", "flow=iaf", "train.steps=7")["steps"] == 7
    assert before == {path: path.read_bytes() for path in before}
    ran = cli.ok("--config-path", "out/trials/1", "dry_run=true")
    assert "study.py as it is now" in ran.err and "flowgp rerun out 1" in ran.err
    assert "trials 0 to 1" in cli("rerun", "out", 2).err
    assert "there is no key" in cli("rerun", "out", 1, "train.stepz=2").err


@pytest.mark.slow
def test_an_error_has_its_whole_traceback_in_the_copy_and_a_debugger_stops_there(cli):
    write(own.FILES | {"failing.py": FAILING})
    given = ["data=failing:make", "data.seed=0,1", "train.steps=5", "output_dir=out", OFF]
    assert cli("-m", *given, "+hydra.job.env_set.WHAT=absent").code == 1
    shutil.rmtree("out/trials/1")  # as if it had killed its worker
    write({"failing.py": "raise SystemExit('the new file')\n"})
    done = subprocess.run(
        [sys.executable, "-m", "pdb", "-m", "flowgp", "rerun", "out", "1"],
        input="continue\np seed + 41\nquit\nquit\n",
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONSAFEPATH": "1"},
    )
    assert "KeyError: 'absent'" in done.stderr and 'return {}[os.environ["WHAT"]]' in done.stderr
    assert "out/code/failing.py(7)make()" in done.stdout and "42" in done.stdout
