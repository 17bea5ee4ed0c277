"""Baselines, scores against the truth, and the record of what ran."""

import json
import re
import runpy
import subprocess
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn import ensemble, linear_model, metrics

from flowgp import FlowGPError, FlowGPRegressor, load_results
from flowgp.data.simulated import simulate
from tests.report.sweeps import Page, row
from tests.support import QUICK, mlflow_runs, results, write

OFF, ARD = "tracking.enabled=false", "sklearn.linear_model:ARDRegression"
FOREST = "sklearn.ensemble:RandomForestRegressor"
STUDY = """
import numpy as np, pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import BayesianRidge, Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

pipeline = make_pipeline(StandardScaler(), BayesianRidge())

def tuned():
    return GridSearchCV(pipeline, {"bayesianridge__alpha_1": [1e-6, 1]}, cv=2)

def typo(model, X, y):
    return {"mae": np.meen(y)}

def lasso():
    return Lasso(0.3)

def gp():
    return GaussianProcessRegressor(alpha=0.5)

TRUTHS = {
    "mask": {"active": [True, False, True, False], "mine": 7},
    "named": {"theta": {"d": 0, "c": 0.5, "b": 0, "a": 0.25}},
    "none": None,
    "indices": {"active": [0, 2]},
    "numbers": {"active": [0, 1, 2, 3]},
    "typo": {"actives": [1, 0, 1, 0]},
    "negative": {"theta": [1, 0, -1, 0]},
}

def make(seed, truth="mask", split=False, coarse=False):
    x = np.random.default_rng(0 if split else seed).normal(size=(70, 5))
    x = x[np.random.default_rng(seed).permutation(70)]
    X, y = pd.DataFrame(3 * x[:, :4], columns=list("abcd")), x[:, 0] + x[:, 1] + 0.1 * x[:, 4]
    X, y = (X - X[:50].mean()) / X[:50].std() * 3, y > 0 if coarse else y - split * y[:50].mean()
    return X[:50], y[:50], X[50:], y[50:], TRUTHS[truth]

def given(model, X, y, truth):
    return {"n_active": np.sum(truth["active"]), "mine": truth.get("mine", 0)}

def selection(model, X, y):
    return {"recall": 0.125, "picks": (model.relevance_["probability"] > 0.5).sum()}

def mae(model, X, y):
    return {"mae": np.abs(model.predict(X) - y).mean()}
"""


def result(folder="out"):
    return json.loads(Path(folder, "result.json").read_text())


@pytest.fixture(autouse=True)
def _study(cli):
    write({"study.py": STUDY})


def test_a_baseline_has_the_scores_of_the_same_estimator_on_the_same_rows(cli):
    methods = f"method=flow,{ARD},{FOREST}"
    ran = cli.ok("-m", *QUICK, methods, "flow=iaf,planar", "seed=3", "output_dir=out", OFF)
    table, data = results("out").set_index("method"), simulate(30, 4, 0.5, 0.5, 20, 0)
    assert len(table) == 4 and table["flow"][[ARD, FOREST]].isna().all()
    ard = linear_model.ARDRegression().fit(data.x_train, data.y_train)
    normal = stats.norm(*ard.predict(data.x_test, return_std=True))
    assert table.at[ARD, "lpds"] == pytest.approx(normal.logpdf(data.y_test).mean())
    assert table.at[ARD, "coverage_90"] == data.y_test.between(*normal.interval(0.9)).mean()
    forest = ensemble.RandomForestRegressor(random_state=3).fit(data.x_train, data.y_train)
    rmse = metrics.root_mean_squared_error(data.y_test, forest.predict(data.x_test))
    assert table.at[FOREST, "rmse"] == pytest.approx(rmse)
    assert table.loc[FOREST, ["lpds", "coverage_90", "recall", "elbo"]].isna().all()
    assert "Ranked by RMSE" in ran.out and "?" not in ran.out
    assert "LPDS is the mean" not in ran.out and "test LPDS" in ran.out
    assert f"{rmse:#.3g} ±" in cli.ok("report", "out/trials/3").out
    assert list(Page(Path("out/trials/3/report.html")).figures) == ["Predicted against observed"]


@pytest.mark.parametrize(
    ("name", "has_lpds"), [("pipeline", True), ("tuned", True), ("lasso", False)]
)
def test_a_baseline_may_be_an_instance_or_a_function_and_takes_metrics(cli, name, has_lpds):
    own = "metrics=[study:mae,study:selection]"
    ran = cli.ok("data=study:make", f"method=study:{name}", own, "output_dir=out", OFF)
    test = pd.read_csv("out/predictions.csv")
    assert result()["mae"] == pytest.approx((test["mean"] - test["observed"]).abs().mean())
    assert (result()["lpds"] is not None) == has_lpds and Path("out/code/study.py").exists()
    assert "study:selection is left empty" in ran.err and "picks" not in result()
    if name == "lasso":  # it finds a and b, and the truth says a and c
        assert "meen" in cli("data=study:make", "method=study:lasso", "metrics=study:typo", OFF).err
        assert (result()["recall"], result()["false_discovery_rate"]) == (0.5, 0.5)


def test_a_baseline_takes_text_gaps_classes_counts_and_several_targets(cli):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=80), "kind": rng.choice(["u", "v", "w"], 80)})
    signal = table["a"] + (table["kind"] == "v")
    table.loc[5, "a"] = np.nan
    targets = {"ill": np.where(signal + rng.normal(size=80) > 0, "yes", "no")}
    targets |= {"visits": rng.poisson(np.exp(signal)), "y": signal + rng.normal(size=80)}
    table.assign(**targets).to_csv("t.csv", index=False)

    def fitted(name, target, method, *more):
        drop = f"data.drop=[{','.join(key for key in targets if key not in target)}]"
        given = ["data=table", "data.path=t.csv", f"data.target={target}", drop, *more]
        ran = cli(*given, f"method={method}", f"output_dir={name}", OFF)
        return ran.err if ran.code else (result(name), pd.read_csv(f"{name}/predictions.csv"))

    found, test = fitted("a", "ill", "sklearn.linear_model:LogisticRegression")
    assert found["log_loss"] == pytest.approx(metrics.log_loss(test["observed"], test["mean"]))
    assert found["auc"] > 0.6
    found, _ = fitted("b", "ill", "sklearn.svm:SVC")
    assert found["accuracy"] > 0.5 and found["lpds"] is None and "auc" not in found
    assert "needs a classifier" in fitted("c", "ill", ARD)
    assert "needs a regressor" in fitted("d", "y", "sklearn.svm:SVC")
    found, test = fitted("e", "visits", ARD, "model.likelihood=poisson")
    cdf, y = stats.norm(test["mean"], test["std"]).cdf, test["observed"]
    assert found["lpds"] == pytest.approx(np.log(cdf(y + 0.5) - cdf(y - 0.5) * (y > 0)).mean())
    found, _ = fitted("f", "[y,visits]", "study:gp")
    assert found["lpds"] == pytest.approx(found["lpds_y"] + found["lpds_visits"])


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ("ridge", "one of flow, mean_field"),
        ("sklearn.linear_model:Nope", "fails to import"),
        ("sklearn.preprocessing:StandardScaler", "has no predict"),
        ("sklearn.pipeline:Pipeline", "name a function"),
        ("study:make", "gives no scikit-learn estimator"),
    ],
)
def test_what_is_no_estimator_is_refused_at_once(cli, method, words):
    ran = cli("-m", *QUICK, f"method=flow,{method}", "output_dir=out")
    assert ran.code == 1 and words in ran.err and not Path("out").exists()


def test_the_estimator_is_no_baseline():
    with pytest.raises(FlowGPError, match="for the command"):
        FlowGPRegressor(method=ARD).fit(np.eye(9), np.arange(9))


def test_a_search_scores_a_baseline_on_its_validation_rows(cli):
    cli.ok("-m", *QUICK, f"method=flow,{ARD}", "search.samples=2", "output_dir=out", OFF)
    table = results("out")
    assert "has no lpds" in cli("-m", *QUICK, f"method=flow,{FOREST}", "search.samples=2").err
    assert (table["validation_lpds"] != table["lpds"]).all() and table["lpds"].notna().all()


def test_a_simulation_is_scored_against_its_truth_in_the_files_the_report_and_mlflow(cli):
    design = ["data=simulated", "data.n=60", "data.d=8", "data.sparsity=0.5", "train.steps=100"]
    ran = cli.ok("-m", *design, "method=flow,max_likelihood", "train.restarts=1", "output_dir=out")
    table = pd.read_csv("out/trials/0/relevance.csv").merge(
        pd.read_csv("out/trials/0/true_theta.csv")
    )
    called, active = table["probability"] > 0.5, table["theta"] > 0
    expected = {
        "recall": metrics.recall_score(active, called),
        "false_discovery_rate": 1 - metrics.precision_score(active, called),
        "theta_coverage_90": table["theta"].between(table["lower"], table["upper"])[active].mean(),
    }
    (run,) = (each for each in mlflow_runs(Path.cwd())[1] if each.info.run_name == "method=flow")
    for found in (result("out/trials/0"), results("out").iloc[0], run.data.metrics):
        assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert result("out/trials/1")["theta_coverage_90"] is None
    assert {"recall", "FDR", "θ coverage"} <= set(row(ran.out, "trial"))
    said = cli.ok("report", "out", "--by", "theta_coverage_90", "--output", "t.md").out
    assert "closer to 90% is better" in said


@pytest.mark.parametrize("truth", ["mask", "named"])
def test_a_function_gives_its_truth_to_the_scores_and_to_a_metric(cli, truth):
    given = ["data=study:make", f"data.truth={truth}", "metrics=[study:given]", "train.steps=150"]
    cli.ok(*given, "output_dir=out", OFF)
    found = result()
    assert (found["recall"], found["false_discovery_rate"], found["n_active"]) == (0.5, 0.5, 2)
    assert found["mine"] == 7 * (truth == "mask")
    assert (found["theta_coverage_90"] is None) == (truth == "mask")
    if truth == "named":  # on standardised columns, whose spread is about 3
        scaled = pd.read_csv("out/true_theta.csv")["theta"]
        assert scaled.tolist() == pytest.approx([9 * 0.25, 0, 9 * 0.5, 0], rel=0.45)


@pytest.mark.parametrize(
    ("truth", "words"),
    [
        ("none", "These data have no truth"),
        ("indices", "a value for each of the 4 columns"),
        ("numbers", "must be a mask"),
        ("typo", 'a dict with "active" or "theta"'),
        ("negative", "0 or more"),
    ],
)
def test_a_truth_that_cannot_be_used_is_named(cli, truth, words):
    ran = cli(
        "data=study:make", f"data.truth={truth}", "metrics=[study:given]", f"method={ARD}", OFF
    )
    assert ran.code == 1 and words in ran.err


def test_a_linear_mean_selects_too(cli):
    cli.ok("data=study:make", "model.mean=linear", "output_dir=out", OFF)
    assert (result()["recall"], result()["false_discovery_rate"]) == (0.5, 0.5)
    cli.ok("report", "out")
    text, study = Page(Path("out/report.html")).text, runpy.run_path("study.py")
    said = re.search(r"straight-line effect: 'a' \((\S+) a unit\), 'b' \((\S+) a unit\)\.", text)
    slopes = linear_model.LinearRegression().fit(*study["make"](0)[:2]).coef_
    assert list(map(float, said.groups())) == pytest.approx(slopes[:2], abs=0.02)


def test_a_users_own_recall_stands(cli):
    cli.ok(*QUICK, "metrics=[study:selection]", "output_dir=out", OFF)
    assert result()["recall"] == load_results("out")["recall"][0] == 0.125


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("split", [False, True])
def test_a_function_that_splits_and_scales_one_table_is_seen_to(cli, split, coarse):
    method = "sklearn.linear_model:LogisticRegression" if coarse else ARD
    given = ["data=study:make", f"data.split={split}", f"data.coarse={coarse}", "data.seed=0,1,2"]
    given.append(f"method={method}")
    ran = cli.ok("-m", *given, "output_dir=out", OFF)
    assert ("splits of one table" in " ".join(ran.out.split())) == split


def test_the_versions_the_device_and_the_commit_are_those_of_the_fit(cli):
    def commit():
        for words in ("init", "add study.py", "commit --allow-empty -m x", "rev-parse HEAD"):
            git = ["git", "-c", "user.name=x", "-c", "user.email=x@example.com", *words.split()]
            said = subprocess.check_output(git, text=True, stderr=subprocess.DEVNULL)
        return said.strip()

    first = commit()
    write({"study.py": STUDY + "# edited\n"})
    cli.ok("-m", "data=study:make", "flow=nsf", "train.steps=5", "output_dir=out", OFF)
    assert commit() != first
    cli.ok("resume", "out", "tracking.enabled=true")  # logged later than it ran
    (start,) = json.loads(Path("out/run.json").read_text())["provenance"]
    assert (start["git_commit"], start["git_dirty"]) == (first, True)
    wanted = {name: version(name) for name in ("torch", "scikit-learn", "flowgp-spline")}
    assert (
        wanted.items() <= json.loads(Path("out/trials/0/info.json").read_text())["versions"].items()
    )
    (tags,) = (run.data.tags for run in mlflow_runs(Path.cwd())[1] if "seed" in run.data.params)
    assert {name: tags[f"version.{name}"] for name in wanted} == wanted
    assert (tags["mlflow.source.git.commit"], tags["device"]) == (first, "cpu")
    text = Page(Path("out/report.html")).text
    assert f"{first} with changes" in text and f"torch {version('torch')}" in text


def test_single_fits_of_different_files_have_different_names(cli):
    for name in "ab":
        pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["x", "y"]).to_csv(
            f"{name}.csv", index=False
        )
        cli.ok("data=table", f"data.path={name}.csv", "data.target=y", f"method={ARD}")
    names = sorted(run.info.run_name for run in mlflow_runs(Path.cwd())[1])
    assert [name[:10] for name in names] == ["y in a.csv", "y in b.csv"]
