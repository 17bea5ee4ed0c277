"""The pages as their readers meet them: in words, on a phone and on paper."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from flowgp import load
from flowgp.cli.main import main
from flowgp.model.effects import effect, one_by_one
from flowgp.plots import classes
from flowgp.report import answer
from tests import own, support
from tests.report.sweeps import Page, grid, sweep
from tools import browser

FITS = {"price": "price", "random": "label", "several": "[wave,line,noise]"}
OFF = "tracking.enabled=false"
shared = pytest.mark.xdist_group("answer")


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home, rng = tmp_path_factory.mktemp("answer"), np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(130, 14))).add_prefix("sensor_")
    x["area"], x["age"] = rng.uniform(40, 200, 130), rng.uniform(0, 80, 130)
    x["district"], noise = (
        rng.choice(["north", "south", "old town"], 130),
        rng.normal(size=(3, 130)),
    )
    price = 2 * x["area"] + (x["age"] - 40) ** 2 / 15 + 60 * (x["district"] == "old town")
    targets = {
        "price": {"price": price + 10 * noise[0]},
        "random": {"label": rng.choice(["yes", "no"], 130, p=[0.8, 0.2])},
        "several": {"wave": np.sin(2 * x["sensor_0"]) + noise[0] / 9, "noise": noise[2]},
    }
    targets["several"]["line"] = x["sensor_1"] + noise[1] / 5
    for name, target in FITS.items():
        x.assign(**targets[name]).to_csv(home / f"{name}.csv", index=False)
        given = ["data=table", f"data.path={home / name}.csv", f"data.target={target}", OFF]
        assert (
            main([*given, f"output_dir={home / name}"]) == main(["report", str(home / name)]) == 0
        )
    return home


def opening(folder):
    return " ".join(Page(folder / "report.html").text.partition("The covariates")[0].split())


@shared
@pytest.mark.slow
def test_it_opens_with_the_answer(home):
    said, test = opening(home / "price"), pd.read_csv(home / "price/predictions.csv")
    assert "What predicts price in price.csv" in said
    assert re.search("3 of 17 covariates matter, the most important first: 'area', ", said)
    prices = pd.read_csv(home / "price.csv")["price"]
    mean = (prices.sum() - test["observed"].sum()) / 104
    plain, rmse = (
        np.sqrt(((test["observed"] - guess) ** 2).mean()) for guess in (mean, test["mean"])
    )
    assert (
        f"On 26 test rows that the fit has not seen, its typical error (RMSE) is {rmse:#.3g} ± "
        in said
    )
    assert f"is clearly better than always predicting the mean, which has {plain:.3g}" in said
    assert "Scores on 26 test rows are rough" in said
    assert not re.search("θ|ELBO|KL|LPDS", said.partition("}")[2].rpartition("}")[2])


@shared
@pytest.mark.slow
def test_it_shows_how_each_relevant_covariate_acts(home):
    said, figures = opening(home / "price"), Page(home / "price/report.html").figures
    assert {name for name in figures if "effect" in name} == {
        f"The effect of {name}" for name in ("area", "age", "district")
    }
    assert re.search(r"'area' goes from 4\d to (19\d|200), the prediction rises", said)
    assert re.search(r"'age' goes .* dips to [\d.]+, near (3[6-9]|4[0-3])", said)
    assert "highest for 'old town'" in said
    model = load(home / "price/model.flowgp").posterior_
    together = one_by_one(model, [("district", ""), ("age", "")], 0.9)
    for (name, _), table in together.items():
        np.testing.assert_allclose(table, effect(model, [name], 0.9))


@shared
@pytest.mark.slow
def test_random_labels_are_not_taken_for_a_good_model(home):
    said = opening(home / "random")
    assert (
        "None of the 17 covariates" in said and "no signal" in said and "How they act" not in said
    )
    assert re.search(r"right class for (\d+)% ± \d+%. Always .* 'yes', is right for \1%", said)
    assert "do not show that the predictions beat the base rate" in said


@shared
@pytest.mark.slow
def test_with_several_targets_it_says_which_covariate_acts_on_which(home):
    said, figures = opening(home / "several"), Page(home / "several/report.html").figures
    assert "'wave' depends on 'sensor_0'. 'line' depends on 'sensor_1'. No covariate" in said
    drawn = {name for name in figures if "effect" in name}
    assert drawn == {"The effect of sensor_0 on wave", "The effect of sensor_1 on line"}


@pytest.mark.slow
def test_dates_durations_flags_and_gaps_are_told_as_a_reader_knows_them(cli):
    rng = np.random.default_rng(0)
    day, minutes, flag, gap = rng.integers([[400], [300], [2], [2]], size=(4, 150))
    table = pd.DataFrame({"when": np.datetime64("2020-01-01") + day, "flag": flag})
    table["wait"] = [f"{each} min" for each in minutes]
    table["dose"] = np.where(gap, np.nan, rng.normal(size=150))
    table["y"] = day / 200 - minutes / 150 + flag + gap + rng.normal(size=150) / 10
    table.to_csv("t.csv", index=False)
    cli.ok(
        "data=table", "data.path=t.csv", "data.target=y", "data.dates=when", "output_dir=out", OFF
    )
    cli.ok("report", "out")
    said = opening(Path("out"))
    assert re.search(
        r"'when' goes from 2020-01-\d\d to 2021-0[12]-\d\d, the prediction rises", said
    )
    assert re.search(r"'wait \(hours\)' goes from 0.\d to [45].\d, the prediction falls", said)
    assert re.search(r"By 'flag', the prediction is lowest for '0' .*highest for '1'", said)
    assert re.search(r"By 'dose is missing', the prediction is lowest for 'no'", said)


def test_a_flow_of_the_users_is_not_run_to_draw_the_effects(cli):
    support.write(own.FILES)
    for name, plugin in {"a": "flow=myflow:Shift", "b": "kernel=myflow:cauchy"}.items():
        cli.ok("data=study:make", plugin, "train.steps=60", f"output_dir={name}", OFF)
    support.write({"myflow.py": "raise SystemExit"})
    cli.ok("report", "a"), cli.ok("report", "b")
    assert "The effect of x0" in Page(Path("a/report.html")).figures
    assert "plot_effect draws that" in Page(Path("b/report.html")).text


def test_a_model_that_knows_nothing_is_seldom_called_better():
    rng, called = np.random.default_rng(0), []
    for _ in range(200):
        y = rng.lognormal(size=40)
        rows = pd.DataFrame({"observed": y, "mean": np.exp(0.5) + 0.1 * rng.normal(size=40)})
        called.append(answer.Tested("", rows, np.exp(0.5), []).is_better)
    assert np.mean(called) < 0.06


def test_a_dozen_test_rows_give_several_points_of_calibration():
    rows = pd.DataFrame({"observed": np.arange(12) % 2, "mean": np.linspace(0.1, 0.9, 12)})
    assert len(classes.calibration(Figure().gca(), rows, "yes").lines[0].get_xdata()) == 4


def test_a_sweep_counts_its_warnings_and_links_to_the_worst_trials(cli):
    def result(point):
        seed = point["data.seed"]
        notes = [f"Transformed 'x{seed}' and {seed} more.", "No signal."]
        notes += [f"Left out 'a{'b' * seed}', 'c'."] * (seed < 2)
        return {"lpds": -abs(seed - 1.9), "info": {"notes": notes, "signal": False}}

    sweep(Path("out"), grid({"data.seed": range(6)}), result)
    assert "6 finished. Of those finished, 6 found no signal." in cli.ok("report", "out").out
    page = Page(Path("out/report.html"))
    assert re.findall(r"(\d) of 6: +(\w+)", page.text) == [
        ("6", "No"),
        ("2", "Left"),
        ("6", "Transformed"),
    ]
    assert [path.name for path in page.links] == list("54001540540")


@pytest.mark.slow
def test_the_posteriors_of_one_data_set_are_overlaid_with_nuts(cli):
    nuts = ["method=flow,mean_field,nuts", "train.warmup=5", "train.chains=1", "train.steps=10"]
    cli.ok("-m", *support.TINY, "data.seed=3", *nuts, "output_dir=out", OFF)
    drawn = Page(Path("out/report.html")).figures["θ posteriors"]
    assert {"x1", "x2", "x3", "x4"} <= set(drawn)
    assert [drawn.count(name) for name in ("nuts", "flow", "mean_field")] == [4] * 3


@shared
@pytest.mark.slow
def test_a_phone_shows_readable_charts_and_print_loses_nothing(home, cli):
    support.require(browser.CHROMIUM, "Chromium on the PATH")
    scores = {f"a_long_name_of_metric_{k}": -123.456 for k in range(8)}
    scores |= {"rmse": 1.0, "coverage_90": 0.9, "recall": 0.5, "kl": 1.0, "log_evidence": -99.0}
    axes = {"data.n": [50, 100, 200], "flow": ["iaf", "planar", "radial"], "data.seed": range(3)}
    axes |= {"prior": ["balanced", "horseshoe"], "data.d": [5, 6]}
    sweep(Path("out"), grid(axes), lambda p: scores | {"lpds": -p["data.seed"] / 7})
    cli.ok("report", "out")
    with browser.new_page() as page:
        for folder in (*(home / name for name in FITS), Path("out").absolute()):
            page.goto((folder / "report.html").as_uri())
            page.emulate_media(media="screen")
            page.set_viewport_size({"width": 390, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") == 390
            widths = page.evaluate("[...document.images].map(i => [i.width, i.naturalWidth])")
            assert all(8 * 96 / 72 * shown / natural >= 9 for shown, natural in widths)  # 8 pt
            assert folder.name == "out" or max(shown for shown, _ in widths) <= 390

            page.emulate_media(media="print")
            page.set_viewport_size({"width": 718, "height": 1000})  # A4, less its margins
            boxes = page.locator("td, th, img, pre").evaluate_all(
                "all => all.map(e => [e.checkVisibility(), e.getBoundingClientRect().right])"
            )
            assert all(is_visible and right <= 718 for is_visible, right in boxes)
