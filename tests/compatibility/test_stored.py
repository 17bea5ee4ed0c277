"""The second promise: what users have stored with a release opens whole in every later one."""

import json
import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pytest
from sklearn.base import clone

from flowgp import load, load_results
from flowgp.data.simulated import simulate
from flowgp.data.sources import read_source
from flowgp.launch import code_snapshot
from flowgp.model import container
from flowgp.runs import output_dir
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.trial import TrialCallbacks, execute
from tests.support import ROOT, mlflow_runs

RELEASED = ROOT / "tests/released"
MODELS = {f"model-{version}" for version in range(1, container.FORMAT + 1)}
MODELS |= {path.stem for path in RELEASED.glob("model-*.flowgp")}
each_folder_format = pytest.mark.parametrize("version", range(1, output_dir.FORMAT + 1))


def copy_of_sweep(version):
    return Path(shutil.copytree(RELEASED / f"sweep-{version}", "sweep")).absolute()


def format_of(folder):
    return OutputDir.open(folder).manifest["format"]


@pytest.mark.parametrize("name", sorted(MODELS))
def test_a_model_of_each_released_format_predicts_as_it_did(name):
    table = pd.read_csv(RELEASED / f"{name}.csv")
    found = load(RELEASED / f"{name}.flowgp").predict_table(table)
    pd.testing.assert_frame_equal(found, table[found.columns], rtol=1e-8)


def test_what_the_first_release_stored_trains_as_it_did(cli):
    folder = RELEASED / "sweep-1/trials/0"
    expected = pytest.approx(json.loads((folder / "result.json").read_text())["elbo"])
    assert cli("--config-path", folder, "output_dir=again").code == 0
    assert json.loads(Path("again/result.json").read_text())["elbo"] == expected
    data = simulate(15, 2, 0.5, 0.5, 10, seed=0)
    refitted = clone(load(folder / "model.flowgp")).fit(data.x_train, data.y_train)
    assert refitted.summary_["elbo"] == expected


@each_folder_format
def test_a_sweep_folder_of_each_released_format_opens_whole(cli, version):
    folder = copy_of_sweep(version)
    stored, opened = pd.read_csv(folder / "results.csv"), OutputDir.open(folder)
    found = load_results(folder)
    assert found["status"].tolist() == stored["status"].tolist() == ["finished", "stopped"]
    scores = stored.select_dtypes(float).dropna(axis=1, how="all")
    pd.testing.assert_frame_equal(found[scores.columns].astype(float), scores)
    assert cli("report", folder).code == cli("status", folder).code == 0

    with code_snapshot.read(opened, "none").activated():
        config, quiet = opened.trials[1].config(), TrialCallbacks(save=lambda *_: None)
        payload = execute(config, read_source(config.data), quiet, opened.folder(1).checkpoint(), 1)
    expected = json.loads((RELEASED / f"sweep-{version}.json").read_text())
    assert payload.info.resumed and payload.result.status == "finished"
    assert payload.result.lpds == pytest.approx(expected["lpds"], abs=0.02)


@each_folder_format
def test_no_key_of_a_released_sweep_is_left_to_todays_default(version):
    trial = OutputDir.open(RELEASED / f"sweep-{version}").trials[0]
    stored, known = json.loads(trial.json), trial.config().model_dump()
    for section in ("model", "train", "data"):
        lacking = known[section].keys() - stored[section].keys()
        assert not lacking, "Add each new key to flowgp/config/upgrade.py, and move _NEWEST to it."


@each_folder_format
def test_a_released_sweep_grows_under_the_settings_that_it_had(unrun, version):
    folder = copy_of_sweep(version)
    before = [trial.config() for trial in OutputDir.open(folder).trials]
    unrun("extend", folder, "seed=range(3)", "dry_run=true")
    assert format_of(folder) == version
    assert "1 new trial, which makes 3" in unrun("extend", folder, "seed=range(3)").err
    after = [trial.config() for trial in OutputDir.open(folder).trials]
    assert after == [*before, before[0].model_copy(update={"seed": 2})]
    assert format_of(folder) == output_dir.FORMAT


def test_a_folder_takes_todays_format_before_workers_write_into_it(cli):
    with OutputDir.reopen(folder := copy_of_sweep(1)) as opened, opened.staging():
        assert format_of(folder) == output_dir.FORMAT


def test_a_newer_folder_asks_for_an_upgrade(cli):
    (copy_of_sweep(1) / "run.json").write_text(json.dumps({"format": output_dir.FORMAT + 1}))
    assert "Upgrade flowgp" in cli("resume", "sweep").err


@pytest.mark.parametrize("archive", sorted(RELEASED.glob("mlflow-*.tar.xz")), ids=lambda p: p.name)
def test_released_mlflow_runs_are_found_again_and_their_models_predict(cli, tmp_path, archive):
    import mlflow.pyfunc

    with tarfile.open(archive) as project:
        project.extractall(filter="data")
    before = {run.info.run_id: run.data for run in mlflow_runs(tmp_path)[1]}
    ran = cli("resume", "out")
    assert ran.code == 0, ran.err
    after = {run.info.run_id: run for run in mlflow_runs(tmp_path)[1]}
    assert after.keys() == before.keys()
    for run_id, stored in before.items():
        assert after[run_id].info.status == "FINISHED"
        assert after[run_id].data.params.items() >= stored.params.items()
        assert after[run_id].data.metrics.items() >= stored.metrics.items()
        assert after[run_id].data.tags.keys() >= stored.tags.keys()

    run = after[load_results("out")["mlflow_run_id"][0]]
    logged = mlflow.pyfunc.load_model(f"{run.info.artifact_uri}/model")
    found = logged.predict(simulate(15, 2, 0.5, 0.5, 10, seed=0).x_test).reset_index(drop=True)
    expected = pd.read_csv("out/trials/0/predictions.csv")[["mean", "std"]]
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-8)
