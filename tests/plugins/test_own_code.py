"""Code that is named as `module:name`, in single fits. `tests/sweep/test_growth.py` sweeps it."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flowgp import FlowGPError, load, user_code
from flowgp.model import container
from tests import own
from tests.support import QUICK, mlflow_runs, package, write, write_table

UNTRACKED = "tracking.enabled=false"
STUDY = ["data=study:make", "train.steps=20", UNTRACKED, "output_dir=out"]


@pytest.fixture(autouse=True)
def files(cli):
    write(own.FILES)


def result(folder="out"):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.mark.slow
def test_a_flow_a_kernel_and_a_prior_come_from_the_working_directory(cli):
    code = {"flow": "myflow:Shift", "kernel": "myflow:cauchy", "prior": "myflow:Exponential"}
    named = [f"{kind}={name}" for kind, name in code.items()]
    ran = cli(*QUICK, *named, "flow.gain=2", "kernel.power=3", "output_dir=out")
    assert ran.code == 0, ran.err
    assert Path("out/code/helpers/start.py").read_text() == own.FILES["helpers/start.py"]
    assert not Path("out/code/study.py").exists()
    model = load("out/model.flowgp", **code)
    assert model.posterior_.family.layers[0].gain == 2

    rows = pd.DataFrame(np.eye(4), columns=["x1", "x2", "x3", "x4"])
    rows.to_csv("new.csv", index=False)
    assert cli("predict", "out/model.flowgp", "new.csv", *named, "--output", "p.csv").code == 0
    np.testing.assert_allclose(pd.read_csv("p.csv")["mean"], model.predict(rows))

    import mlflow.pyfunc

    _, (run,) = mlflow_runs(Path.cwd())
    logged = mlflow.pyfunc.load_model(f"{run.info.artifact_uri}/model", model_config=code)
    np.testing.assert_allclose(logged.predict(rows)["mean"], model.predict(rows))


@pytest.mark.parametrize("packages", [None, {}, {"flow": "flowgp"}], ids=str)
def test_loading_a_model_imports_nothing_that_it_names(cli, packages):
    assert cli(*QUICK, "flow=myflow:Shift", UNTRACKED, "output_dir=out").code == 0
    path = Path("out/model.flowgp")
    if packages is not None:
        description, arrays = container.read(path)
        path.write_bytes(container.dumps(description | {"packages": packages}, arrays))
    del sys.modules["myflow"]
    with pytest.raises(FlowGPError, match=r'load\(path, flow="myflow:Shift"\)|not installed'):
        load(path)
    write_table("new.csv")
    assert cli("predict", path, "new.csv").code == 1
    assert cli("report", "out").code == cli("status", "out").code == 0
    assert "myflow" not in sys.modules


@pytest.mark.parametrize(
    ("name", "kind"), [("myflow:cauchy", "kernel"), ("myflow:Exponential", "prior")]
)
def test_the_checks_tell_the_kind(cli, name, kind):
    ran = cli("plugins", "--check", name)
    assert ran.code == 0 and ran.out.startswith(f"{kind}={name}\n"), ran.out + ran.err


def test_the_checks_find_a_fault_in_a_flow(cli):
    write({"wrong.py": own.FLOW.replace("z.new_zeros", "z.new_ones")})
    ran = cli("plugins", "--check", "wrong:Shift")
    assert ran.code == 1 and "FAILED  log-determinant" in ran.out


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("flow=absent:Shift", "No module named 'absent'"),
        ("flow=myflow:Absent", "no attribute 'Absent'"),
        ("flow=statistics:Shift", "statistics.py has the name of an installed module"),
        ("flow=__main__:Shift", "Use a module"),
        ("metrics=[nothing]", "metrics=nothing is not known"),
        ("data=study:mae", "data.X needs a value"),
    ],
)
def test_a_wrong_name_is_explained(cli, override, words):
    write({"statistics.py": own.FLOW})
    ran = cli(override, "output_dir=out")
    assert ran.code == 1 and words in ran.err and not Path("out").exists(), ran.err


def test_a_study_gets_its_seed_and_options_and_its_metrics_get_the_estimator(cli):
    ran = cli(*STUDY, "data.n=25", "data.seed=3", "metrics=[study:mae]")
    assert ran.code == 0 and "mae 0." in ran.out, ran.err
    test = pd.read_csv("out/predictions.csv")
    assert result()["mae"] == pytest.approx((test["mean"] - test["observed"]).abs().mean())
    assert result()["first"] == np.random.default_rng(3).standard_normal((35, 3))[25, 0]
    assert result()["lpds"] == pytest.approx(test["log_density"].mean())
    assert result()["coverage_90"] == test["cdf"].between(0.05, 0.95).mean()

    # The study's noise comes from NumPy's global generator, and is still reproducible.
    assert cli("--config-path", "out", "output_dir=again").code == 0
    assert result("again")["mae"] == result()["mae"]


def test_studies_and_metrics_can_be_installed(cli, install):
    source = own.STUDY + "\ndef loose(seed, **options):\n    return make(seed, **options)"
    install("lab", source, datasets={"line": "loose"}, metrics={"errors": "mae"})
    assert cli("data=line", *STUDY[1:], "data.n=12", "metrics=[errors]").code == 0
    assert json.loads(Path("out/info.json").read_text())["rows"] == 12 and result()["mae"] > 0
    listed = [line.split()[:3] for line in cli("plugins").out.splitlines()]
    assert ["dataset", "line", "lab"] in listed and ["metric", "errors", "lab"] in listed


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        ("x[:20], x[20:], y[:20], y[20:]", "The order is (X_train, y_train, X_test, y_test)"),
        ("x, y", "must return (X_train, y_train, X_test, y_test)"),
        ("x, y, x[:, :2], y", "Only one of X_train and X_test has the columns 'x2'"),
        ("x, y, x, y * np.nan", "y_test is missing or infinite in 40 rows"),
        ("1 / 0", "data=bad:make raises ZeroDivisionError"),
    ],
)
def test_bad_rows_are_explained(cli, returned, words):
    write({"bad.py": own.STUDY.replace("x[:n], y[:n], x[n:], y[n:]", returned)})
    ran = cli("data=bad:make", *STUDY[1:])
    assert ran.code == 1 and words in ran.err, ran.err


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        ("0.3", "must return a dict"),
        ("{'each': y}", "its each is not one number"),
        ("{'rmse': 0.0}", "gives rmse, a name that is taken"),
        ("{'status': 1}", "gives status, a name that is taken"),
        ("{}['x']", "KeyError"),
    ],
)
def test_a_bad_metric_fails_the_fit_but_costs_no_model(cli, returned, words):
    write({"bad.py": f"def score(model, X, y):\n    return {returned}"})
    ran = cli(*STUDY, "metrics=[bad:score]")
    assert ran.code == 1 and words in ran.err, ran.err
    assert result()["status"] == "failed" and result()["rmse"] > 0 and load("out/model.flowgp")


@pytest.mark.slow
def test_any_name_and_a_missing_value_reach_mlflow(cli):
    write({"odd.py": "def score(m, X, y):\n    return {'../hit@5 (%)': 2, 'gone': float('nan')}"})
    ran = cli(*QUICK, "metrics=[odd:score]", "tracking.log_model=false", "output_dir=out")
    assert ran.code == 0 and "no finite gone" in ran.err and result()["gone"] is None, ran.err
    _, (run,) = mlflow_runs(Path.cwd())
    assert [value for name, value in run.data.metrics.items() if "hit" in name] == [2]


@pytest.mark.slow
def test_resuming_runs_the_copy_unless_the_edit_is_asked_for(cli):
    write({"flaky.py": "def score(model, X, y):\n    return {'v': 1 / 0}"})
    assert cli(*STUDY, "metrics=[flaky:score]").code == 1
    write({"flaky.py": "def score(model, X, y):\n    return {'v': 2}"})
    ran = cli("resume", "out")
    assert ran.code == 1 and "flaky.py has been edited" in ran.err and "ZeroDivision" in ran.err
    Path("study.py").unlink()
    assert cli("resume", "out", "--use-edited-code").code == 0 and result()["v"] == 2
    assert "1 / 0" in Path("out/code/replaced-1/flaky.py").read_text()


def test_a_damaged_copy_is_not_run(cli):
    assert cli(*STUDY).code == 0
    Path("out/result.json").unlink()
    write({"out/code/study.py": "raise SystemExit"})
    Path("study.py").rename("elsewhere.txt")
    assert "is missing or has been edited" in cli("resume", "out").err
    shutil.move("elsewhere.txt", "study.py")
    assert cli("resume", "out").code == 0


def test_callbacks_come_from_the_config_and_are_not_in_the_model(cli):
    source = """
import lightning
class After(lightning.Callback):
    def __init__(self, steps):
        self.steps = steps
    def on_train_batch_end(self, trainer, *_):
        assert trainer.callback_metrics["elbo"].isfinite()
        trainer.should_stop = trainer.global_step >= self.steps
"""
    write({"stops.py": source})
    callback = ["callbacks.stop._target_=stops.After", "+callbacks.stop.steps=7"]
    ran = cli(*QUICK, *callback, UNTRACKED, "output_dir=out")
    assert ran.code == 0 and (result()["status"], result()["steps"]) == ("finished", 7), ran.err
    assert b"stops.After" not in Path("out/model.flowgp").read_bytes()
    assert Path("out/code/stops.py").exists() and load("out/model.flowgp").callbacks is None
    assert "Cannot build callbacks.stop: TypeError" in cli(callback[0]).err


@pytest.mark.parametrize(
    ("edit", "adds"),
    [
        ("import os\n# why\nK = 1\ndef f():\n    return K\ndef g():\n    pass", True),
        ("K = 2\ndef f():\n    return K", False),
        ("K = 1\ndef f():\n    return K\nK = 2", False),
        ("K = 1\ndef f():\n    return K\nprint(K)", False),
        ("K = 1", False),
    ],
)
def test_an_edit_that_only_adds_is_told_from_one_that_changes(edit, adds):
    assert user_code.only_adds(b"K = 1\ndef f():\n    return K", edit.encode()) == adds


def test_a_module_on_the_python_path_is_copied_and_a_library_is_not(tmp_path, monkeypatch):
    package(
        tmp_path / "site", "shelf", "import numpy, flowgp\ndef f():\n    from helpers import start"
    )
    monkeypatch.syspath_prepend(tmp_path / "site")
    assert list(user_code.copies(["shelf"]).modules) == ["helpers", "helpers.start", "shelf"]
