"""The second promise: what users have stored with a release opens whole in every later one."""

import json
import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pytest
from sklearn.base import clone

from flowgp import __version__, load, load_results
from flowgp.config import migration, recipes
from flowgp.config.data import Split, Table
from flowgp.data.simulated import simulate
from flowgp.data.sources import read_source, source_key
from flowgp.errors import FlowGPError
from flowgp.launch import code_snapshot
from flowgp.runs import output_dir
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.trial import TrialCallbacks, execute
from flowgp.sweep import cluster, execution, search
from flowgp.sweep.execution import run as run_on_ray
from flowgp.tracking import connection
from tests.report.sweeps import Page, described
from tests.support import QUICK, ROOT, mlflow_runs, write

RELEASED = ROOT / "tests/released"
MODELS = {path.stem for path in RELEASED.glob("model-*.flowgp")}
RELEASES = {1: "0.1.0", 2: "0.2.0"}
"""The release of each folder format."""
each_folder_format = pytest.mark.parametrize("version", RELEASES)


def copy_of_sweep(version):
    return Path(shutil.copytree(RELEASED / f"sweep-{version}", "sweep")).absolute()


def format_of(folder):
    return OutputDir.open(folder).manifest["format"]


@pytest.mark.parametrize("name", sorted(MODELS))
def test_a_model_of_each_released_format_predicts_as_it_did(name):
    table = pd.read_csv(RELEASED / f"{name}.csv")
    found = load(RELEASED / f"{name}.flowgp").predict_table(table)
    pd.testing.assert_frame_equal(found, table[found.columns], rtol=1e-8)


def test_a_model_that_is_saved_again_takes_todays_format(tmp_path):
    table = pd.read_csv(RELEASED / "model-1.csv")
    load(RELEASED / "model-1.flowgp").save(tmp_path / "again")
    found = load(tmp_path / "again").predict_table(table)
    pd.testing.assert_frame_equal(found, table[found.columns], rtol=1e-8)


def test_what_the_first_release_stored_fits_the_same_model_again(cli):
    folder = RELEASED / "sweep-1/trials/0"
    then = json.loads((folder / "result.json").read_text())["elbo"]
    assert cli("--config-path", folder, "output_dir=again").code == 0
    elbo = json.loads(Path("again/result.json").read_text())["elbo"]
    assert elbo == pytest.approx(then, abs=0.5)
    stored = OutputDir.open(RELEASED / "sweep-1").trials[0].config()
    assert OutputDir.open(Path("again")).trials[0].config().fit_settings() == stored.fit_settings()
    data = simulate(15, 2, 0.5, 0.5, 10, seed=0)
    refitted = clone(load(folder / "model.flowgp")).fit(data.x_train, data.y_train)
    assert refitted.summary_["elbo"] == pytest.approx(elbo)


@pytest.mark.parametrize(("name", "recipe"), [("1-linear", "default"), ("1-paper", "paper")])
def test_the_first_release_keeps_its_model_and_takes_its_recipes_training(name, recipe):
    settings = load(RELEASED / f"model-{name}.flowgp").posterior_.settings
    assert (settings.model.noise_prior, settings.model.warp) == ("exponential", "none")
    today = recipes.settings_for(recipe, {}).train
    assert (settings.train.gradient, settings.train.swaps) == (today.gradient, today.swaps)


@each_folder_format
def test_a_sweep_folder_of_each_released_format_opens_whole(cli, version):
    folder = copy_of_sweep(version)
    stored, opened = pd.read_csv(folder / "results.csv"), OutputDir.open(folder)
    found = load_results(folder)
    assert found["status"].tolist() == stored["status"].tolist() == ["finished", "stopped"]
    scores = stored.select_dtypes(float).dropna(axis=1, how="all")
    pd.testing.assert_frame_equal(found[scores.columns].astype(float), scores)
    assert found["version"][0] == RELEASES[version] and pd.isna(found["version"][1])
    assert cli("report", folder).code == cli("status", folder).code == 0
    assert format_of(folder) == version

    with code_snapshot.read(opened, "none").activated():
        config, quiet = opened.trials[1].config(), TrialCallbacks(save=lambda *_: None)
        payload = execute(config, read_source(config.data), quiet, opened.folder(1).checkpoint(), 1)
    expected = json.loads((RELEASED / f"sweep-{version}.json").read_text())
    assert not payload.info.resumed and payload.result.status == "finished"
    seeds_sd = 0.035  # of the release's own LPDS, on these ten rows and with these 32 draws
    assert payload.result.lpds == pytest.approx(expected["lpds"], abs=3 * seeds_sd)

    opened.upgrade_format()
    opened.folder(1).write(payload)
    assert load_results(folder)["version"].tolist() == [RELEASES[version], __version__]
    mixed = f"mixed: 1 trial by {RELEASES[version]}, 1 trial by {__version__}."
    assert mixed in cli("report", folder).out.replace("\n", " ")
    assert mixed in Page(folder / "report.html").text


def test_a_report_on_several_folders_says_whether_their_versions_are_mixed(cli):
    for name, version in {"a": 1, "b": 1, "c": 2}.items():
        shutil.copytree(RELEASED / f"sweep-{version}", name)
    assert "mixed" not in described(*map(OutputDir.open, map(Path, "ab")))
    said = described(*map(OutputDir.open, map(Path, "abc"))).replace("\n", " ")
    assert "mixed: 2 trials by 0.1.0, 1 trial by 0.2.0." in said


def test_a_result_keeps_its_version_when_a_later_release_has_rewritten_it(cli):
    folder = copy_of_sweep(1)
    shutil.copy(RELEASED / "sweep-2/trials/0/result.json", folder / "trials/0")
    result = OutputDir.open(folder).results()[0]
    assert result.version == "0.1.0" and "version" not in result.metrics()


@each_folder_format
def test_no_key_of_a_released_sweep_is_left_to_todays_default(version):
    trial = OutputDir.open(RELEASED / f"sweep-{version}").trials[0]
    stored, known = json.loads(trial.json), trial.config().model_dump()
    for section in ("model", "train", "data"):
        lacking = known[section].keys() - stored[section].keys()
        assert not lacking, "Add each new key to flowgp/config/migration.py."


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


def test_a_folder_takes_todays_format_before_workers_write_into_it(cli, monkeypatch):
    folder, formats = copy_of_sweep(1), []

    def connect(settings):
        formats.append(format_of(folder))
        raise FlowGPError("No Ray is needed to see that.")

    monkeypatch.setattr(execution, "run", run_on_ray)
    monkeypatch.setattr(cluster, "connected", connect)
    cli("resume", folder, "tracking.enabled=false")
    assert formats == [output_dir.FORMAT]


@each_folder_format
def test_a_migration_that_is_cut_short_starts_again(cli, version):
    folder = copy_of_sweep(version)
    manifest, before = (folder / "run.json").read_bytes(), OutputDir.open(folder).trials
    for _ in range(2):
        (folder / "run.json").write_bytes(manifest)  # it is written last
        with OutputDir.reopen(folder) as opened:
            opened.upgrade_format()
        after = OutputDir.open(folder)
        assert (after.manifest["format"], after.trials) == (output_dir.FORMAT, before)
        assert after.folder(1).checkpoint() is None
    after.folder(1).save_checkpoint(b"new")
    assert after.folder(1).checkpoint() == b"new"


@pytest.mark.parametrize("reading", [{}, {"dates": ["day"], "groups": "site"}])
def test_a_released_folder_knows_the_digest_of_each_table(reading):
    data = Table(path="t.csv", target="y", **reading)
    left_out = {"dates", "summaries", "date_order", "groups", "exposure", "noise_sd"}
    key = data.model_dump_json(exclude={*Split.model_fields, *left_out - reading.keys()})
    key = key.replace("{", '{"reader_version":2,') if reading else key
    stored = json.loads((RELEASED / "sweep-2/run.json").read_text()) | {"tables": {key: "digest"}}
    assert migration.manifest(2, stored)["tables"] == {source_key(data): "digest"}


def test_a_released_search_keeps_its_number_of_trials_and_can_grow(unrun):
    axes = "prior.a=interval(0.05,1)", "seed=0,1"
    unrun("-m", *QUICK, *axes, "search.samples=3", "output_dir=out")
    manifest = OutputDir.open(Path("out")).manifest | {"format": 1}
    del manifest["search"]["repeats"], manifest["settings"]["search"]["metric"]
    for choice in manifest["search"]["choices"]:
        config = json.loads(choice["config"])
        del config["search"]["metric"], config["metrics"], choice["links"]
        choice["config"] = json.dumps(config)
    Path("out/grids.json").unlink()
    write({"out/run.json": json.dumps(manifest)})
    searching = search.Search(OutputDir.open(Path("out")), {})
    assert [len(searching.propose()) for _ in range(4)] == [1, 1, 1, 0]
    unrun("extend", "out", "seed=0,1,2")
    assert list(map(len, OutputDir.open(Path("out")).points())) == [3, 3, 3]


def test_a_newer_folder_asks_for_an_upgrade(cli):
    (copy_of_sweep(1) / "run.json").write_text(json.dumps({"format": output_dir.FORMAT + 1}))
    assert "Upgrade flowgp" in cli("resume", "sweep").err


@pytest.mark.slow
@pytest.mark.parametrize("archive", sorted(RELEASED.glob("mlflow-*.tar.xz")), ids=lambda p: p.name)
def test_released_mlflow_runs_are_found_again_and_their_models_predict(cli, tmp_path, archive):
    import mlflow.pyfunc

    with tarfile.open(archive) as project:
        project.extractall(filter="data")
    (copy := tmp_path / "before").mkdir()
    connection.connect(f"sqlite:///{shutil.copy('mlflow.db', copy)}")  # in this MLflow's schema
    before = {run.info.run_id: run.data for run in mlflow_runs(copy)[1]}
    ran = cli("resume", "out")
    assert ran.code == 0, ran.err
    client, runs = mlflow_runs(tmp_path)
    after = {run.info.run_id: run for run in runs}
    assert after.keys() == before.keys()
    pooled = load_results("out").set_index("mlflow_run_id")[["kl", "log_evidence"]]
    for run_id, stored in before.items():
        assert after[run_id].info.status == "FINISHED"
        assert after[run_id].data.params.items() >= stored.params.items()
        for key, value in stored.metrics.items():
            now = pooled[key].get(run_id, value) if key in pooled else value
            assert after[run_id].data.metrics[key] == now
            assert value in [point.value for point in client.get_metric_history(run_id, key)]
        assert after[run_id].data.tags.keys() >= stored.tags.keys()

    run = after[load_results("out")["mlflow_run_id"][0]]
    logged = mlflow.pyfunc.load_model(f"{run.info.artifact_uri}/model")
    found = logged.predict(simulate(15, 2, 0.5, 0.5, 10, seed=0).x_test).reset_index(drop=True)
    expected = pd.read_csv("out/trials/0/predictions.csv")[["mean", "std"]]
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-8)
