"""Real sweeps on a local Ray cluster. Each costs many seconds, so each shows several things."""

import itertools
import json
import shlex
import shutil

import pytest
import yaml

from tests.report.sweeps import Page
from tests.support import (
    ONE_BY_ONE,
    ONE_WORKER,
    QUICK,
    TINY,
    mlflow_runs,
    package,
    results,
    run,
    running,
    write,
)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("sweeps")]
SCORES = ["elbo", "lpds", "rmse", "coverage_90", "steps", "pareto_k"]
FAULTY = """
import os, pathlib, signal, sys, torch
from flowgp.flows.planar import Planar

def count(name):
    if not sys.modules.keys() & {"ray"}:  # the check at the start, and no worker
        return 0
    with open(pathlib.Path(os.environ["TALLY"], name), "a") as file:
        file.write("x")
        return file.tell()

class Raises(Planar):
    def forward(self, z):
        count("raises")
        torch.set_default_dtype(torch.float16), torch.set_num_threads(3), torch.manual_seed(1)
        raise KeyError("<no> such, thing")

class Dies(Planar):
    def forward(self, z):
        count("dies")
        os.kill(os.getpid(), signal.SIGKILL)

class DiesOnce(Planar):
    def forward(self, z):
        if not pathlib.Path(os.environ["TALLY"], "once").exists() and count("once"):
            os.kill(os.getpid(), signal.SIGKILL)
        return super().forward(z)
"""
VICES = """
import os, pathlib, signal, time
import numpy as np

def make(seed):
    if seed == 0 and not pathlib.Path("calm").exists():
        time.sleep(13)
    x = np.random.default_rng(seed).normal(size=(50 + seed, 3))
    y = np.sin(2 * x[:, 0]) + 0.1 * np.random.default_rng(9).normal(size=len(x))
    return x[:30], y[:30], x[30:], y[30:]

def score(model, x, y):
    seed = len(y) - 20
    if seed == 2:
        raise KeyError("mine")
    if seed == 1 and not pathlib.Path("calm").exists():
        while not pathlib.Path("out/trials/0/result.json").exists():  # it may be on its way
            time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGKILL)
    return {"one": 1}
"""


def faulty(folder):
    flows = {"raises": "Raises", "dies": "Dies", "dies_once": "DiesOnce"}
    return package(folder / "site", "faulty", FAULTY, flows=flows) | {"TALLY": str(folder)}


def info(folder, trial):
    return json.loads((folder / f"trials/{trial}/info.json").read_text())


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    """Two sweeps that start at the same moment on one new SQLite store: one sound, one hopeless."""
    folder = tmp_path_factory.mktemp("sweeps")
    sound = ["prior=balanced,horseshoe", "flow=sylvester,iaf", "++seed=0,1", "output_dir=out"]
    sound.append("cluster.max_concurrent=2")
    hopeless = ["flow=raises", "seed=range(40)", "tracking.experiment=hopeless", "output_dir=bad"]
    with running(folder, "-m", *QUICK, *hopeless, ONE_WORKER, env=faulty(folder)) as other:
        ran = run(folder, "-m", *QUICK, *sound)
        other.wait()
    return folder, ran, other


def test_a_sweep_has_a_row_and_a_folder_per_trial(swept):
    folder, ran, _ = swept
    table = results(folder / "out")
    assert list(table)[:5] == ["trial", "prior", "flow", "seed", "status"]
    assert len(table.drop_duplicates(["prior", "flow", "seed"])) == table["lpds"].nunique() == 8
    for row in table.to_dict("records"):
        stored = json.loads((folder / f"out/trials/{row['trial']}/result.json").read_text())
        assert [row[name] for name in SCORES] == pytest.approx([stored[n] for n in SCORES], 1e-12)
    assert "8 finished, 0 running, 0 failed" in ran.err and "horseshoe" in ran.out


def test_workers_are_reused(swept):
    assert len({info(swept[0] / "out", trial)["pid"] for trial in range(8)}) <= 2


def test_mlflow_has_a_parent_and_a_child_per_trial(swept):
    client, runs = mlflow_runs(swept[0])
    by_id = {logged.info.run_id: logged for logged in runs}
    assert [logged.info.status for logged in runs] == ["FINISHED"] * 9
    for row in results(swept[0] / "out").to_dict("records"):
        child = by_id[row["mlflow_run_id"]]
        assert child.info.run_name == f"prior={row['prior']} flow={row['flow']} seed={row['seed']}"
        assert (child.data.params["flow"], child.data.params["seed"]) == (
            row["flow"],
            str(row["seed"]),
        )
        assert child.data.metrics["lpds"] == pytest.approx(row["lpds"])
        parent = child.data.tags["mlflow.parentRunId"]
    assert {"results.csv", "report.html"} <= {file.path for file in client.list_artifacts(parent)}


def test_a_seed_gives_the_same_numbers_alone(swept, cli, tmp_path):
    cli(*QUICK, "prior=horseshoe", "flow=iaf", "seed=1", "tracking.enabled=false", "output_dir=one")
    alone = json.loads((tmp_path / "one/result.json").read_text())
    assert results(swept[0] / "out")["lpds"][7] == pytest.approx(alone["lpds"], abs=0.002)


def test_a_sweep_whose_first_trials_all_fail_with_one_error_stops(swept):
    folder, _, process = swept
    assert process.returncode == 1
    assert (
        "with the same error, so the sweep has stopped: flow=raises raises KeyError"
        in process.log.read_text()
    )
    table = results(folder / "bad")
    assert len(table) == 40 and 5 <= (table["status"] == "failed").sum() < 20
    assert "RUNNING" not in {logged.info.status for logged in mlflow_runs(folder, "hopeless")[1]}


def test_failed_trials_do_not_end_the_sweep(tmp_path):
    flows = "flow=raises,planar,dies_once,dies"
    options = ["cluster.retries=1", "cluster.max_concurrent=1", "output_dir=out"]
    ran = run(tmp_path, "-m", *QUICK, flows, *options, env=faulty(tmp_path), code=1)

    table = results(tmp_path / "out").set_index("flow")
    assert table["status"].tolist() == ["failed", "finished", "finished", "failed"]
    assert table["error"]["raises"] == "flow=raises raises KeyError: '<no> such, thing'"
    assert "flow=dies is not checked" in ran.err
    assert "lost 2 times" in table["error"]["dies"] and "2 of 4 trials failed" in ran.err
    assert [(tmp_path / name).read_text() for name in ("raises", "dies")] == ["x", "xx"]
    # `planar` ran in the worker that `raises` had meddled with, and `dies_once` in a new one.
    assert info(tmp_path / "out", 0)["pid"] == info(tmp_path / "out", 1)["pid"]
    assert table["lpds"]["planar"] == table["lpds"]["dies_once"]
    statuses = {logged.info.run_id: logged.info.status for logged in mlflow_runs(tmp_path)[1]}
    assert [statuses.pop(run_id) for run_id in table["mlflow_run_id"]] == list(
        table["status"].str.upper()
    )
    assert list(statuses.values()) == ["FAILED"]


def test_slow_raising_and_killing_trials_of_a_batch_fail_alone_and_change_no_number(tmp_path, cli):
    write({"vices.py": VICES}, tmp_path)
    sweep = ["data=vices:make", "metrics=[vices:score]", "seed=range(5)", "data.seed=${seed}"]
    sweep += ["train.steps=20", "train.checkpoint_seconds=0.0001", "tracking.enabled=false"]
    sweep += [ONE_WORKER, "cluster.batch_size=5", "cluster.retries=0", "cluster.timeout=12"]
    ran = run(tmp_path, "-m", *sweep, "output_dir=out", code=1)
    table = results(out := tmp_path / "out")
    assert "5 running" in ran.err and "A batch lost its worker" in ran.err
    assert table["status"].tolist() == ["failed"] * 3 + ["finished"] * 2
    assert table["error"][0].startswith("Timed out after cluster.timeout=12 s. (with data=vices")
    assert "mine" in table["error"][2] and "lost 1 time" in table["error"][1]
    assert info(out, 0)["pid"], f"the slow trial should end without its worker:\n{ran.err}"

    for trial in (3, 4):
        shutil.rmtree(out / f"trials/{trial}")
    (tmp_path / "calm").touch()
    assert "1 of 5 trials failed" in cli("resume", "out", ONE_BY_ONE).err
    scored = [2, 3, 4]
    assert list(results(out)["lpds"][scored]) == pytest.approx(
        list(table["lpds"][scored]), abs=0.002
    )
    spans = sorted((info(out, k)["started"], info(out, k)["ended"]) for k in range(5))
    assert all(one[1] <= other[0] for one, other in itertools.pairwise(spans))


def test_the_extensions_are_swept_and_reported(tmp_path, cli):
    axes = ["model.mean=zero,linear", "model.process=gaussian,student_t"]
    axes += ["model.inducing_points=null,6", "tracking.enabled=false"]
    assert cli("-m", *QUICK, *axes, "output_dir=out").code == 0
    table = results(tmp_path / "out")
    assert table["lpds"].nunique() == 8
    both = (table["model.mean"] == "linear") & (table["model.process"] == "student_t")
    trial = table["trial"][both].max()
    assert cli("report", f"out/trials/{trial}").code == 0
    text = Page(tmp_path / f"out/trials/{trial}/report.html").text
    assert "The linear mean" in text and {"nu", "tau_beta"} <= set(text.split())


def test_a_search_by_kl_uses_all_rows_and_prunes_whole_points_once_flows_differ(tmp_path):
    space = ["flow=sylvester,planar,radial,iaf", "flow.layers=1,2", "seed=0,1", "search.samples=9"]
    search = ["search.metric=kl", "search.asha=true", "tracking.enabled=false", "output_dir=out"]
    ran = run(tmp_path, "-m", *TINY, *space, *search)
    table = results(tmp_path / "out")
    points = table.groupby(["flow", "flow.layers"])["state"].agg(tuple)
    assert len(points) == 8 and set(points) == {("finished",) * 2, ("pruned",) * 2}
    assert set(table["steps"][table["state"] == "pruned"].dropna()) == {150}
    finished = table[table["state"] == "finished"]
    assert {info(tmp_path / "out", trial)["rows"] for trial in finished["trial"]} == {30}
    best = finished.groupby(["flow", "flow.layers"]).agg({"elbo": "mean", "trial": "min"})
    assert f"by kl is trial {best['trial'][best['elbo'].idxmax()]} with its 2" in ran.out


def test_a_search_by_two_metrics_prints_its_trade_offs(cli):
    space = ["flow.layers=0,1,6", "search.samples=3", "search.metric=[lpds,fit_seconds]"]
    ran = cli("-m", *QUICK, *space, "tracking.enabled=false", "output_dir=out")
    table = results("out")
    for trial in (table["validation_lpds"].idxmax(), table["fit_seconds"].idxmin()):
        assert f"fit_seconds {table['fit_seconds'][trial]:.4g}, trial {trial}:" in ran.out


def test_a_search_prunes_and_selects_on_validation_rows(tmp_path, cli):
    space = ["train.lr=tag(log, interval(1e-6, 1e-2))", "flow=planar,radial", "train.steps=100"]
    search = ["search.samples=10", "search.asha=true", "search.grace_steps=10", "output_dir=out"]
    ran = run(tmp_path, "-m", *TINY, *space, *search)

    table = results(tmp_path / "out")
    assert table["train.lr"].between(1e-6, 1e-2).all() and table["train.lr"].nunique() == 10
    assert set(table["status"]) == {"finished", "stopped"} and table["error"].isna().all()
    statuses = [logged.info.status for logged in mlflow_runs(tmp_path)[1]]
    assert statuses == ["FINISHED"] * 11
    pruned = [run for run in mlflow_runs(tmp_path)[1] if run.info.run_name.startswith("pruned: ")]
    assert len(pruned) == (table["status"] == "stopped").sum()
    assert all({*run.data.metrics} <= {"elbo", "steps", "pruned_validation_lpds"} for run in pruned)

    pruned = table["trial"][table["status"] == "stopped"].iloc[0]
    assert "stopped early" in cli("report", f"out/trials/{pruned}").out

    best = table[table["status"] == "finished"].nlargest(1, "validation_lpds").iloc[0]
    assert info(tmp_path / "out", best["trial"])["rows"] == 22  # of the 30 training rows
    pasted = shlex.split(ran.out.splitlines()[-1])
    config = yaml.safe_load(cli("--cfg", "job", *pasted[1:]).out)
    assert (config["flow"]["name"], config["data"]["n"]) == (best["flow"], 30)
    assert config["train"]["lr"] == pytest.approx(best["train.lr"])

    # A search that lost its last trials proposes new ones, knowing the others' scores.
    lines = (tmp_path / "out/trials.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "out/trials.jsonl").write_text("".join(lines[:8]))
    for trial in (7, 8, 9):
        shutil.rmtree(tmp_path / f"out/trials/{trial}")
    assert "has lost its last 2 trials" in cli("resume", "out", "tracking.enabled=false").err
    again = results(tmp_path / "out")
    assert again["train.lr"][:8].equals(table["train.lr"][:8]) and again["train.lr"].nunique() == 10
    assert again["validation_lpds"].notna().all()
