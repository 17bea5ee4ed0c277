"""Which kinds of outcome are ranked together, and by what."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from flowgp.report.comparison import Comparison
from flowgp.runs.ranking import Ranking
from flowgp.runs.results import ResultsTable
from tests.report.sweeps import Page, compared, described, grid, row, sweep

TABLE = {"data.name": "table", "data.path": "/t.csv", "data.target": "y"}
CLASSES = {"model.likelihood": "bernoulli"}
LPDS = {"gaussian": -1, "student_t": -2, "poisson": -3, "negative_binomial": -4, "bernoulli": -0.5}
PRIORS = ["balanced", "horseshoe"]


def scored(point):
    lpds = LPDS[likelihood := point.get("model.likelihood", "bernoulli")]
    lpds -= 0.1 * (point.get("prior") == "horseshoe")
    own = {"rmse": 5 + lpds, "coverage_90": 0.9}
    if likelihood == "bernoulli":
        own = {"log_loss": -lpds, "accuracy": 0.8, "auc": 0.9, "brier": 0.1}
    return own | {"lpds": lpds, "info": {"data_digest": "same"}}


def together(found):
    """The likelihoods of each facet, in the order of their rank."""
    trials = found.trials.drop_duplicates(["facet", "setting"]).set_index(["facet", "setting"])
    groups = {}
    for key in zip(found.rows["facet"], found.rows["setting"], strict=True):
        trial = found.output_dirs[trials["source"][key]].trials[trials["trial"][key]]
        groups.setdefault(key[0], []).append(trial.config().model.likelihood)
    return [" ".join(group) for group in groups.values()]


@pytest.mark.parametrize("folders", ["one", "several"])
@pytest.mark.parametrize(
    ("data", "by", "expected"),
    [
        (TABLE, None, ["gaussian student_t", "poisson negative_binomial", "bernoulli"]),
        (TABLE, "elbo", ["gaussian student_t", "poisson negative_binomial", "bernoulli"]),
        (TABLE, "rmse", ["negative_binomial poisson student_t gaussian", "bernoulli"]),
        ({}, None, list(LPDS)),
        ({}, "rmse", list(LPDS)),
        (
            {"data.outcome": "bernoulli"},
            None,
            ["gaussian student_t", "poisson negative_binomial", "bernoulli"],
        ),
    ],
)
def test_only_scores_that_compare_are_ranked_together(tmp_path, folders, data, by, expected):
    points = grid({"model.likelihood": LPDS})
    if folders == "one":
        outputs = [sweep(tmp_path, points, scored, data)]
    else:
        outputs = [
            sweep(tmp_path / str(k), [{}], lambda _, p=p: scored(p), data | p)
            for k, p in enumerate(points)
        ]
    assert together(Comparison([*map(ResultsTable, outputs)], by and Ranking.of(by))) == expected


def test_each_positive_class_is_another_target(tmp_path):
    points = grid({"model.positive_class": ["cat", "dog"], "prior": PRIORS})
    found = compared(sweep(tmp_path, points, scored, TABLE | CLASSES))
    assert found.facets.to_dict("list") == {"model.positive_class": ["cat", "dog"]}
    assert list(found.settings) == ["prior"]


def test_classes_are_ranked_by_log_loss(tmp_path):
    text = described(sweep(tmp_path, grid({"prior": PRIORS}), scored, CLASSES))
    heads = ["log loss", "vs leader", "clear", "accuracy", "AUC", "Brier score"]
    assert row(text, "trial")[2:8] == heads and row(text, "0 ")[2:4] == ["0.500", "leads"]
    assert "LPDS" not in text


@pytest.mark.parametrize("priors", [PRIORS, PRIORS[:1]])
def test_a_mixed_sweep_gives_each_kind_its_own_columns(cli, tmp_path, priors):
    axes = {"model.likelihood": ["gaussian", "poisson", "bernoulli"]}
    sweep(tmp_path / "out", grid(axes | {"prior": priors} if priors[1:] else axes), scored, TABLE)
    out = cli("report", "out").out
    heads = [line for line in out.splitlines() if line.startswith("trial")]
    assert "RMSE" in heads[0] and "AUC" not in heads[0]
    assert "AUC" in heads[-1] and "RMSE" not in heads[-1]
    assert "do not compare" in " ".join(out.split())
    assert "likelihood=poisson" in Page(tmp_path / "out/report.html").figures["LPDS by setting"]
    assert cli("report", "out", "--by", "auc").code == 0


def test_a_difference_in_auc_has_the_error_that_a_bootstrap_finds(tmp_path):
    rng = np.random.default_rng(0)
    y, noise = rng.binomial(1, 0.3, 200), rng.standard_normal((2, 200))
    chances = dict(zip(PRIORS, (y + noise.cumsum(0)).round(1), strict=True))

    def result(point):
        table = {"observed": y, "mean": chances[point["prior"]]}
        auc = roc_auc_score(*table.values())
        return {"auc": auc, "predictions": table, "info": {"classes": ["no", "yes"]}}

    output_dir = sweep(tmp_path, grid({"prior": PRIORS}), result, CLASSES)
    rows = Comparison([ResultsTable(output_dir)], Ranking.of("auc")).rows
    differences = [
        np.subtract(*(roc_auc_score(y[picks], each[picks]) for each in chances.values()))
        for picks in rng.integers(200, size=(300, 200))
    ]
    assert rows["difference_se"].iloc[1] == pytest.approx(np.std(differences), rel=0.12)


@pytest.mark.parametrize(
    ("by", "words"),
    [
        ("lpds_cost", "higher is better"),
        ("rmse_neg", "lower is better"),
        ("coverage_90_error", "closer to 90% is better"),
        ("coverage_90_loss", "lower is better"),  # a user's, since there is no such output
    ],
)
def test_an_outputs_name_does_not_turn_its_ranking(cli, tmp_path, monkeypatch, by, words):
    names = [f"{s}_{n}" for s in ("lpds", "rmse", "coverage_90") for n in ("cost", "neg", "error")]
    result = dict.fromkeys([*names, "coverage_90_loss"], 0.5)
    sweep(tmp_path / "out", grid({"prior": PRIORS}), lambda _: result)
    monkeypatch.setattr("flowgp.report.page.Page.write", lambda _: None)  # drawing takes a second
    assert f"Ranked by {by}: {words}" in " ".join(cli("report", "out", "--by", by).out.split())
