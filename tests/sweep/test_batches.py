"""Which trials share a batch, and how large it is."""

import collections

import pytest

from flowgp.config.keys import assign_all
from flowgp.config.run import RunConfig
from flowgp.data.sources import read_source, source_key
from flowgp.model import duration
from flowgp.runs.output_dir import group_ignoring_seeds
from flowgp.sweep.batches import Planner
from flowgp.sweep.resources import GB, Gpus

GPUS = Gpus(memory=80e9, number=2, rate=1e13)
TIMER = {"callbacks.t._target_": "lightning.pytorch.callbacks.Timer"}


def config(settings):
    return RunConfig.model_validate(assign_all({}, {"data.name": "simulated"} | settings))


def cut(configs, workers, order=None, **options):
    sources = {source_key(each.data): read_source(each.data) for each, _ in configs}
    planner = Planner(sources, **options)
    order = order or sorted(number for _, numbers in configs for number in numbers)
    return planner.cut(planner.groups(configs), order, lambda request: workers)


def batches(*settings, each, workers=1, **options):
    """The batches of a sweep with `each` seeds of each of the settings."""
    configs = [(config(s), list(range(k * each, (k + 1) * each))) for k, s in enumerate(settings)]
    return cut(configs, workers, **options)


def sizes(found):
    return [len(batch.trials) for batch in found]


def of_plan(plan, workers):
    groups = group_ignoring_seeds(plan.trials)
    return cut([(first.config(), numbers) for first, numbers in groups], workers)


@pytest.mark.parametrize(
    ("trials", "workers", "expected"),
    [
        (96, 2, [16] * 6),
        (48, 2, [12] * 4),
        (17, 1, [8, 9]),
        (8, 2, [4, 4]),
        (3, 8, [1] * 3),
        (3, 0, [3]),
    ],
)
def test_every_worker_gets_as_many_batches_of_one_size(trials, workers, expected):
    assert sizes(batches({}, each=trials, workers=workers)) == expected


@pytest.mark.parametrize(("workers", "size"), [(1, 8), (2, 8), (4, 8), (8, 4), (64, 1)])
def test_the_quickstart_cuts_all_its_settings_alike(planned, workers, size):
    assert set(sizes(of_plan(planned("experiment=quickstart")[0], workers))) == {size}


@pytest.mark.slow
def test_the_papers_simulation_has_each_trial_in_one_batch(planned):
    plan, _ = planned("experiment=paper_simulation")
    found = of_plan(plan, 64)
    assert sorted(trial for batch in found for trial in batch.trials) == list(range(13_500))
    kinds = collections.defaultdict(set)
    for batch in found:
        first = plan.trials[batch.trials[0]].config()
        kinds[first.method != "max_likelihood" and first.data.n <= 500].add(len(batch.trials))
    assert kinds[False] == {1} and kinds[True] <= {15, 16}


def test_costly_trials_are_spread_over_the_workers():
    assert sizes(batches({"data.n": 30}, {"data.n": 450}, each=16, workers=2)) == [16, 8, 8]


def test_long_batches_are_not_left_for_the_end():
    small, large = config({"data.n": 30}), config({"data.n": 450})
    configs = [(small, list(range(640))), (large, list(range(640, 672)))]
    trials = [trial for batch in cut(configs, workers=4) for trial in batch.trials]
    probing = trials.index(640)
    assert 0 < probing <= 16 and trials[probing:] == [*range(640, 672), *range(probing, 640)]


@pytest.mark.parametrize(
    ("base", "change", "together"),
    [
        ({}, {"train.lr": 0.1, "prior.name": "horseshoe", "metrics": ["study:mae"]}, True),
        ({}, {"data.seed": 3, "data.rho": 0.0, "data.sparsity": 0.5}, True),
        ({"data.name": "diabetes", "data.folds": 5}, {"data.fold": 2}, True),
        ({"data.name": "study:make"}, {"data.seed": 2}, True),
        ({"data.name": "study:make"}, {"data.rows": 2}, False),
        ({"data.name": "diabetes"}, {"data.test_fraction": 0.5}, False),
        ({"data.name": "diabetes"}, {"data.noise_columns": 5}, False),
        ({}, {"data.n": 50}, False),
        ({}, {"flow.name": "iaf"}, False),
        ({}, {"cluster.cpus_per_trial": 2}, False),
        ({}, TIMER, False),
    ],
)
def test_a_batch_has_one_shape_and_one_size_of_data(base, change, together):
    assert sizes(batches(base, base | change, each=1)) == ([2] if together else [1, 1])


@pytest.mark.parametrize(
    "settings",
    [
        TIMER,
        {"train.devices": 2},
        {"method": "nuts"},
        {"method": "max_likelihood"},
        {"model.likelihood": "poisson"},
        {"data.outputs": 2},
        {"model.inducing_points": 10},
    ],
)
def test_what_shares_no_computation_runs_alone_even_if_batches_are_asked_for(settings):
    assert sizes(batches(settings, each=2, size=2)) == [1, 1]


@pytest.mark.parametrize(
    ("settings", "size", "expected"),
    [
        ({"data.n": 500, "method": "mean_field", "model.inducing_points": "auto"}, None, 16),
        ({"data.n": 600}, None, 1),
        ({"data.n": 600}, 8, 8),
        ({"data.name": "study:make"}, None, 4),
        ({}, 1, 1),
        ({}, 64, 64),
    ],
)
def test_the_size_follows_the_data_unless_it_is_set(settings, size, expected):
    assert set(sizes(batches(settings, each=64, workers=2, size=size))) == {expected}


def test_memory_bounds_a_default_batch_and_is_reserved_for_a_larger_one():
    wide = {"data.d": 2000}
    first, *_ = batches(wide, each=16)
    assert 1 < len(first.trials) < 16 and first.request.memory == 0
    assert batches(wide, each=16, size=16)[0].request.memory >= 2 * GB
    lone, many = (batches(wide, each=16, size=size, tight=True)[0].request for size in (1, None))
    assert 0 < lone.memory < many.memory <= GB


def test_the_first_trials_go_first_and_only_those_that_are_asked_for():
    configs = [(config({}), [0, 1, 2, 3]), (config({"flow.name": "iaf"}), [4, 5, 6, 7])]
    found = cut(configs, 1, order=[7, 0, 3, 1, 2, 4], size=2)
    assert [batch.trials for batch in found] == [[7, 4], [0, 3], [1, 2]]


def test_a_gpu_gets_large_batches_of_the_trials_that_it_finishes_sooner(monkeypatch):
    asked = []

    def gpu_is_quicker(size, settings, fits, cpus, gpu_rate):
        asked.append((fits, cpus, gpu_rate))
        return size.rows > 50

    monkeypatch.setattr(duration, "gpu_is_quicker", gpu_is_quicker)
    found = batches({"data.n": 100}, {"data.n": 30}, each=1024, workers=2, gpus=GPUS)
    assert {(len(batch.trials), batch.request.GPU) for batch in found} == {(256, 1), (16, 0)}
    assert asked == [(512, 1, 1e13)] * 2
    assert sizes(batches({"data.n": 1000}, each=8, workers=2, gpus=GPUS)) == [4, 4]
