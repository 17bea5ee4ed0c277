"""Which tables are ranked by KL, and the one evidence from which it is measured."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest

from flowgp import load_results
from flowgp.launch import code_snapshot
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import FitResult
from flowgp.runs.results import ResultsTable
from flowgp.user_code import Module, Snapshot
from tests.report.sweeps import Page, compared, described, grid, row, sweep
from tests.support import QUICK, ROOT, mlflow_runs, results

FLOWS = ["planar", "radial", "iaf"]


def fit(elbo, evidence, bound=False, **more):
    figures = {"elbo": elbo, "elbo_se": 0.02, "log_evidence": evidence, "log_evidence_se": 0.01}
    figures |= {"kl": evidence - elbo, "kl_se": 0.015, "evidence_is_lower_bound": bound}
    return {"lpds": -1.0} | figures | more


def of_flows(root, fits):
    by_flow = dict(zip(FLOWS, fits, strict=False))
    return sweep(root, grid({"flow": by_flow}), lambda point: by_flow[point["flow"]])


@pytest.mark.parametrize(
    ("axes", "score"),
    [
        ({"flow": FLOWS}, "kl"),
        ({"method": ["flow", "mean_field"], "data.seed": [0, 1]}, "kl"),
        ({"train.lr": [0.1, 0.2], "model.draws": [40, 50], "model.threshold": [1, 2]}, "kl"),
        ({"flow.layers": [0, 2], "data.d": [5, 6], "prior": ["horseshoe"]}, "kl"),
        ({"flow": FLOWS, "prior.c": [2, 2.0]}, "kl"),
        ({"seed": [0, 1]}, "lpds"),
        ({"flow": FLOWS, "prior": ["balanced", "horseshoe"]}, "lpds"),
        ({"prior.a": [0.1, 0.2]}, "lpds"),
        ({"kernel": ["se", "matern32"]}, "lpds"),
        ({"model.noise_rate": [1, 2]}, "lpds"),
        ({"model.inducing_points": [None, 20]}, "lpds"),
        ({"flow": FLOWS, "model.inducing_points": [20]}, "lpds"),
        ({"method": ["flow", "mean_field", "nuts"]}, "lpds"),
        ({"method": ["flow", "max_likelihood"]}, "lpds"),
    ],
)
def test_settings_that_differ_only_in_how_they_infer_are_ranked_by_kl(tmp_path, axes, score):
    def result(point):
        return fit(-11, -10) if point.get("method", "flow") in ("flow", "mean_field") else None

    assert compared(sweep(tmp_path, grid(axes), result)).score == score


@pytest.mark.parametrize(
    ("axes", "has_curves", "score"),
    [
        ({"flow": FLOWS, "data.seed": [0, 1]}, lambda point: point["data.seed"], "kl"),
        ({"flow": FLOWS, "model.additive": ["auto", True]}, lambda point: True, "kl"),
        ({"model.additive": ["auto", False]}, lambda point: point["model.additive"], "lpds"),
        ({"flow": FLOWS}, lambda point: point["flow"] == "iaf", "lpds"),
    ],
)
def test_fits_share_a_posterior_by_what_they_chose(tmp_path, axes, has_curves, score):
    def result(point):
        return fit(-11, -10, chosen="gaussian" + "; additive" * bool(has_curves(point)))

    assert compared(sweep(tmp_path, grid(axes), result)).score == score


@pytest.mark.parametrize(("recipes", "score"), [("default,paper", "lpds"), ("paper", "kl")])
def test_the_resolved_config_decides_and_not_the_swept_key(planned, tmp_path, recipes, score):
    plan, _ = planned(f"recipe={recipes}", "train.lr=0.1,0.2")
    output_dir = sweep(
        tmp_path / "out", [trial.swept for trial in plan.trials], lambda p: fit(-11, -10)
    )
    output_dir.replace(plan.trials)
    assert compared(output_dir).score == score


@pytest.mark.parametrize(
    ("edited", "score"), [(None, "kl"), ("flows", "kl"), ("priors", "lpds"), ("tails", "lpds")]
)
def test_folders_share_a_posterior_only_if_the_priors_code_is_the_same(tmp_path, edited, score):
    def keep(output_dir, changed):
        sources = {"flows": b"import priors\n", "priors": b"import tails\n", "tails": b""}
        sources |= {changed: sources[changed] + b"A = 1\n"} if changed else {}
        code_snapshot.write(
            output_dir, Snapshot({n: Module(Path(f"/{n}.py"), s) for n, s in sources.items()})
        )

    a, b = (
        sweep(tmp_path / name, [{"seed": 0}], lambda p: fit(-11, -10), {"prior": "priors:Mine"})
        for name in "ab"
    )
    keep(a, None)
    keep(b, edited)
    assert compared(a, b).score == score

    grown = sweep(
        tmp_path / "c", grid({"flow": FLOWS}), lambda p: fit(-11, -10), {"prior": "priors:Mine"}
    )
    keep(grown, None)
    grown.update(edited=[f"{edited}.py"] if edited else [])
    assert compared(grown).score == score


@pytest.mark.slow
def test_a_flow_that_underestimates_its_own_evidence_does_not_win(cli):
    of_flows(Path("out"), [fit(-13, -12.9, lpds=0.0), fit(-11, -10), fit(-12, -10.5, True)])
    for options in ([], ["--by", "kl"]):
        text = cli("report", "out", *options).out
        assert row(text, "1 ")[1:4] == ["radial", "1.000", "best"]
        error = f"{math.hypot(0.02, 0.02):.3f}"
        assert row(text, "0 ")[2:4] == ["3.000", f"2.000 ± {error}"]
        assert "≥" not in text and "One seed cannot show" in " ".join(text.split())
    page = Page(Path("out/report.html"))
    assert (
        "-10.00 " in page.text
        and "-10.00 ±" not in page.text
        and "radial" in page.figures["KL against seconds"]
    )
    assert "leads" in row(cli("report", "out", "--by", "lpds").out, "0 ")
    assert "best" not in row(cli("report", "out", "--by", "log_evidence").out, "0 ")


@pytest.mark.parametrize(
    ("fits", "evidence", "bound"),
    [
        ([fit(-11, -10), fit(-11, -10.2)], -10 + math.log((1 + math.exp(-0.2)) / 2), False),
        ([fit(-11, -10), fit(-12, -10.7)], -10, False),
        ([fit(-11, -10), fit(-15, -9, True)], -10, False),
        ([fit(-15, -10, True), fit(-16, -12, True)], -10 + math.log((1 + math.exp(-2)) / 2), True),
        ([fit(-21, -20), fit(-15, -10, True)], -10 + math.log((1 + math.exp(-10)) / 2), True),
        ([fit(-10.1, -10, True), fit(-2000, -1900, True)], -10.1, True),
        ([fit(-11, -10), {"elbo": -12.0, "lpds": -1.0}], -10, False),
    ],
    ids=[
        "mean",
        "missed a mode",
        "lucky bound",
        "bounds",
        "refuted",
        "not below an ELBO",
        "released",
    ],
)
def test_a_data_set_has_one_evidence(tmp_path, fits, evidence, bound):
    output_dir = of_flows(tmp_path, fits)
    trials = compared(output_dir).trials
    assert trials["log_evidence"].tolist() == pytest.approx([evidence] * 2)
    assert trials["kl"].tolist() == pytest.approx([evidence - each["elbo"] for each in fits])
    text = described(output_dir)
    assert row(text, "0 ")[2].startswith("≥") == ("lower bounds" in " ".join(text.split())) == bound


def test_lower_bounds_of_different_posteriors_have_no_best(cli):
    points = grid({"prior.a": [0.1, 0.2]})
    sweep(Path("out"), points, lambda p: fit(-10 - 20 * p["prior.a"], -10, bound=True))
    assert row(cli("report", "out", "--by", "kl").out, "0 ")[2:4] == ["≥ 2.000", "leads"]


def test_the_overall_ranking_does_not_reward_failing_on_the_hard_posterior(cli):
    def result(point):
        flow, d, seed = FLOWS.index(point["flow"]), point["data.d"], point["data.seed"]
        if (flow, d) == (0, 50):
            return {"error": "No."}
        return fit(-seed - d / 10 - flow, -seed, fit_seconds=1.0 + flow)

    axes = {"data.d": [10, 50], "flow": FLOWS, "data.seed": [0, 1]}
    found = compared(sweep(Path("out"), grid(axes), result))
    assert found.rows["kl"].dropna().tolist() == pytest.approx([1, 2, 3, 6, 7])
    text = cli("report", "out").out.partition("Over the 2 choices of data.d:")[2]
    assert [line.split()[0] for line in text.splitlines()[2:5]] == ["radial", "iaf", "planar"]
    assert row(text, "radial")[:6] == ["radial", "4", "4.000", "leads", "2.00", "1 of 2"]
    assert row(text, "planar")[:4] == ["planar", "2", "-1.000 ± 0.020", "yes"]
    drawn = Page(Path("out/report.html")).figures["KL against seconds"]
    assert {"mean over all data sets", "data.d=10", "data.d=50", *FLOWS} <= set(drawn)


def test_a_flow_without_layers_has_no_name_and_no_options(tmp_path):
    points = [
        {"flow": "mine:Flow", "flow.layers": 2, "flow.gain": 3},
        {"flow": "iaf", "flow.layers": 2, "flow.gain": None},
        {"flow": "sylvester", "flow.layers": 0, "flow.gain": None},
    ]
    names = compared(sweep(tmp_path, points, lambda p: fit(-11, -10))).names
    assert names == ["mine:Flow flow.layers=2 flow.gain=3", "iaf flow.layers=2", "flow.layers=0"]


def test_released_folders_have_no_evidence_and_keep_their_lpds(cli):
    for name in "ab":
        shutil.copytree(ROOT / "tests/released/sweep-1", name)
    ran = cli("report", "a", "b")
    assert ran.code == 0 and "KL" not in ran.out
    assert row(ran.out, "a ")[2:4] == ["-0.391", "leads"]
    assert "KL" not in cli("report", "a/trials/0").out


@pytest.mark.slow
@pytest.mark.parametrize("bound", [False, True])
def test_a_fit_gives_its_evidence_and_says_if_that_is_a_lower_bound(cli, bound):
    printed = cli(*QUICK, "tracking.enabled=false", "output_dir=out").out
    result = (folder := OutputDir.open(Path("out")).folder(0)).result()
    evidence = f"{result.log_evidence:.2f}"
    kl = f"{result.kl:.3f}"
    assert evidence in printed and kl in printed
    folder.write_result(result._replace(evidence_is_lower_bound=bound))
    for text in (cli("report", "out").out, Page(Path("out/report.html")).text):
        assert evidence in text and kl in text
        assert (f"≥ {kl}" in text) == (f"≥ {evidence}" in text) == ("lower bounds" in text) == bound


def test_results_and_mlflow_have_the_pooled_kl_and_follow_a_sweep_that_grows(cli):
    def kls():
        logged = {r.data.params.get("flow"): r.data for r in mlflow_runs(Path.cwd())[1]}
        flows, stored = results("out")["flow"], results("out")["kl"].tolist()
        assert [logged[flow].metrics.get("kl", 0) for flow in flows] == np.nan_to_num(
            stored
        ).tolist()
        np.testing.assert_allclose(load_results("out")["kl"], stored)
        return stored, logged

    fits = [fit(-13, -12.9), fit(-11, -10.5, True)]
    output_dir = of_flows(Path("out").absolute(), fits)
    cli.ok("resume", "out")
    found, logged = kls()
    assert found[0] - found[1] == pytest.approx(2) and 0 <= found[1] < 0.5
    assert logged["planar"].tags["evidence_is_lower_bound"] == "true"
    assert output_dir.folder(0).result().kl == pytest.approx(0.1)  # its own stays in its file

    output_dir.folder(1).write_result(FitResult.of({"status": "finished"} | fit(-11, -10)))
    cli.ok("resume", "out")
    found, logged = kls()
    assert found == pytest.approx([3, 1])
    assert logged["planar"].tags["evidence_is_lower_bound"] == "false"


def test_a_running_sweeps_table_has_no_kl_of_a_trials_own(tmp_path):
    table = ResultsTable(of_flows(tmp_path, [fit(-13, -12.9), fit(-11, -10)])).table()
    assert table["kl"].isna().all() and table["elbo"].tolist() == [-13, -11]
