"""Runs that are found again, after their folder's settings have changed."""

import json

import pytest

from flowgp.tracking.messages import PARENT, Ended
from tests.support import mlflow_runs
from tests.tracking.projects import logging, project, resume


def runs(folder):
    return {int(run.data.tags["flowgp.trial"]): run for run in mlflow_runs(folder)[1]}


def rewrite(folder, swept, **manifest):
    """Give each trial more swept values, and the manifest other entries."""
    trials, path = folder / "out/trials.jsonl", folder / "out/run.json"
    rows = map(json.loads, trials.read_text().splitlines())
    lines = (json.dumps(row | {"swept": row["swept"] | swept}) + "\n" for row in rows)
    trials.write_text("".join(lines))
    path.write_text(json.dumps(json.loads(path.read_text()) | manifest))


@pytest.mark.slow
def test_a_reopened_run_keeps_its_parameters_and_gets_those_it_lacks(tmp_path):
    before = runs(project(tmp_path))[0]
    rewrite(tmp_path, {"data.n": 7, "data.path": "moved.csv"})
    with logging(tmp_path) as log:
        log(Ended(0))
        log(Ended(1, earlier=True))
    after = runs(tmp_path)
    assert after[0].data.params == before.data.params | {"data.path": "moved.csv"}
    assert after[0].info.run_name == "seed=0 data.n=7 data.path=moved.csv"
    assert after[1].info.run_name == "seed=1"


def test_an_extended_sweep_is_renamed_without_reopening_its_trials(tmp_path):
    before = runs(project(tmp_path))
    artifacts = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("artifacts/theta.png")}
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
    assert artifacts and all(path.stat().st_mtime_ns == time for path, time in artifacts.items())
