"""Runs that are found again, after their folder or the user has changed something."""

import json

import pytest
from mlflow.entities import ViewType

from flowgp.tracking.logger import NAME
from flowgp.tracking.messages import PARENT, Ended, Running, SweepEnded
from tests.support import mlflow_runs
from tests.tracking.projects import artifacts, logger, project, resume, runs


def rewrite(folder, swept, **manifest):
    """Give each trial more swept values, and the manifest other entries."""
    trials, path = folder / "out/trials.jsonl", folder / "out/run.json"
    rows = map(json.loads, trials.read_text().splitlines())
    lines = (json.dumps(row | {"swept": row["swept"] | swept}) + "\n" for row in rows)
    trials.write_text("".join(lines))
    path.write_text(json.dumps(json.loads(path.read_text()) | manifest))


def test_a_reopened_run_keeps_its_parameters_and_gets_those_it_lacks(tmp_path):
    before = runs(project(tmp_path))[0]
    rewrite(tmp_path, {"data.n": 7, "data.path": "moved.csv"})
    log = logger(tmp_path).log
    log(Ended(0))
    log(Ended(1, earlier=True))
    after = runs(tmp_path)
    assert after[0].data.params == before.data.params | {"data.path": "moved.csv"}
    assert after[0].info.run_name == "seed=0 data.n=7 data.path=moved.csv"
    assert after[1].info.run_name == "seed=1"


def test_an_extended_sweep_is_renamed_without_reopening_its_trials(tmp_path):
    before = runs(project(tmp_path))
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("artifacts/theta.png")}
    rewrite(tmp_path, {"flow": "planar"}, keys=["seed", "flow"], extensions=[["flow=radial"]])
    resume(tmp_path)
    parent, trial = runs(tmp_path)[PARENT], runs(tmp_path)[1]
    assert parent.info.run_id == before[PARENT].info.run_id
    assert parent.info.run_name == "sweep over seed, flow"
    assert parent.data.params == before[PARENT].data.params
    assert parent.data.tags["swept"] == "seed, flow"
    assert parent.data.tags["extensions"] == '[["flow=radial"]]'
    assert (trial.info.run_name, trial.info.status) == ("seed=1 flow=planar", "FINISHED")
    assert trial.info.end_time == before[1].info.end_time
    assert files and all(path.stat().st_mtime_ns == time for path, time in files.items())


@pytest.mark.parametrize("released", [False, True])
def test_a_name_that_the_user_has_set_stays(tmp_path, released):
    before, (client, _) = runs(project(tmp_path)), mlflow_runs(tmp_path)
    for run in before.values() if released else ():
        client.delete_tag(run.info.run_id, NAME)
    client.update_run(before[0].info.run_id, name="my favourite")
    for flow in ("planar", "radial"):
        rewrite(tmp_path, {flow: 1}, keys=["seed", flow], extensions=[[flow]])
        resume(tmp_path)
        logger(tmp_path).log(Ended(0))
        names = {trial: run.info.run_name for trial, run in runs(tmp_path).items()}
        parent = "sweep over seed, planar" if flow == "planar" else "my study"
        assert (names[PARENT], names[0]) == (parent, "my favourite")
        assert names[1].endswith(f"{flow}=1")
        client.update_run(before[PARENT].info.run_id, name="my study")


@pytest.mark.parametrize("deleted", [0, PARENT])
def test_a_deleted_run_stays_deleted(tmp_path, capsys, deleted):
    log = logger(project(tmp_path, logged=False)).log
    log(Ended(0))
    before, (client, _) = runs(tmp_path), mlflow_runs(tmp_path)
    client.delete_run(gone := before[deleted].info.run_id)
    assert log(Running(deleted)) == gone  # this logger has not seen the deletion
    rewrite(tmp_path, {"flow": "planar"}, extensions=[["flow=radial"]])
    resume(tmp_path, log_model=deleted == 0)
    assert runs(tmp_path).keys() == {PARENT, 0, 1} - {deleted}
    assert runs(tmp_path)[1].info.status == "FINISHED"
    assert len(client.search_runs([before[0].info.experiment_id], "", ViewType.ALL)) == 3
    assert "Note" not in capsys.readouterr().err
    logger(tmp_path).log(Ended(0))
    assert ("Restore it in the UI" in capsys.readouterr().err) == (deleted == 0)


def test_a_run_that_was_cut_off_is_completed_and_its_duplicate_removed(tmp_path):
    path = project(tmp_path, logged=False) / "out/trials/0/result.json"
    path.write_text(json.dumps(pruned := json.loads(path.read_text()) | {"status": "stopped"}))
    first = logger(tmp_path)
    tags = {"flowgp.id": first.folder_id, "flowgp.trial": "0"}
    for status in ("RUNNING", "KILLED"):
        run = first.client.create_run(first.experiment.id, 0, tags)
        first.client.update_run(run.info.run_id, status)
    for _ in range(2):  # the deleted duplicate does not pass for a run that the user deleted
        logger(tmp_path).log(Ended(0, earlier=True))
        (logged,) = mlflow_runs(tmp_path)[1]
        assert logged.data.metrics["pruned_lpds"] == pruned["lpds"]
        assert "lpds" not in logged.data.metrics and logged.data.tags["state"] == "pruned"
        assert logged.info.status == "FINISHED"
    assert logger(tmp_path).log(SweepEnded("finished", {}, {})) != logged.info.run_id
    assert logger(tmp_path).log(Ended(0)) == logged.info.run_id


@pytest.mark.slow
def test_a_model_is_added_to_finished_runs_once(tmp_path):
    before, (client, _) = runs(project(tmp_path)), mlflow_runs(tmp_path)
    curve = client.get_metric_history(before[0].info.run_id, "elbo")
    assert "model" not in artifacts(client, before[0])
    resume(tmp_path, log_model=True)
    after = runs(tmp_path)[0]
    assert {"model", "predictions.csv"} <= artifacts(client, after)
    assert (after.info.status, after.info.end_time) == ("FINISHED", before[0].info.end_time)
    assert len(client.get_metric_history(after.info.run_id, "elbo")) == len(curve)
    files = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("MLmodel")}
    resume(tmp_path, log_model=True)
    assert len(files) == 2 and all(p.stat().st_mtime_ns == time for p, time in files.items())


def test_a_trial_is_logged_with_the_files_that_are_left(tmp_path, capsys):
    trials = project(tmp_path, logged=False) / "out/trials"
    for name in ("0/model.flowgp", "1/model.flowgp", "1/relevance.csv", "1/elbo.csv"):
        (trials / name).unlink()
    for _ in range(2):
        resume(tmp_path, log_model=True)
        (note,) = [line for line in capsys.readouterr().err.splitlines() if "Note" in line]
        assert "trials/0/model.flowgp is missing" in note
    found, (client, _) = runs(tmp_path), mlflow_runs(tmp_path)
    assert all(found[k].info.status == "FINISHED" and found[k].data.metrics["lpds"] for k in (0, 1))
    assert "theta_probability" in found[0].data.metrics.keys() - found[1].data.metrics.keys()
    left = {"config.yaml", "posterior.csv", "predictions.csv", "true_theta.csv"}
    assert artifacts(client, found[1]) == left
    assert artifacts(client, found[0]) == left | {
        "relevance.csv",
        "elbo.csv",
        "theta.png",
        "images",
    }
