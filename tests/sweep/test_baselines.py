"""An experiment's baselines, which no override replaces, and the benchmark that uses them."""

import collections
from pathlib import Path

import pytest

from flowgp.runs.output_dir import OutputDir
from tests import own
from tests.report.sweeps import Page
from tests.support import results, write

BENCHMARK = "experiment=flow_benchmark"
BUILT_IN = {(name, 2, None) for name in ("sylvester", "planar", "radial", "iaf")}
BASELINES = BUILT_IN | {("sylvester", 0, None)}


def flows(trials):
    """Each flow's name, layers and gain. Every one of them must have run on the same data sets."""
    seen = collections.defaultdict(list)
    for config in (trial.config() for trial in trials):
        flow = config.flow
        seen[flow.name, flow.layers, getattr(flow, "gain", None)].append(repr(config.data))
    (sets,) = {tuple(sorted(each)) for each in seen.values()}
    assert len(set(sets)) == len(sets)
    return set(seen)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "added"),
    [
        ("", set()),
        ("flow=iaf", set()),
        ("flow=myflow:Shift flow.gain=3", {("myflow:Shift", 2, 3)}),
        ("flow=myflow:Shift,iaf flow.layers=4", {("myflow:Shift", 4, 1), ("iaf", 4, None)}),
        ("flow.name=myflow:Shift", {("myflow:Shift", 2, 1)}),
        ("flow.layers=4", {("sylvester", 4, None)}),
    ],
)
def test_the_users_flows_run_beside_the_baselines(planned, overrides, added):
    write(own.FILES)
    names = ["correlated", "interchangeable", "high_dimensional", "diabetes"]
    if overrides:  # each data set is composed anew with each flow
        names, overrides = names[:1], f"{overrides} data=choice({names[0]})"
    plan, ran = planned(BENCHMARK, "train.steps=7", *overrides.split())
    assert flows(plan.trials) == BASELINES | added and ran.err == ""
    assert {trial.config().train.steps for trial in plan.trials} == {7}
    assert {trial.swept["data"] for trial in plan.trials} == set(names)


def test_the_baselines_can_be_left_out(planned):
    plan, _ = planned(BENCHMARK, "flow=iaf", "data=correlated", "hydra.sweeper.baselines=null")
    assert flows(plan.trials) == {("iaf", 2, None)}


def test_a_baseline_joins_each_grid_and_pins_only_its_own_keys(planned):
    sweeper = "{grids: [{seed: 1}, {seed: 2}], baselines: [{train.lr: 0.5}]}"
    write({"mine/experiment/e.yaml": f"# @package _global_\nhydra: {{sweeper: {sweeper}}}"})
    plan, _ = planned("-cd", "mine", "experiment=e", "train.lr=0.1", "train.steps=3")
    found = [(c.seed, c.train.lr, c.train.steps) for c in (t.config() for t in plan.trials)]
    assert found == [(1, 0.1, 3), (1, 0.5, 3), (2, 0.1, 3), (2, 0.5, 3)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "extensions", "added"),
    [
        ("", ["flow=myflow:Shift flow.gain=3", "data.seed=2"], {("myflow:Shift", 2, 3)}),
        (
            "flow=myflow:Shift flow.gain=3",
            ["flow.layers=4", "data.seed=2"],
            {("myflow:Shift", 2, 3), ("myflow:Shift", 4, 3)},
        ),
        ("flow=iaf", ["data.seed=2", "flow=myflow:Shift"], {("myflow:Shift", 2, 1)}),
        (
            "flow=myflow:Shift flow.gain=3 flow.layers=4",
            ["flow=iaf", "data.seed=2"],
            {("myflow:Shift", 4, 3), ("iaf", 4, None)},
        ),
        ("flow=myflow:Shift flow.gain=3", [f"{BENCHMARK} data.seed=2"], {("myflow:Shift", 2, 3)}),
        (
            "flow=myflow:Shift flow.gain=3",
            ["flow=myflow:Shift data.seed=2"],
            {("myflow:Shift", 2, 3)},
        ),
    ],
)
def test_an_extension_adds_a_flow_once_and_repeats_to_all(unrun, first, extensions, added):
    write(own.FILES)
    sets = ["correlated", "interchangeable"][: 1 if first else 2]  # each is composed anew
    unrun(
        "-m", BENCHMARK, f"data={','.join(sets)}", "data.seed=0", *first.split(), "output_dir=out"
    )
    for overrides in extensions:
        unrun("extend", "out", *overrides.split())
    trials = OutputDir.open(Path("out")).trials
    assert flows(trials) == BASELINES | added
    assert len(trials) == 2 * len(sets) * len(BASELINES | added)


@pytest.mark.slow
def test_a_shrunken_benchmark_ranks_a_new_flow_by_kl_and_time(tmp_path, cli):
    write(own.FILES, tmp_path)
    small = ["data=correlated,interchangeable", "data.n=30", "data.seed=0", "train.steps=20"]
    mine = ["flow=myflow:Shift", "flow.gain=2", "tracking.enabled=false", "output_dir=out"]
    ran = cli.ok("-m", BENCHMARK, *small, *mine)
    table = results(tmp_path / "out")
    assert len(table) == 12 and set(table["status"]) == {"finished"}
    blocks = {block.splitlines()[0]: block.splitlines()[1:] for block in ran.out.split("\n\n")}
    for name, fits in table.groupby("data"):
        head, *rows = blocks[f"data={name}"]
        assert "KL" in head.split() and "seconds" in head.split()
        order = fits.sort_values("elbo", ascending=False)["trial"]
        assert [int(row.split()[0]) for row in rows] == order.tolist()
    assert len(blocks["Over the 2 choices of data:"]) == 1 + 6
    drawn = Page(tmp_path / "out/report.html").figures["KL against seconds"]
    assert "data=interchangeable" in drawn and any("myflow:Shift" in text for text in drawn)
