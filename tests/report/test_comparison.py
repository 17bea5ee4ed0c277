import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from flowgp.runs.ranking import usual_mode
from tests.report.sweeps import Page, compared, described, grid, row, sweep
from tests.support import write

FLOWS = ["planar", "radial"]


def test_repeats_are_pooled_and_differences_are_paired(tmp_path):
    lpds = {"planar": np.array([-1.0, -2.0, -4.0]), "radial": np.array([-0.9, -1.8, -3.7])}
    points = grid({"flow": FLOWS, "data.seed": range(3)})
    output_dir = sweep(tmp_path, points, lambda p: {"lpds": lpds[p["flow"]][p["data.seed"]]})
    text, differences = described(output_dir), lpds["planar"] - lpds["radial"]
    assert row(text, "radial")[1:4] == ["3", f"-2.133 ± {stats.sem(lpds['radial']):.3f}", "leads"]
    assert row(text, "planar")[3] == f"-0.200 ± {stats.sem(differences):.3f}"


def test_seeds_on_one_data_set_do_not_shrink_the_standard_error(tmp_path):
    points = grid({"seed": range(4), "data.seed": range(3)})
    found = compared(sweep(tmp_path, points, lambda p: {"lpds": -p["data.seed"]}))
    assert found.rows["se"].tolist() == [pytest.approx(stats.sem([0, 1, 2]))]


@pytest.mark.parametrize("score", ["lpds", "elbo"])
def test_failing_on_the_hard_data_set_does_not_win(tmp_path, score):
    def result(point):
        if point == {"flow": "planar", "data.seed": 1}:
            return {"error": "It broke down."}
        return {score: -10.0 * point["data.seed"] - (point["flow"] == "planar")}

    text = described(sweep(tmp_path, grid({"flow": FLOWS, "data.seed": [0, 1]}), result))
    assert "leads" in row(text, "radial")
    assert float(row(text, "planar")[3]) == -1
    assert row(text, "planar")[-1] == "1"
    assert "Trial 1 failed: It broke down." in text
    assert ("no test rows" in text) == (score == "elbo")


def test_each_facet_has_its_own_best(tmp_path):
    points = grid({"data.d": [10, 50], "flow": FLOWS})
    wins = {10: "planar", 50: "radial"}
    output_dir = sweep(tmp_path, points, lambda p: {"lpds": (wins[p["data.d"]] == p["flow"]) - 1.0})
    blocks = [b.splitlines() for b in described(output_dir).split("\n\n")[1:3]]
    assert [(b[0], b[2].split()[1]) for b in blocks] == [
        ("data.d=10", "planar"),
        ("data.d=50", "radial"),
    ]


def test_different_data_sets_are_never_ranked(tmp_path):
    output_dir = sweep(tmp_path / "n", grid({"data.n": [20, 40]}), lambda p: {"elbo": -p["data.n"]})
    assert " vs " not in described(output_dir)
    apart = [{"flow": "planar", "data.seed": 0}, {"flow": "radial", "data.seed": 1}]
    output_dir = sweep(tmp_path / "apart", apart, lambda p: {"elbo": -p["data.seed"]})
    assert " vs " not in described(output_dir)


def test_data_that_moves_with_another_key_forms_facets(tmp_path):
    points = [{"flow": "planar", "data.n": 20}, {"flow": "radial", "data.n": 40}]
    output_dir = sweep(tmp_path, points, lambda p: {})
    output_dir.manifest["keys"] = ["flow"]
    assert compared(output_dir).facets.to_dict("list") == {"data.n": ["20", "40"]}


def test_an_ignored_key_differs_from_a_null_value(tmp_path):
    points = [
        {"method": "max_likelihood", "prior": None, "model.inducing_points": None},
        {"method": "flow", "prior": "horseshoe", "model.inducing_points": 5},
    ]
    text = described(sweep(tmp_path, points, lambda p: {"lpds": -1.0}))
    assert row(text, "0")[:4] == ["0", "max_likelihood", "-", "null"]


def test_a_search_is_ranked_by_its_validation_rows(tmp_path):
    def result(point):
        status = "stopped" if point["prior.a"] == 0.3 else "finished"
        return {"validation_lpds": point["prior.a"], "lpds": -point["prior.a"], "status": status}

    points, space = grid({"prior.a": [0.1, 0.2, 0.3]}), {"intervals": {"prior.a": {"log": True}}}
    text = described(sweep(tmp_path, points, result, {"search.samples": 5}, space))
    assert text.startswith("5 trials: 2 finished, 1 stopped, 2 not run.")
    assert row(text, "1")[:5] == ["1", "0.2", "0.200", "leads", "-0.200"]


def test_fixed_steps_give_seconds_per_100_steps_against_n(tmp_path):
    points = grid({"method": ["flow", "mean_field"], "data.n": [200, 100]})

    def result(point):
        return {"fit_seconds": point["data.n"] / 100, "steps": 50}

    text = described(sweep(tmp_path / "a", points, result, {"train.steps": 50}))
    assert row(text.partition("per 100 steps")[2], "flow") == ["flow", "2.00", "4.00"]
    assert "per 100 steps" not in described(sweep(tmp_path / "b", points, result))


@pytest.mark.parametrize("width", [80, 120])
@pytest.mark.parametrize("keys", [2, 6])
def test_the_table_fits_the_terminal(tmp_path, monkeypatch, width, keys):
    monkeypatch.setenv("COLUMNS", str(width))
    monkeypatch.chdir(tmp_path)
    axes = {"kernel": ["se", "rational_quadratic"], "data.seed": [0, 1], "prior": ["triple_gamma"]}
    axes |= {"model.process": ["student_t"], "train.last_layer": ["softplus"], "flow": FLOWS}
    figures = {"lpds": -1.0, "rmse": 0.5, "coverage_90": 0.9}
    output_dir = sweep(tmp_path / "out", grid(dict(list(axes.items())[:keys])), lambda p: figures)
    text = described(output_dir)
    assert max(map(len, text.splitlines())) <= width
    assert all(word in text for word in ("rational_quadratic", "-1.000 ± 0.000", "best", "failed"))


@pytest.mark.slow
def test_a_long_table_is_summed_up_unless_all_is_asked_for(cli, tmp_path):
    points = grid({"data.n": range(10, 55), "flow": FLOWS})
    points = [point | {"train.draws": 2 if point["data.n"] > 50 else 10} for point in points]
    output_dir = sweep(tmp_path / "out", points, lambda p: {"lpds": -1.0 * (p["flow"] == "planar")})
    text = described(output_dir)
    assert len(text.splitlines()) < 20
    assert row(text, "radial") == ["radial", "45", "45 of 45", "0 of 45", "0.000", "0"]
    assert cli("report", "--all", "out").out.count("planar") == 45


@pytest.mark.parametrize(
    ("tracking", "last"),
    [
        ({}, "Compare the runs: flowgp ui out"),
        ({"tracking.uri": "sqlite:////a b.db", "tracking.experiment": "mine"}, "flowgp ui out"),
        ({"tracking.enabled": False}, "Plots: flowgp report out"),
    ],
)
def test_the_table_ends_with_the_way_to_the_ui(tmp_path, monkeypatch, tracking, last):
    monkeypatch.chdir(tmp_path)
    output_dir = sweep(tmp_path / "out", grid({"flow": FLOWS}), lambda p: {}, tracking)
    assert described(output_dir).endswith(last)


def scored(root, flow, seeds, shift=0.0, **base):
    points = grid({"data.seed": seeds})
    lpds = lambda p: {"lpds": shift * (1 + p["data.seed"]) - p["data.seed"]}  # noqa: E731
    return sweep(root, points, lpds, {"flow": flow} | base)


def test_sweeps_are_paired_on_the_rows_that_both_saw(cli):
    scored(Path("a"), "planar", range(4), **{"train.lr": 0.1})
    scored(Path("b"), "radial", range(2, 9), shift=0.1)
    text = cli("report", "a", "b").out
    assert row(text, "b ")[:3] == ["b", "radial", "7"] and "leads" in row(text, "b ")
    assert row(text, "a ")[4] == f"-0.350 ± {stats.sem([0.3, 0.4]):.3f}"
    assert (row(text, "sweep")[5], row(text, "a ")[5]) == ("pairs", "2")
    assert "train.lr is 0.1 in a, 0.005 in b" in " ".join(text.split())
    assert "radial" in Page(Path("a/report.html")).text and not Path("b/report.html").exists()


@pytest.mark.parametrize(("seeds", "base"), [(range(5, 8), {}), (range(3), {"data.n": 20})])
def test_sweeps_on_other_rows_are_not_ranked(tmp_path, seeds, base):
    a, b = (
        scored(tmp_path / "a", "planar", range(3)),
        scored(tmp_path / "b", "radial", seeds, **base),
    )
    assert len(compared(a, b).facets) == 2 and " vs " not in described(a, b)


def test_one_model_on_further_rows_is_pooled_and_on_the_same_rows_is_not(tmp_path):
    a, b, c = (
        scored(tmp_path / n, "planar", s) for n, s in zip("abc", [[0, 1], [2], [1]], strict=True)
    )
    assert compared(a, b).rows["se"].tolist() == [pytest.approx(stats.sem([0, 1, 2]))]
    assert compared(a, c).rows["difference"].tolist() == [0, 0]


@pytest.mark.parametrize(("digest", "paired"), [("same", True), ("other", False)])
def test_tables_are_paired_by_their_rows_and_not_by_their_paths(tmp_path, digest, paired):
    outputs = []
    for name, flow, rows in [("a", "planar", "same"), ("b", "radial", digest)]:
        path = f"/{name if paired else 'one'}/t.csv"
        table = {"data.name": "table", "data.path": path, "data.target": "y"}
        outputs.append(scored(tmp_path / name, flow, [0], **table))
        write({"info.json": json.dumps({"data_digest": rows})}, outputs[-1].folder(0).path)
    assert compared(*outputs).rows["leader"].any() == paired


def test_files_that_follow_the_seed_are_repeats(tmp_path):
    points = [
        p | {"data.path": f"s{p['data.seed']}"}
        for p in grid({"flow": FLOWS, "data.seed": range(3)})
    ]
    table = {"data.name": "table", "data.target": "y", "data.path": "s", "data.test_path": "t"}
    output_dir = sweep(tmp_path / "a", points, lambda p: {"lpds": -p["data.seed"]}, table)
    output_dir.manifest["keys"] = ["flow", "data.seed"]
    assert compared(output_dir).rows["se"].tolist() == [pytest.approx(stats.sem([0, 1, 2]))] * 2

    same = sweep(
        tmp_path / "b",
        grid({"data.seed": range(3)}),
        lambda p: {"lpds": -1},
        table,
    )
    assert "±" not in described(same) and "count as one repeat" in " ".join(described(same).split())


@pytest.mark.parametrize(
    ("options", "winner", "words"),
    [
        ("--by rmse", "planar", "lower is better"),
        ("--by abs_error", "planar", "lower is better"),
        ("--by abs_error --mode max", "radial", "higher is better"),
        ("--by se", "radial", "higher is better"),
        ("--by coverage_90", "planar", "closer to 90% is better"),
    ],
)
def test_any_metric_ranks_in_its_own_direction(cli, options, winner, words):
    def result(point):
        value = 0.88 + 0.1 * FLOWS.index(point["flow"]) + 0.001 * point["data.seed"]
        return dict.fromkeys(["lpds", "rmse", "abs_error", "se", "coverage_90"], value)

    sweep(Path("out"), grid({"flow": FLOWS, "data.seed": [0, 1]}), result)
    ran = cli("report", "out", *options.split())
    assert "best" in row(ran.out, winner) and words in " ".join(ran.out.split()), ran.out + ran.err
    assert "The choices are: elbo, lpds" in cli("report", "out", "--by", "mea").err


@pytest.mark.parametrize(
    ("mode", "names"),
    [
        (
            "min",
            "mae smse nrmse smape msll mnlp logloss abs_error interval_score neg_log_likelihood",
        ),
        ("max", "lpds validation_lpds r2 R2_test f1 neg_mean_squared_error accuracy ess"),
        (None, "score mine effective_sample_size timing massive"),
    ],
)
def test_a_metrics_name_gives_its_direction_only_if_it_is_a_known_one(mode, names):
    assert {name: usual_mode(name) for name in names.split()} == dict.fromkeys(names.split(), mode)


def test_studies_on_other_files_are_not_pooled(tmp_path):
    def study(name, seeds):
        points = [{"data.seed": seed, "data.path": f"/t0/{name}{seed}.csv"} for seed in seeds]
        table = {"data.name": "table", "data.target": "y", "data.path": "t"}
        output_dir = sweep(tmp_path / f"{name}{seeds}", points, lambda p: {"lpds": -1.0}, table)
        output_dir.manifest["keys"] = ["data.seed"]
        return output_dir

    found = compared(study("easy", [0, 1]), study("hard", [2, 3]), study("easy", [4, 5]))
    assert found.facets["data.path"].tolist() == ["/t0/easy*.csv", "/t0/hard*.csv"]
    assert found.rows["finished"].tolist() == [4, 2]


def test_a_study_whose_rows_have_changed_is_not_paired(tmp_path):
    output_dir = sweep(
        tmp_path, grid({"flow": FLOWS}), lambda p: {"lpds": -1.0}, {"data.name": "my:make"}
    )
    for number in range(2):
        write(
            {"info.json": json.dumps({"data_digest": str(number)})}, output_dir.folder(number).path
        )
    assert " vs " not in (text := described(output_dir)) and "different rows" in " ".join(
        text.split()
    )


def test_a_point_that_lacks_a_repeat_is_not_a_searchs_best(tmp_path):
    def result(point):
        lost = point == {"prior.a": 0.3, "seed": 1}
        return {"error": "No."} if lost else {"validation_lpds": point["prior.a"]}

    space = {"intervals": {"prior.a": {"log": False}}, "repeats": [{"seed": 0}, {"seed": 1}]}
    points = grid({"prior.a": [0.1, 0.2, 0.3], "seed": [0, 1]})
    text = described(sweep(tmp_path, points, result, {"search.samples": 3}, space))
    assert "leads" in row(text, "2 ") and not {"leads", "best"} & set(row(text, "4 "))
