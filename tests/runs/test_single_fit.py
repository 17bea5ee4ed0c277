import contextlib
import json
import os
import pty
import shutil
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest

from flowgp import FlowGPRegressor, load, load_results
from flowgp.data.simulated import simulate
from flowgp.runs import metrics
from tests.support import FLOWGP, QUICK, TINY, mlflow_runs, run, running, wait_for, write

UNTRACKED = "tracking.enabled=false"
SCORES = ["elbo", "lpds", "rmse", "coverage_90", "steps", "pareto_k"]
pytestmark = pytest.mark.xdist_group("single_fit")


def result(folder):
    return json.loads((folder / "result.json").read_text())


def scores(folder):
    return [result(folder)[name] for name in SCORES]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """A default fit to a table with awkward names, missing values, whole numbers and text."""
    folder, rng = tmp_path_factory.mktemp("fit"), np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((80, 3)), columns=["=dose", "cost $a_{$", "温度 [°C]"])
    table["count"], table["kind"] = rng.integers(9, size=80), rng.choice(["a", "b", "c"], 80)
    table["y"] = 5 * np.sin(table["=dose"]) + 4 * (table["kind"] == "b") + rng.normal(size=80)
    table.loc[3, "温度 [°C]"] = np.nan
    table.to_csv(folder / "my.csv", index=False)
    ran = run(folder, "data=table", "data.path=my.csv", "data.target=Y", "output_dir=out")
    return folder, table, ran


def test_a_fit_prints_its_scores_its_covariates_and_its_folder(fitted):
    _, _, ran = fitted
    assert all(word in ran.out for word in ("LPDS", "RMSE", "=dose", "kind", "out"))
    assert "Imputed 1 missing value" in ran.err and "Fitting" not in ran.err


def test_the_files_are_those_of_the_interface(fitted):
    out = fitted[0] / "out"
    assert result(out)["status"] == "finished" and result(out)["lpds_oracle"] is None
    assert np.isfinite([*scores(out), result(out)["fit_seconds"]]).all()
    draws, relevance = pd.read_csv(out / "posterior.csv"), pd.read_csv(out / "relevance.csv")
    names = [f"theta[{name}]" for name in fitted[1].columns[:-1]]
    assert list(draws) == [*names, "tau", "sigma2", "amplitude"] and (draws > 0).all(axis=None)
    columns = "name median lower upper probability importance group group_probability"
    assert " ".join(relevance) == columns + " own_curve drives_noise"
    found = result(out)
    assert found["kl"] == pytest.approx(found["log_evidence"] - found["elbo"])
    assert min(found["kl"], found["elbo_se"]) > 0
    assert found["kl_se"] is found["log_evidence_se"] is found["recall"] is None
    np.testing.assert_allclose(relevance["median"], sorted(draws[names].median(), reverse=True))
    assert set(relevance["name"][relevance["probability"] > 0.5]) == {"'=dose", "kind"}


def test_mlflow_has_the_config_the_curve_the_scores_and_theta(fitted):
    client, (logged,) = mlflow_runs(fitted[0])
    found, run_id = result(fitted[0] / "out"), logged.info.run_id
    assert (logged.info.status, run_id) == ("FINISHED", found["mlflow_run_id"])
    assert [logged.data.metrics[name] for name in SCORES] == scores(fitted[0] / "out")
    assert {
        "flow": "sylvester",
        "prior.a": "0.25",
        "seed": "0",
    }.items() <= logged.data.params.items()
    curve = client.get_metric_history(run_id, "elbo")
    assert sorted(point.step for point in curve) == list(range(0, found["steps"] + 1, 10))
    artifacts = {artifact.path for artifact in client.list_artifacts(run_id)}
    assert {"config.yaml", "posterior.csv", "relevance.csv", "theta.png", "model"} <= artifacts


def test_the_command_python_and_mlflow_predict_the_same(fitted, cli):
    import mlflow

    folder, table, _ = fitted
    rows = table.iloc[:, ::-1].assign(extra="x")
    expected = load(folder / "out/model.flowgp").predict_table(table)
    rows.to_csv("new.csv", index=False)
    assert cli("predict", folder / "out/model.flowgp", "new.csv", "--output", "p.csv").code == 0
    pd.testing.assert_frame_equal(pd.read_csv("p.csv").drop(columns="line"), expected)

    mlflow.set_tracking_uri(f"sqlite:///{folder}/mlflow.db")
    try:
        served = mlflow.pyfunc.load_model(f"runs:/{result(folder / 'out')['mlflow_run_id']}/model")
    finally:
        mlflow.set_tracking_uri(None)
    assert served.metadata.get_input_schema().input_names() == list(table.columns[:-1])
    pd.testing.assert_frame_equal(served.predict(rows), expected)


@pytest.mark.slow
def test_config_yaml_repeats_the_fit_from_anywhere(fitted, cli, tmp_path):
    out = fitted[0] / "out"
    ran = cli("--config-dir", out, "--config-name", "config", UNTRACKED, "output_dir=again")
    assert ran.code == 0, ran.err
    assert scores(tmp_path / "again") == scores(out)


@pytest.mark.parametrize("occupant", ["run.json", "thesis.tex"])
def test_an_occupied_folder_is_left_alone(cli, tmp_path, occupant):
    (tmp_path / occupant).write_text("mine")
    ran = cli(*QUICK, f"output_dir={tmp_path}")
    assert ran.code == 1 and str(tmp_path) in ran.err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(occupant, "mine")]


def test_the_estimator_is_the_same_fit_as_the_command(cli, tmp_path):
    assert cli(*QUICK, UNTRACKED, "output_dir=out").code == 0
    data, found = simulate(30, 4, 0.5, 0.5, 20, 0), result(tmp_path / "out")
    model = FlowGPRegressor(steps=20).fit(data.x_train, data.y_train)
    table = model.predict_table(data.x_test)
    assert found["elbo"] == model.summary_["elbo"] and found["lpds_oracle"] == data.lpds_oracle
    assert found["lpds"] == pytest.approx(
        model.log_predictive_density(data.x_test, data.y_test).mean()
    )
    assert found["rmse"] == pytest.approx(((table["mean"] - data.y_test) ** 2).mean() ** 0.5)
    assert found["coverage_90"] == data.y_test.between(table["lower"], table["upper"]).mean()


@pytest.mark.parametrize(
    ("overrides", "absent"),
    [
        ("data.n_test=0", {"lpds", "rmse", "coverage_90"}),
        ("method=max_likelihood", {"elbo", "pareto_k"}),
        ("recipe=paper flow.layers=2", set()),
        ("model.mean=linear model.process=student_t model.inducing_points=9", set()),
    ],
)
def test_figures_that_do_not_apply_are_null(cli, tmp_path, overrides, absent):
    assert cli(*QUICK, UNTRACKED, "output_dir=out", *overrides.split()).code == 0
    assert {name for name in SCORES if result(tmp_path / "out")[name] is None} == absent


def test_a_fit_that_breaks_down_fails_with_its_likely_cause(cli, tmp_path):
    ran = cli(*TINY, UNTRACKED, "output_dir=out", "train.lr=1e4")
    assert ran.code == 1 and "train.lr=10000" in ran.err
    assert result(tmp_path / "out")["status"] == "failed"


@pytest.mark.slow
def test_a_terminated_fit_is_usable_and_resumes_to_the_same_numbers(cli, tmp_path):
    fit = [*TINY, "train.steps=700", "train.checkpoint_seconds=0.1"]
    with running(tmp_path, *fit, "output_dir=out") as process:
        wait_for((tmp_path / "out/checkpoint").exists, process=process)
        process.send_signal(signal.SIGTERM)
        assert process.wait() == 143
    assert (
        result(tmp_path / "out")["status"] == "stopped" and result(tmp_path / "out")["steps"] < 700
    )
    assert len(load(tmp_path / "out/model.flowgp").relevance_) == 4
    assert [logged.info.status for logged in mlflow_runs(tmp_path)[1]] == ["KILLED"]

    assert cli("resume", "out").code == cli(*fit, UNTRACKED, "output_dir=calm").code == 0
    assert scores(tmp_path / "out") == scores(tmp_path / "calm")
    assert json.loads((tmp_path / "out/info.json").read_text())["resumed"]
    (logged,) = mlflow_runs(tmp_path)[1]
    assert logged.info.status == "FINISHED"
    assert [logged.data.metrics[name] for name in SCORES] == scores(tmp_path / "calm")


def test_resuming_refuses_a_table_that_has_changed(fitted, cli, tmp_path):
    shutil.copy(fitted[0] / "my.csv", tmp_path)
    cli(
        "data=table",
        "data.path=my.csv",
        "data.target=y",
        "train.steps=2",
        UNTRACKED,
        "output_dir=out",
    )
    (tmp_path / "out/result.json").unlink()
    fitted[1][1:].to_csv("my.csv", index=False)
    ran = cli("resume", "out")
    assert ran.code == 1 and "my.csv has changed" in ran.err


@pytest.mark.slow
def test_a_terminal_gets_a_bar_with_the_elbo_and_the_time_left(tmp_path):
    ours, theirs = pty.openpty()
    command, env = [FLOWGP, *TINY, "train.steps=200", UNTRACKED], os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, stderr=theirs
    ) as fit:
        os.close(theirs)
        screen = b""
        with contextlib.suppress(OSError):  # how a pseudo-terminal ends
            while chunk := os.read(ours, 4096):
                screen += chunk
        assert b"Fitting" not in fit.stdout.read()
    os.close(ours)
    assert all(word in screen for word in (b"Fitting", b"ELBO", b"left"))


def test_a_single_fit_keeps_to_its_time_limit_and_is_not_queued(cli, tmp_path):
    ran = cli(*TINY, "train.steps=10000000", "cluster.timeout=0.5", UNTRACKED, "output_dir=out")
    assert ran.code == 1 and result(tmp_path / "out")["error"].startswith("Timed out after")
    assert "Start it with -m" in cli(*QUICK, "cluster=slurm").err


def test_a_resumed_fit_takes_new_cpus(cli, tmp_path):
    cli(*QUICK, UNTRACKED, "cluster.cpus_per_trial=1", "output_dir=out")
    (tmp_path / "out/result.json").unlink()
    assert "1 interrupted" in cli("status", "out").out
    assert cli("resume", "out", "cluster.cpus_per_trial=3").code == 0
    assert json.loads((tmp_path / "out/info.json").read_text())["threads"] == 3


@pytest.mark.slow
def test_an_mlflow_that_fails_to_import_shows_the_cause(cli, tmp_path, monkeypatch):
    write({"site/mlflow.py": "raise ImportError('protobuf is too old')"})
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    assert "protobuf is too old" in run(tmp_path, *QUICK, code=1).err
    (tmp_path / "mlflow.db").touch()
    assert "protobuf is too old" in run(tmp_path, "ui", "--port", "0", code=1).err


@pytest.mark.slow
def test_a_new_built_in_metric_needs_no_other_change(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(metrics, "BUILT_IN", [*metrics.BUILT_IN, lambda m, x, y: {"rows": len(y)}])
    assert "rows 20.0" in cli(*QUICK, "tracking.log_model=false", "output_dir=out").out
    assert result(tmp_path / "out")["rows"] == load_results("out")["rows"][0] == 20
    assert mlflow_runs(tmp_path)[1][0].data.metrics["rows"] == 20
