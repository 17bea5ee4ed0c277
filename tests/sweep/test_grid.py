"""Hydra's grammar, from the command line to the list of trials."""

import collections
import itertools

import pytest

from flowgp.config.keys import lookup
from flowgp.config.overrides import text
from tests.support import write, write_table


@pytest.mark.parametrize(
    ("override", "values"),
    [
        ("seed=3,1", [3, 1]),
        ("seed=choice(2)", [2]),
        ("seed=range(1,8,3)", [1, 4, 7]),
        ("seed=sort(5,2,3)", [2, 3, 5]),
        ("seed=int(choice('4','6'))", [4, 6]),
        ("seed=sort(range(100,30,-30))", [40, 70, 100]),
        ("seed=sort(range(1,9,3),reverse=true)", [7, 4, 1]),
        ("seed=sort(sweep=range(start=9,stop=4,step=-9))", [9]),
        ("train.lr=sort(range(1.0,0.1,-0.375))", [0.25, 0.625, 1.0]),
        ("seed=int(range(0,10,2.5))", [0, 2, 5, 7]),
        ("train.lr=sort(float(range(5,0,-2)))", [1.0, 3.0, 5.0]),
        ("seed=tag(mine,range(2))", [0, 1]),
        ("++train.lr=1e-3,0.01", [0.001, 0.01]),
        ("train.steps=null,5", [None, 5]),
        ("kernel=glob(matern*,exclude=matern12)", ["matern32", "matern52"]),
    ],
)
def test_each_form_of_sweep_gives_its_values(planned, override, values):
    plan, ran = planned(override)
    key = override.lstrip("+").partition("=")[0]
    assert [trial.swept for trial in plan.trials] == [{key: value} for value in values]
    assert [lookup(trial.config().model_dump(), key) for trial in plan.trials] == values
    assert ran.out == f"{len(values)} trials\n  {key}: {', '.join(map(text, values))}\n"


def test_a_sorted_range_can_be_shuffled(planned):
    plan, _ = planned("seed=shuffle(sort(range(100,30,-30)))")
    assert sorted(trial.config().seed for trial in plan.trials) == [40, 70, 100]


def test_a_shuffled_sweep_keeps_each_value_with_its_trial(planned):
    plan, _ = planned("kernel=shuffle(se,matern12,matern32,periodic)")
    assert len(plan.trials) == 4
    assert all(trial.config().kernel.name == trial.swept["kernel"] for trial in plan.trials)


def test_values_come_after_groups_and_feed_interpolations(planned):
    plan, _ = planned(
        "prior.a=0.2,0.3", "prior=horseshoe,balanced", "data.seed=1,2", "seed=${data.seed}"
    )
    configs = [trial.config() for trial in plan.trials]
    expected = itertools.product([0.2, 0.3], [0.5, 2], [1, 2])
    assert [(c.prior.a, c.prior.c, c.seed) for c in configs] == list(expected)


def test_lists_and_mappings_can_be_swept(planned):
    plan, _ = planned(
        "model.mean=linear", "model.mean_columns=[age,bmi],[bp]", "train={steps:3},{draws:2}"
    )
    found = [(c.model.mean_columns, c.train.steps) for c in (t.config() for t in plan.trials)]
    assert found == list(itertools.product([["age", "bmi"], ["bp"]], [3, None]))


def test_an_option_that_only_the_swept_choices_have(planned):
    plan, _ = planned("flow=choice(iaf)", "flow.hidden=8")
    assert plan.trials[0].config().flow.hidden == 8


def test_trials_that_would_repeat_a_fit_are_left_out(planned):
    plan, ran = planned(
        "method=max_likelihood,mean_field", "prior=horseshoe,balanced", "flow=iaf,planar"
    )
    assert [tuple(trial.swept.values()) for trial in plan.trials] == [
        ("max_likelihood", None, None),
        ("mean_field", "horseshoe", None),
        ("mean_field", "balanced", None),
    ]
    assert "Left out 5 trials" in ran.err


@pytest.mark.slow
def test_the_papers_study_has_five_methods_on_each_data_set(planned, tmp_path):
    plan, ran = planned("experiment=paper_simulation")
    assert ran.out.splitlines() == [
        "13500 trials",
        "  data.rho: 0.5, 0.9",
        "  data.d: 10, 50, 200",
        "  data.sparsity: 0.5, 0.7, 0.9",
        "  data.seed: 0, 1, 2, ..., 49 (50 values)",
        "  method: max_likelihood, mean_field, flow",
        "  prior: horseshoe, triple_gamma",
        "  data.n: 100, 500, 2500",
        "  train.draws: 10, 2",
    ]
    assert not list(tmp_path.iterdir())
    configs = [trial.config() for trial in plan.trials]
    assert set(collections.Counter(config.data for config in configs).values()) == {5}
    assert {(c.data.n, c.train.draws) for c in configs} == {(100, 10), (500, 10), (2500, 2)}


@pytest.mark.slow
def test_one_size_of_the_papers_study_is_a_third_of_it(planned):
    assert len(planned("experiment=paper_simulation", "data.n=100")[0].trials) == 4500


ONE_CELL = ["data.rho=0.5", "data.d=10", "data.sparsity=0.9", "data.seed=0", "prior=horseshoe"]


@pytest.mark.parametrize(
    ("typed", "fits"),
    [
        ("data.n=2500", [(2500, 2)]),
        ("data.n=100,2500", [(100, 10), (2500, 2)]),
        ("data.n=77", [(77, 10)]),
        ("data.n=2500,77,500", [(77, 10), (500, 10), (2500, 2)]),
        ("train.draws=5", [(100, 5), (500, 5), (2500, 5)]),
        ("data.n=100 train.draws=2", [(100, 2)]),
    ],
)
def test_the_command_line_selects_among_an_experiments_grids(planned, typed, fits):
    plan, ran = planned("experiment=paper_simulation", *ONE_CELL, "method=flow", *typed.split())
    assert [(c.data.n, c.train.draws) for c in (t.config() for t in plan.trials)] == fits
    assert ran.err == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("typed", "trials"),
    [
        ("experiment=paper_simulation_small recipe=default", 24),
        ("experiment=paper_simulation_small recipe=paper", 120),
        ("experiment=paper_simulation_small data.d=7", 48),
        ("experiment=outcome_simulation model.likelihood=poisson", 16),
    ],
)
def test_the_other_experiments_are_selected_from_too(planned, typed, trials):
    assert len(planned(*typed.split())[0].trials) == trials


def test_a_new_value_goes_to_each_grid_that_another_key_tells_apart(planned):
    grids = "[{flow: iaf, train.lr: 0.1}, {flow: planar, train.lr: 0.2}]"
    write(
        {"mine/experiment/e.yaml": f"# @package _global_\nhydra: {{sweeper: {{grids: {grids}}}}}"}
    )
    plan, _ = planned("-cd", "mine", "experiment=e", "train.lr=0.3")
    assert [trial.swept for trial in plan.trials] == [{"flow": "iaf"}, {"flow": "planar"}]


@pytest.mark.slow
@pytest.mark.parametrize("command", ["", "-m seed=0,1", "-m seed=0,1 hydra/sweeper=basic"])
def test_a_dry_run_finds_a_missing_table_or_target(cli, tmp_path, command):
    write_table("a.csv")

    def dry_run(path, target):
        table = ["data=table", f"data.path={path}", f"data.target={target}"]
        return cli(*command.split(), *table, "dry_run=true")

    for ran, word in ((dry_run("no.csv", "y"), "no.csv"), (dry_run("a.csv", "dose"), "dose")):
        assert (ran.code, ran.out) == (1, "") and word in ran.err
    assert dry_run("a.csv", "y").out == ("2 trials\n  seed: 0, 1\n" if command else "1 fit\n")
    assert [path.name for path in tmp_path.iterdir()] == ["a.csv"]


def test_a_dry_run_shows_a_searchs_intervals(planned):
    _, ran = planned("prior.a=tag(log,interval(0.1,1))", "seed=0,1", "search.samples=3")
    assert ran.out == "6 trials\n  prior.a: 0.1 to 1.0 (log)\n  seed: 0, 1\n"


@pytest.mark.parametrize(
    "name", ["quickstart", "paper_simulation_small", "paper_bace", "paper_timing"]
)
def test_an_experiment_composes_and_yields_to_the_command_line(planned, name):
    plan, _ = planned(f"experiment={name}", "method=mean_field")
    assert {trial.config().method for trial in plan.trials} == {"mean_field"}


def test_each_swept_experiment_brings_its_own_axes(planned):
    plan, ran = planned("experiment=quickstart,paper_timing")
    assert ran.out.startswith("80 trials\n")
    alone = [
        t.json for n in ("quickstart", "paper_timing") for t in planned(f"experiment={n}")[0].trials
    ]
    assert [trial.json for trial in plan.trials] == alone


@pytest.mark.parametrize(
    "overrides",
    [
        ["prior.name=balanced,horseshoe"],
        ["prior={name:balanced},{name:horseshoe}"],
        ["experiment=named", "--config-dir", "mine"],
    ],
)
def test_a_name_brings_its_own_defaults(planned, overrides):
    text = (
        "# @package _global_\nhydra:\n  sweeper:\n    params:\n      prior.name: balanced,horseshoe"
    )
    write({"mine/experiment/named.yaml": text})
    priors = [trial.config().prior for trial in planned(*overrides)[0].trials]
    assert [(p.name, p.a, p.c) for p in priors] == [("balanced", 0.25, 2), ("horseshoe", 0.5, 0.5)]


def test_the_job_number_is_the_trials_number(planned):
    plan, _ = planned(
        "method=max_likelihood,flow", "prior=balanced,horseshoe", "seed=${hydra:job.num}"
    )
    assert [trial.config().seed for trial in plan.trials] == [0, 1, 2, 3]


def test_all_trials_see_the_same_time(planned):
    plan, _ = planned("flow=iaf,planar", "tracking.experiment=${now:%S%f}")
    assert len({trial.config().tracking.experiment for trial in plan.trials}) == 1


def test_a_glob_takes_in_the_users_presets(planned):
    write({"mine/prior/tight.yaml": "name: triple_gamma\na: 0.02"})
    plan, _ = planned("--config-dir", "mine", "prior=glob(t*)")
    found = [(trial.swept["prior"], trial.config().prior.a) for trial in plan.trials]
    assert found == [("tight", 0.02), ("triple_gamma", 0.1)]


def test_a_yaml_list_is_an_axis_unless_its_key_takes_a_list(planned):
    text = """# @package _global_
hydra:
  sweeper:
    params:
      flow: [iaf, planar]
      prior: {a: [0.1, 0.3], c: "${prior.a}"}
      train.steps: [null]
      model.mean: linear
      model.mean_columns: [age, bmi]
"""
    write({"mine/experiment/lists.yaml": text})
    configs = [t.config() for t in planned("-cd", "mine", "experiment=lists")[0].trials]
    expected = [(flow, a, a) for flow in ("iaf", "planar") for a in (0.1, 0.3)]
    assert [(c.flow.name, c.prior.a, c.prior.c) for c in configs] == expected
    assert {(c.train.steps, *c.model.mean_columns) for c in configs} == {(None, "age", "bmi")}


def test_a_list_stays_whole_for_the_option_of_a_plugin_that_the_axes_choose(planned):
    params = "{kernel: 'lists:mixed', kernel.powers: [1, 2]}"
    write({"lists.py": "def mixed(r2, powers=(1,)):\n    return (1 + r2) ** -sum(powers)"})
    write(
        {"mine/experiment/e.yaml": f"# @package _global_\nhydra: {{sweeper: {{params: {params}}}}}"}
    )
    (trial,) = planned("-cd", "mine", "experiment=e")[0].trials
    assert trial.config().kernel.powers == [1, 2]


@pytest.mark.parametrize("split", ["data.test_path=b.csv", "data.test_fraction=0"])
def test_a_data_seed_that_splits_nothing_is_no_repeat(planned, split):
    for name in ("a", "b", "a0", "a1", "a2"):
        write_table(f"{name}.csv")
    table = ["data=table", "data.target=y", "data.seed=0,1,2", split]
    plan, ran = planned(*table, "data.path=a.csv")
    assert len(plan.trials) == 1 and "data.seed changes nothing" in ran.err
    assert len(planned(*table, "data.path=a${data.seed}.csv")[0].trials) == 3


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("prior.a=0.1,-1", "prior.a=-1"),
        ("flow=planar,nothing", "flow=nothing"),
        ("flow=sylvester,planar flow.rank=2", "flow.rank=2"),
        ("tracking.experiment=a,b", "cannot be swept"),
        ("seed=range(0)", "no values"),
        ("seed=sort(range(5,1))", "no values"),
        ("seed=range(1,5,0)", "a step other than 0"),
        ("seed=range(2000) data.seed=range(2000)", "4,000,000 trials"),
        ("prior.a=interval(0.1,1)", "search.samples"),
        ("seed=1,2 search.asha=true", "A grid runs every trial"),
        ("prior.a=interval(0.1,1) search.samples=2 data.noise_columns=1,2", "data.noise_columns"),
        ("flow.layers=int(interval(1,3)) search.samples=2 data.seed=${flow.layers}", "data.seed"),
        ("seed=int(interval(0,9)) search.samples=2", "seed cannot be searched"),
        ("flow=iaf,planar tracking.experiment=study_${flow.name}", "tracking.experiment cannot"),
        ("seed=1,2 output_dir=out_${seed}", "output_dir cannot differ"),
        ("seed=1,2 cluster.max_concurrent=${seed}", "cluster.max_concurrent cannot differ"),
        (
            "prior.a=interval(0.1,1) search.samples=2 output_dir=x tracking.experiment=a${prior.a}",
            "tracking.experiment cannot",
        ),
        ("prior.a=interval(0.1,1) search.samples=2 search.metric=mae", "mae is not known"),
        ("prior.a=interval(0.1,1) search.samples=2 search.metric=x metrics=os:stat", "mode=min"),
        ("prior.a=interval(0.1,1) search.samples=2 method=max_likelihood", "does not use it"),
        ("seed=1,2 search.metric=rmse", "A grid runs every trial"),
        ("flow.layers=interval(1,3) search.samples=2", "flow.layers"),
    ],
)
def test_one_bad_trial_refuses_the_sweep(cli, tmp_path, overrides, words):
    ran = cli("-m", *overrides.split())
    assert ran.code == 1 and words in ran.err, ran.err
    assert not list(tmp_path.iterdir())
