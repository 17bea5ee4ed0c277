"""What a search proposes, prunes and calls best, given made-up scores."""

from pathlib import Path

import pytest

from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import FitResult
from flowgp.sweep import search
from tests.support import QUICK


@pytest.fixture
def started(unrun):
    def start(*overrides):
        unrun("-m", *QUICK, "prior.a=interval(0.05,1)", *overrides, "output_dir=out")
        return search.Search(OutputDir.open(Path("out")), {})

    return start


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
    assert search.best(searching.output_dir, results).trials == [2, 3]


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


def test_a_point_is_pruned_whole_and_against_its_own_repeat(started):
    searching = started("data.seed=0,1", "search.samples=3", "search.asha=true")
    for _ in range(3):
        searching.propose()
    assert not searching.prunes(0, 100, 10.0) and not searching.prunes(1, 100, -10.0)
    assert not searching.prunes(3, 100, -9.0) and not searching.prunes(2, 100, 0.0)
    assert searching.prunes(4, 100, 0.0) and searching.prunes(5, 100, 99.0)


def test_a_later_repeat_shares_the_fate_of_its_point(started):
    first = started("data.seed=0,1", "search.samples=2", "search.asha=true")
    first.propose(), first.propose()
    pruned = FitResult("stopped", steps=300, validation_lpds=0.0)
    resumed = search.Search(first.output_dir, {0: pruned, 2: scored(0.0)})
    assert not resumed.prunes(1, 100, 9.0) and resumed.prunes(1, 300, 9.0)
    assert not resumed.prunes(3, 100, -9.0)
