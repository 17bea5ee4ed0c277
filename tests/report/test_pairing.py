"""The error of a difference, and when a leader is called the best."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import verdicts
from flowgp.report import pairing
from flowgp.report.comparison import Comparison
from flowgp.runs.ranking import Ranking
from flowgp.runs.results import ResultsTable
from tests.report.sweeps import Page, compared, described, grid, row, sweep
from tests.report.test_kl import fit

PRIORS = ["balanced", "horseshoe"]
ROWS = np.random.default_rng(0).normal(size=(3, 200))
ROWS -= ROWS.mean(axis=1, keepdims=True)


def predicted(log_density):
    return {"lpds": log_density.mean(), "predictions": {"log_density": log_density}}


@pytest.mark.parametrize(
    "differences", [[1, 1.5], [1, 1.1], [1, 1.5, 2.5], [1, 1.5, 2], [1, 2, 3, 4, 2]]
)
def test_over_data_sets_the_best_is_the_one_that_a_paired_t_test_finds(tmp_path, differences):
    def result(point):
        return {
            "lpds": -10 * (k := point["data.seed"]) - differences[k] * PRIORS.index(point["prior"])
        }

    found = compared(
        sweep(tmp_path, grid({"prior": PRIORS, "data.seed": range(len(differences))}), result)
    )
    assert found.rows["best"].tolist() == [stats.ttest_1samp(differences, 0).pvalue < 0.05, False]


@pytest.mark.parametrize(("difference", "verdict"), [(0.005, "leads"), (0.03, "best")])
def test_on_one_data_set_the_error_is_that_of_the_paired_test_rows(cli, difference, verdict):
    rows = {"balanced": ROWS[0], "horseshoe": ROWS[0] + 0.1 * ROWS[1] - difference}
    sweep(Path("out"), grid({"prior": PRIORS}), lambda p: predicted(rows[p["prior"]]))
    assert (stats.ttest_rel(*rows.values()).pvalue < 0.05) == (verdict == "best")
    text = cli("report", "out").out
    assert row(text, "0 ")[3] == verdict
    assert row(text, "1 ")[3] == f"{-difference:.3f} ± {stats.sem(0.1 * ROWS[1]):.3f}"
    page = Path("out/report.html")
    assert ('<tr class="best">' in page.read_text()) == (verdict == "best")
    assert "paired test rows" in Page(page).text


def test_seeds_do_not_average_away_the_error_of_the_test_rows(tmp_path):
    jitter = 1e-3 * ROWS[2][:5]

    def result(point):
        worse = 0.1 * ROWS[1] - 0.005 + jitter[point["seed"]]
        return predicted(ROWS[0] + worse * PRIORS.index(point["prior"]))

    rows = compared(sweep(tmp_path, grid({"prior": PRIORS, "seed": range(5)}), result)).rows
    expected = math.hypot(stats.sem(0.1 * ROWS[1]), stats.sem(jitter))
    assert rows["difference_se"].iloc[1] == pytest.approx(expected) and not rows["best"].any()


@pytest.mark.parametrize("metric", ["rmse", "coverage_90"])
def test_other_scores_of_the_test_rows_have_the_error_that_a_bootstrap_finds(tmp_path, metric):
    errors = {"balanced": 1.2 * ROWS[0], "horseshoe": 1.2 * ROWS[0] + 0.7 * ROWS[1]}

    def scores(error):
        inside = np.abs(error) <= stats.norm.ppf(0.95)
        return {"rmse": np.sqrt((error**2).mean(-1)), "coverage_90": inside.mean(-1)}

    def result(point):
        error = errors[point["prior"]]
        table = {"observed": ROWS[2] + error, "mean": ROWS[2], "cdf": stats.norm.cdf(error)}
        return scores(error) | {"predictions": table}

    output_dir = sweep(tmp_path, grid({"prior": PRIORS}), result)
    rows = Comparison([ResultsTable(output_dir)], Ranking.of(metric)).rows
    picks = np.random.default_rng(1).integers(200, size=(4000, 200))
    one, other = (scores(error[picks])[metric] for error in errors.values())
    assert rows["difference_se"].iloc[1] == pytest.approx((one - other).std(), rel=0.05)


@pytest.mark.parametrize("damage", [None, "", "log_density\n", "log_density\n1\n2\n", "x\n1\n"])
def test_an_unknown_error_gives_no_best(tmp_path, damage):
    points = grid({"prior": PRIORS, "seed": [0, 1]})
    output_dir = sweep(tmp_path, points, lambda p: predicted(ROWS[0] - PRIORS.index(p["prior"])))
    assert row(described(output_dir), "balanced")[3] == "best"
    path = output_dir.folder(3).path / "predictions.csv"
    path.unlink() if damage is None else path.write_text(damage)
    text = described(output_dir)
    assert row(text, "balanced")[3] == "leads" and row(text, "horseshoe")[3:5] == ["-1.000", "?"]


@pytest.mark.parametrize("repeats", [{}, {"seed": range(4)}, {"data.seed": range(4)}])
@pytest.mark.parametrize(("difference", "best"), [(0.02, False), (0.1, True)])
def test_a_difference_in_kl_is_never_surer_than_its_monte_carlo_error(
    tmp_path, repeats, difference, best
):
    points = grid({"flow": ["iaf", "planar"]} | repeats)
    output_dir = sweep(
        tmp_path, points, lambda p: fit(-11 - difference * (p["flow"] == "planar"), -10)
    )
    rows, noise = compared(output_dir).rows, math.hypot(0.02, 0.02) / (2 if repeats else 1)
    assert rows["difference_se"].iloc[1] == pytest.approx(noise) and rows["best"].any() == best


def test_two_repeats_that_agree_by_chance_settle_nothing(tmp_path):
    points = grid({"flow": ["iaf", "planar"], "data.seed": [0, 1]})
    output_dir = sweep(tmp_path, points, lambda p: fit(-11 - 0.1 * (p["flow"] == "planar"), -10))
    assert row(described(output_dir), "planar")[3:5] == ["0.100 ± 0.020", "no"]


def test_seeds_that_are_not_paired_still_show_the_optimisers_variation(tmp_path):
    elbos = {0: -11, 1: -13, 2: -12, 3: -14}
    points = [{"flow": "iaf" if seed < 2 else "planar", "seed": seed} for seed in elbos]
    rows = compared(sweep(tmp_path, points, lambda p: fit(elbos[p["seed"]], -10))).rows
    assert rows["difference_se"].iloc[1] == pytest.approx(2**0.5) and not rows["best"].any()


@pytest.mark.parametrize(
    ("third", "best"),
    [(fit(-12, -10), True), ({"error": "No."}, True), (fit(-11.01, -10), False), (None, False)],
    ids=["behind", "failed", "close", "yet to run"],
)
def test_the_best_is_clearly_ahead_of_every_other_setting(tmp_path, third, best):
    fits = {"iaf": fit(-11, -10), "planar": fit(-13, -10), "radial": third}
    rows = compared(sweep(tmp_path, grid({"flow": fits}), lambda p: fits[p["flow"]])).rows
    assert rows["leader"].tolist() == [True, False, False]
    assert rows["best"].tolist() == [best, False, False]


@pytest.mark.parametrize(("settings", "repeats"), [(2, 2), (2, 5), (3, 3), (6, 3), (20, 10)])
def test_among_equals_a_difference_is_seldom_clear(settings, repeats):
    index = pd.MultiIndex.from_product(map(range, (500, settings, repeats)), names=pairing.REPEAT)
    fits = index.to_frame(index=False).assign(seed=0, noise=np.nan, eligible=True, held_out=0)
    fits = fits.assign(rows=fits["repeat"], table=fits["repeat"])
    fits["score"] = np.random.default_rng(0).normal(size=len(fits))
    rivals = pairing.differences(fits, Ranking.of("lpds"), None).query("not leader").reset_index()
    wrong = pairing.clear(rivals["p"], rivals["facet"]).groupby(rivals["facet"]).any()
    assert stats.binomtest(int(wrong.sum()), len(wrong), 0.05, "greater").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "settings"), [("8 splits", 2), ("50 splits", 2), ("10 folds", 5)]
)
def test_equal_learners_on_one_table_are_seldom_called_different(design, settings):
    rates = verdicts.rates(design, settings, 300)
    assert rates["best"] <= rates["clear"] < 0.085 and rates["plain clear"] > 0.15


@pytest.mark.parametrize(
    ("p", "clear"),
    [
        ([0.04], [True]),
        ([0.04, 0.03, 0.02], [True] * 3),
        ([0.5, 0.04], [False, False]),
        ([0.5, 0.016], [False, True]),
        ([0.5, 0.016, 0.008], [False, True, True]),
        ([0.5, 0.016, 0.009], [False] * 3),
        ([np.nan, 0.04], [False, False]),
    ],
)
def test_clear_allows_for_the_pairs_among_the_settings_that_are_left(p, clear):
    assert pairing.clear(pd.Series(p), pd.Series([0] * len(p))).tolist() == clear


TABLE = {"data.name": "table", "data.path": "/t.csv", "data.target": "y"}
OF_A_FUNCTION = {"data.name": "study:make"}


@pytest.mark.parametrize(
    ("base", "key", "info", "share"),
    [
        ({"data.name": "diabetes"}, "data.seed", None, 0.2),
        (TABLE | {"data.test_fraction": 0.4}, "data.seed", None, 0.4),
        (TABLE | {"data.folds": 6}, "data.fold", None, 1 / 6),
        (OF_A_FUNCTION, "data.seed", lambda k: {"table_digest": "one"}, 0.25),
        (OF_A_FUNCTION, "data.seed", lambda k: {"table_digest": str(k)}, 0),
        (OF_A_FUNCTION, "data.seed", None, 0),
        ({}, "data.seed", None, 0),
    ],
)
def test_splits_of_one_table_have_the_error_of_nadeau_and_bengio(tmp_path, base, key, info, share):
    scores = dict(zip(PRIORS, [ROWS[0, :6] + 1, ROWS[1, :6]], strict=True))

    def result(point):
        sizes = {"rows": 30, "test_rows": 10} | info(point[key]) if info else {}
        return {"lpds": scores[point["prior"]][point[key]], "info": sizes}

    output_dir = sweep(tmp_path, grid({"prior": PRIORS, key: range(6)}), result, base)
    rows, factor = compared(output_dir).rows.sort_values("setting"), 1 / 6 + share / (1 - share)
    differences = scores["balanced"] - scores["horseshoe"]
    assert rows["difference_se"].max() == pytest.approx(math.sqrt(differences.var(ddof=1) * factor))
    assert rows["se"].tolist() == pytest.approx(
        [(s.var(ddof=1) * factor) ** 0.5 for s in scores.values()]
    )
    assert ("splits of one table" in " ".join(described(output_dir).split())) == bool(share)


def test_a_table_for_each_seed_needs_no_correction(tmp_path):
    points = grid({"prior": PRIORS, "data.seed": range(4)})
    output_dir = sweep(tmp_path, points, lambda p: {"lpds": ROWS[0, p["data.seed"]]}, TABLE)
    moved = (
        t._replace(json=t.json.replace("/t.", f"/t{t.number % 4}.")) for t in output_dir.trials
    )
    output_dir.replace(list(moved))
    assert compared(output_dir).rows["se"].tolist() == pytest.approx([stats.sem(ROWS[0, :4])] * 2)


@pytest.mark.parametrize(("repeats", "best"), [(2, False), (5, False), (6, True)])
def test_counts_that_differ_alike_on_each_repeat_get_a_sign_test(tmp_path, repeats, best):
    points = grid({"prior": PRIORS, "data.seed": range(repeats)})
    output_dir = sweep(tmp_path, points, lambda p: {"recall": 1 - PRIORS.index(p["prior"]) / 5})
    rows = Comparison([ResultsTable(output_dir)], Ranking.of("recall")).rows
    assert rows["best"].any() == best == (stats.binomtest(repeats, repeats).pvalue < 0.05)
