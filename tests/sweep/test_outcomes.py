"""Sweeps and searches over the kinds of outcome."""

import json
from pathlib import Path

import pytest

from flowgp.runs.output_dir import OutputDir
from flowgp.tracking import view
from tests.report.sweeps import Page
from tests.support import QUICK, TINY, mlflow_runs, results, write

SEARCH = ["-m", "prior.a=interval(0.1,0.5)", "search.samples=2"]
STUDY = """
def make(seed):
    raise NotImplementedError

def score(model, x, y):
    return {}
"""


@pytest.mark.slow
def test_one_sweep_runs_every_outcome(tmp_path, cli):
    small = [*QUICK[1:], "data.seed=0", "prior=balanced", "model.draws=32", "output_dir=out"]
    ran = cli.ok("-m", "experiment=outcome_simulation", *small)
    table = results(tmp_path / "out")
    assert table["status"].eq("finished").all() and len(table) == 5
    is_classes = table["model.likelihood"] == "bernoulli"
    assert table["auc"].notna().equals(is_classes) and table["rmse"].isna().equals(is_classes)
    assert table["lpds_y3"].notna().equals(table["data.outputs"] == 3)
    assert " vs " not in ran.out
    page = Page(tmp_path / "out/report.html")
    assert all(head in ran.out and head in page.text for head in ("AUC", "RMSE", "lpds_y3"))

    client, runs = mlflow_runs(tmp_path)
    logged, files = {each.info.run_id: each.data for each in runs}, set()
    for trial in table.to_dict("records"):
        metrics = logged[trial["mlflow_run_id"]].metrics
        for name in ("lpds", "rmse", "log_loss", "accuracy", "auc", "brier", "coverage_90_y2"):
            assert metrics.get(name, float("nan")) == pytest.approx(trial[name], nan_ok=True)
        files |= {file.path for file in client.list_artifacts(trial["mlflow_run_id"])}
    assert {"outliers.csv", "correlation.csv"} <= files
    assert logged[table["mlflow_run_id"][is_classes].item()].tags["positive_class"] == "1"
    parent = view.latest_sweep(client, [runs[0].info.experiment_id])
    key = view.of_sweep(client, parent).rpartition("viewStateShareKey=")[2]
    saved = client.get_experiment(parent.info.experiment_id).tags[f"mlflow.sharedViewState.{key}"]
    columns = json.dumps(json.loads(saved)["selectedColumns"])
    assert all(f"`{name}`" in columns for name in ("rmse", "log_loss", "auc", "lpds_y1"))


def test_the_simulation_of_the_outcomes_has_each_of_them(planned):
    plan, _ = planned("experiment=outcome_simulation")
    assert len(plan.trials) == 80 and len({trial.kind() for trial in plan.trials}) == 5


@pytest.mark.parametrize(
    ("overrides", "best"),
    [
        ("data=simulated model.likelihood=bernoulli search.metric=log_loss", "min"),
        ("data=simulated model.likelihood=bernoulli search.metric=auc", "max"),
        ("data=table data.path=t.csv data.target=[cost,error] search.metric=lpds_cost", "max"),
        (
            "data=table data.path=t.csv data.target=[cost,error] search.metric=coverage_90_error",
            0.9,
        ),
        ("data=study:make search.metric=lpds_cost", "max"),
        ("data=simulated metrics=[study:score] search.metric=coverage_90_error", "min"),
        ("data=simulated data.outcome=poisson model.likelihood=poisson,negative_binomial", "max"),
        ("data=diabetes model.likelihood=gaussian,poisson search.metric=rmse", "min"),
    ],
)
def test_a_search_knows_which_way_an_outcomes_score_is_better(unrun, overrides, best):
    rows = "".join(f"{k},{k % 7},{k * k % 11}\n" for k in range(30))
    write({"t.csv": f"x,cost,error\n{rows}", "study.py": STUDY})
    unrun(*SEARCH, *overrides.split(), "output_dir=out")
    assert OutputDir.open(Path("out")).search_rankings[0].best == best


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("model.likelihood=gaussian,student_t", "unless data.outcome is set"),
        ("data.outcome=poisson model.likelihood=gaussian,poisson", "do not compare by lpds"),
        ("model.likelihood=bernoulli model.positive_class=0,1", "another target"),
        ("model.likelihood=bernoulli search.metric=rmse", "choices are: lpds, log_loss"),
        ("data.outputs=2 search.metric=lpds_y3", "lpds_y2"),
    ],
)
def test_a_search_refuses_scores_that_do_not_compare(unrun, overrides, words):
    assert words in unrun(*SEARCH, *TINY, *overrides.split(), code=1).err
