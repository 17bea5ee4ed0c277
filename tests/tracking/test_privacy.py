"""No secret reaches a file, the terminal or the store, and rows go to a server only if asked."""

import json

import pytest
from mlflow import MlflowClient

from flowgp.launch.start import resumed_config
from flowgp.runs.output_dir import OutputDir
from flowgp.tracking.experiment import Experiment
from tests.report.sweeps import described
from tests.support import QUICK, mlflow_runs, run
from tests.tracking.projects import artifacts, project, unlogged, uri_of

SECRET = "s3cret-w0rd"
LOGINS = [f"bob@corp.test:{SECRET}", SECRET]
on_the_server = pytest.mark.xdist_group("server")


def holding(*folders):
    files = [path for folder in folders for path in folder.rglob("*") if path.is_file()]
    assert files
    return [path for path in files if SECRET.encode() in path.read_bytes()]


def with_login(uri, login):
    return uri.replace("://", f"://{login}@")


@pytest.mark.slow
@on_the_server
@pytest.mark.parametrize("login", LOGINS)
def test_a_fit_stores_no_secret_and_takes_it_again_from_the_environment(
    cli, tmp_path, monkeypatch, server, login
):
    uri, experiment = with_login(server.uri, login), f"tracking.experiment={tmp_path.name}"
    ran = cli(*QUICK, f"tracking.uri={uri}", experiment, "output_dir=out")
    refused = cli("resume", "out")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    resumed = cli("resume", "out")
    assert (ran.code, refused.code, resumed.code) == (0, 1, 0)
    assert "Give the whole URI again" in refused.err
    assert len(mlflow_runs(server.uri, tmp_path.name)[1]) == 1
    assert SECRET not in repr([ran, refused, resumed]) and not holding(tmp_path, server.folder)


@pytest.mark.slow
@on_the_server
@pytest.mark.parametrize("login", LOGINS)
def test_a_secret_in_a_released_folder_is_not_uploaded(cli, tmp_path, monkeypatch, server, login):
    uri = with_login(server.uri, login)
    out = unlogged(tmp_path / "out", 1, uri=uri, experiment=tmp_path.name)
    manifest = json.loads((out / "run.json").read_text()) | {"overrides": [f"tracking.uri={uri}"]}
    (out / "run.json").write_text(json.dumps(manifest))
    (out / "trials/0/config.yaml").write_text(config := f"tracking:\n  uri: {uri}\n")
    info = json.loads((out / "trials/0/info.json").read_text())
    info["sizes"]["config.yaml"], info["notes"] = len(config), [f"{'Cannot reach ' * 7}{uri}"]
    (out / "trials/0/info.json").write_text(json.dumps(info))

    ran = cli("resume", "out")
    assert ran.code == 0, ran.err
    client, runs = mlflow_runs(server.uri, tmp_path.name)
    assert {"run.json", "config.yaml"} <= set().union(*(artifacts(client, each) for each in runs))
    assert SECRET not in repr(ran) and not holding(server.folder)

    monkeypatch.setenv("MLFLOW_TRACKING_URI", changed := uri.replace(SECRET, "a-new-password"))
    assert resumed_config(OutputDir.open(out), {}).tracking.uri == changed


@pytest.mark.slow
@on_the_server
def test_a_store_that_refuses_a_uri_does_not_show_its_secret(tmp_path, server):
    env = {"MLFLOW_TRACKING_URI": f"{server.uri}?token={SECRET}", "MLFLOW_LOGGING_LEVEL": "DEBUG"}
    ran = run(tmp_path, *QUICK, env=env, code=1)
    assert "?token=***" in ran.err and SECRET not in repr(ran) and not list(tmp_path.iterdir())


@pytest.mark.slow
@on_the_server
def test_rows_go_to_a_server_only_if_asked(cli, tmp_path, monkeypatch, server):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", server.uri)
    robust = "model.likelihood=student_t"
    ran = cli(*QUICK, robust, f"tracking.experiment={tmp_path.name}", "output_dir=out")
    assert ran.code == 0 and ran.err.count("tracking.log_model=true sends them") == 1
    client, (logged,) = mlflow_runs(server.uri, tmp_path.name)
    without = artifacts(client, logged)
    assert {"config.yaml", "posterior.csv", "relevance.csv", "theta.png"} <= without
    ran = cli("resume", "out", "tracking.log_model=true")
    assert ran.code == 0 and "log_model" not in ran.err
    assert artifacts(client, logged) - without == {"model", "predictions.csv", "outliers.csv"}


@pytest.mark.slow
@on_the_server
def test_a_sweep_keeps_its_rows_from_a_server_that_names_a_local_folder(cli, tmp_path, server):
    MlflowClient(server.uri).create_experiment(tmp_path.name, (tmp_path / "shared").as_uri())
    unlogged(tmp_path / "out", 1, uri=server.uri, experiment=tmp_path.name)
    ran = cli("resume", "out")
    assert ran.code == 0 and "log_model" not in ran.err
    uploaded = {path.name for path in tmp_path.glob("shared/*/artifacts/*")}
    assert "relevance.csv" in uploaded and "predictions.csv" not in uploaded


def test_the_way_to_the_ui_hides_a_secret_that_a_released_folder_holds(tmp_path):
    uri = f"postgresql://ada@host/runs?sslpassword={SECRET}"
    said = described(OutputDir.open(unlogged(tmp_path / "out", 1, uri=uri)))
    assert "Compare the runs: flowgp ui " in said and SECRET not in said


@pytest.mark.parametrize(("location", "is_local"), [("s3://bucket/a", False), ("/data/a", True)])
def test_a_database_is_local_if_its_artifacts_are(tmp_path, location, is_local):
    MlflowClient(uri := uri_of(project(tmp_path, logged=False))).create_experiment("e", location)
    assert Experiment.open(uri, "e", None, tmp_path).is_local == is_local
