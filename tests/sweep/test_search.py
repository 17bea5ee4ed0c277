"""What a search proposes, prunes and calls best, given made-up scores."""

from pathlib import Path

import pytest

from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import FitResult
from flowgp.sweep import search
from tests.support import QUICK


@pytest.fixture
def searching(unrun):
    def start(*overrides):
        unrun("-m", *QUICK, *overrides, "output_dir=out")
        return search.Search(OutputDir.open(Path("out")), {})

    return start


@pytest.fixture
def started(searching):
    return lambda *overrides: searching("prior.a=interval(0.05,1)", *overrides)


def scored(value, name="validation_lpds"):
    return FitResult.of({"status": "finished", name: value})


def test_interpolations_follow_the_point_and_the_trial(started):
    links = ["prior.c=${prior.a}", "train.lr=${prior.c}", "seed=${hydra:job.num}"]
    searching = started(*links, "search.samples=4")
    configs = [trial.config() for _ in range(5) for trial in searching.propose()]
    assert [config.seed for config in configs] == [0, 1, 2, 3]
    assert all(c.prior.a == c.prior.c == c.train.lr for c in configs)
    assert len({config.prior.a for config in configs}) == 4


def test_the_best_point_has_the_best_mean_and_all_its_repeats(started):
    searching = started("seed=0,1", "flow=iaf,planar", "search.samples=3")
    points = [searching.propose() for _ in range(3)]
    assert all([trial.config().seed for trial in point] == [0, 1] for point in points)
    assert all(len({(t.swept["prior.a"], t.swept["flow"]) for t in p}) == 1 for p in points)
    results = dict(enumerate([*map(scored, [5, -9, 1, 2, 9]), FitResult("failed")]))
    assert [point.trials for point in search.best(searching.output_dir, results)] == [[2, 3]]


@pytest.mark.parametrize(
    ("settings", "name", "sign"), [([], "lpds", -1), (["search.metric=rmse"], "rmse", 1)]
)
def test_optuna_is_steered_by_the_mean_in_the_metrics_direction(started, settings, name, sign):
    searching, tried = started("data.seed=0,1", "search.samples=40", *settings), []
    while point := searching.propose():
        tried.append(a := point[0].swept["prior.a"])
        for trial, optimum in zip(point, [0.1, 0.5], strict=True):
            searching.tell(trial.number, scored(sign * (a - optimum) ** 2, f"validation_{name}"))
    assert sorted(tried[-15:])[7] == pytest.approx(0.3, abs=0.1)


def test_only_the_first_repeat_of_a_point_is_checked(started):
    searching = started("data.seed=0,1", "search.samples=2", "search.asha=true", "train.steps=400")
    searching.propose(), searching.propose()
    assert [searching.is_checked(trial) for trial in range(4)] == [True, False, True, False]


def proposed(searching, score=lambda swept: 0.0):
    points = []
    while point := searching.propose():
        points.append(point[0].swept)
        for trial in point:
            searching.tell(trial.number, scored(score(trial.swept)))
    return points


@pytest.mark.parametrize(("high", "samples", "expected"), [(3, 8, 3), (25, 25, 25), (40, 20, 20)])
def test_no_point_is_fitted_twice(searching, high, samples, expected):
    found = searching(
        f"flow.layers=int(interval(1,{high}))", f"search.samples={samples}", "seed=0,1"
    )
    tried = [
        point["flow.layers"] for point in proposed(found, lambda s: -abs(s["flow.layers"] - 2))
    ]
    assert len(tried) == len(set(tried)) == expected and found.output_dir.total == 2 * expected


def test_a_resumed_search_repeats_no_point_either(searching):
    first = searching("flow.layers=int(interval(1,6))", "search.samples=6")
    early = [first.propose()[0].swept for _ in range(3)]
    later = proposed(search.Search(OutputDir.open(Path("out")), {0: scored(1.0)}))
    assert sorted(point["flow.layers"] for point in early + later) == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("hidden", ["int(interval(4,6))", "4,5,6"])
def test_an_option_of_one_flow_applies_to_its_points_alone(searching, hidden):
    found = searching("flow=iaf,planar", f"flow.hidden={hidden}", "search.samples=9")
    points = {(point["flow"], point["flow.hidden"]) for point in proposed(found)}
    assert points == {("iaf", 4), ("iaf", 5), ("iaf", 6), ("planar", None)}
    for trial in found.output_dir.trials:
        assert getattr(trial.config().flow, "hidden", None) == trial.swept["flow.hidden"]


def test_several_metrics_give_the_points_that_no_other_beats(searching):
    found = searching("flow.layers=1,2,3,4,5", "search.samples=5", "search.metric=[kl,fit_seconds]")
    figures = [(-10, 1), (-9, 2), (-9.5, 3), (-8, 9), (-10, 1.5)]
    results = {}
    for number, (elbo, seconds) in enumerate(figures):
        found.propose()  # a trial's own `kl` is noisy, and must not count
        results[number] = FitResult("finished", elbo, fit_seconds=seconds, kl=elbo)
        found.tell(number, results[number])
    assert [point.trials for point in search.best(found.output_dir, results)] == [[3], [1], [0]]


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("prior.a=interval(0.1,1) search.metric=kl", "share one posterior, and prior.a changes"),
        ("kernel=se,matern52 search.metric=[lpds,elbo]", "and kernel changes it"),
        ("method=flow,nuts search.metric=elbo", "which method=nuts lacks"),
        ("flow=iaf,planar flow.hiden=8", "flow.hiden=8 is not an option"),
        ("flow=iaf,planar flow.hiden=int(interval(1,4))", "flow.hiden=1 is not an option"),
        ("seed=0,1", "needs something to choose among"),
        ("flow=iaf,planar search.asha=true train.steps=100", "No fit would reach"),
        ("flow=iaf,planar search.asha=true search.grace_steps=1000", "No fit would reach"),
        ("flow=iaf,planar search.asha=true search.metric=[kl,lpds]", "prunes by one metric"),
        ("flow=iaf,planar search.metric=[kl,lpds] search.mode=min", "one value for each"),
    ],
)
def test_a_search_that_cannot_work_is_refused(cli, overrides, words):
    ran = cli("-m", *overrides.split(), "search.samples=4", "dry_run=true")
    assert ran.code == 1 and words in ran.err, ran.err
