import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from flowgp.runs.output_dir import OutputDir
from flowgp.tracking import records
from tests.report.sweeps import Page, grid, sweep
from tests.support import QUICK

NAMES = ["$ per $kg", "<script>&", "温度", "=SUM(A1)"]
OFF = "tracking.enabled=false"


def test_an_unfinished_study_is_faceted_as_in_the_paper(cli, tmp_path):
    axes = {"data.sparsity": [0.5, 0.9], "data.d": [10, 50], "data.n": [100, 500]}
    axes |= {"data.rho": [0.5, 0.9], "method": ["flow", "mean_field"], "data.seed": range(4)}

    def result(point):
        if point["data.d"] == 50 and point["data.n"] == 500:
            return None
        if point["data.seed"] == 3 and point["method"] == "flow":
            return {"error": "<script>alert(1)</script>\x1b[2J"}
        return {"lpds": -point["data.seed"] / 10}

    sweep(tmp_path / "out", grid(axes), result)
    ran, page = cli("report", "out"), Page(tmp_path / "out/report.html")
    assert ran.code == 0
    assert "128 trials: 84 finished, 12 failed, 32 not run." in ran.out
    assert "\x1b" not in ran.out
    assert "<script>alert(1)</script>" in page.text
    assert "script" not in page.tags
    assert set(page.figures) == {"LPDS by setting", "ELBO curves", "Time against score"}
    drawn = {"data.rho=0.5", "data.rho=0.9", "data.d=50", "data.n=500", "data.sparsity", "flow"}
    assert drawn <= set(page.figures["LPDS by setting"])


@pytest.mark.parametrize("result", [None, {"error": "No."}, {"elbo": None}])
def test_a_sweep_without_scores_has_a_page(cli, tmp_path, result):
    sweep(tmp_path / "out", grid({"flow": ["planar", "iaf"], "data.d": [2, 3]}), lambda p: result)
    assert cli("report", "out").code == 0
    assert "4 trials" in Page(tmp_path / "out/report.html").text


def test_timings_and_searches_have_their_own_figures(cli, tmp_path):
    sweep(tmp_path / "n", grid({"data.n": [50, 100]}), lambda p: {}, {"train.steps": 100})
    points, space = grid({"prior.a": [0.1, 0.2]}), {"intervals": {"prior.a": {"log": True}}}
    sweep(tmp_path / "s", points, lambda p: {"validation_lpds": -1}, {"search.samples": 2}, space)
    assert cli("report", "n").code == cli("report", "s").code == 0
    assert "50" in Page(tmp_path / "n/report.html").figures["Seconds per 100 steps against N"]
    figures = Page(tmp_path / "s/report.html").figures
    assert "prior.a" in figures["validation LPDS against the searched keys"]


def test_a_fit_shows_its_columns_as_they_are_named(cli, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 4)), columns=NAMES)
    table.assign(y=np.sin(table["=SUM(A1)"])).to_csv(tmp_path / "t.csv", index=False)
    source = ["data=table", "data.path=t.csv", "data.target=y", "model.mean=linear"]
    assert cli(*source, "train.steps=20", OFF, "output_dir=out").code == 0
    ran, page = cli("report", "out"), Page(tmp_path / "out/report.html")
    assert (ran.code, ran.err) == (0, "")
    assert all(f"\n{name} " in ran.out and name in page.text for name in NAMES)
    assert "script" not in page.tags
    assert set(NAMES) <= set(page.figures["The θ posterior"])
    assert len(set(NAMES) & set(page.figures["Pairs of the top covariates"])) == 3
    assert "=SUM(A1)" in page.figures["The effect of =SUM(A1)"]
    assert "test rows inside it" in page.figures["Calibration"]

    folder = OutputDir.open(tmp_path / "out").folder(0)
    metrics, _ = records.of_result(folder, folder.result(), folder.info(), 0)
    medians = pd.read_csv(folder.path / "posterior.csv").iloc[:, :4].median()
    logged = {m.step: 10**m.value for m in metrics if m.key == "theta_log10_median"}
    assert logged == pytest.approx(dict(enumerate(medians, 1)))


def test_a_point_estimate_without_test_rows_has_a_page(cli, tmp_path):
    point = ["method=max_likelihood", "train.restarts=1", "data.n_test=0"]
    assert cli(*QUICK, *point, OFF, "output_dir=out").code == 0
    assert "log likelihood" in cli("report", "out").out
    page = Page(tmp_path / "out/report.html")
    assert [name for name in page.figures if "The effect" not in name] == ["The θ posterior"]
    assert "No rows were held out" in page.text
    assert {"θ: estimate", "true θ, if not 0"} <= set(page.figures["The θ posterior"])
    (tmp_path / "out/result.json").unlink()
    assert "flowgp resume out" in cli("report", "out").out


def test_a_folder_without_results_is_refused(cli, tmp_path):
    sweep(tmp_path / "out", grid({"seed": [0]}), lambda p: None)
    for folder, words in [(".", "is not the output_dir"), ("out/trials/0", "no results of")]:
        ran = cli("report", folder)
        assert ran.code == 1
        assert words in ran.err


def test_importing_the_report_is_cheap():
    heavy = "{'torch', 'matplotlib', 'mlflow', 'ray'}"
    script = f"import sys, flowgp.cli.report; print({heavy} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_a_sweep_without_keys_or_trials_has_a_page(cli, tmp_path):
    sweep(tmp_path / "one", [{}], lambda p: {"lpds": -1.0})
    assert "-1.000" in cli("report", "one").out
    space = {"intervals": {"prior.a": {"log": True}}}
    sweep(tmp_path / "new", [{"prior.a": 0.1}], lambda p: None, {"search.samples": 3}, space)
    (tmp_path / "new/trials.jsonl").write_text("")
    assert "3 trials: 0 finished, 3 not run." in cli("report", "new").out
