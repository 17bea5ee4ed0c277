"""Which trials `flowgp extend` adds, and with what settings. `test_growth.py` runs some."""

import json
import shutil
from pathlib import Path

import pytest

from flowgp import load_results
from flowgp.config.keys import assign_all
from flowgp.runs.output_dir import OutputDir
from flowgp.sweep.space import Space
from tests import own
from tests.report.sweeps import described
from tests.support import QUICK, ROOT, write, write_table

OUT = "output_dir=out"


def configs(folder="out"):
    return [trial.config() for trial in OutputDir.open(Path(folder)).trials]


def as_released():
    manifest = json.loads(Path("out/run.json").read_text())
    newer = ("tables", "root", "hydra", "code")
    write({"out/run.json": json.dumps({k: v for k, v in manifest.items() if k not in newer})})
    Path("out/grids.json").unlink()
    shutil.rmtree("out/conf", ignore_errors=True)


def rows(*keys, folder="out"):
    return [tuple(t.swept[key] for key in keys) for t in OutputDir.open(Path(folder)).trials]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "extensions", "whole"),
    [
        (
            "data.seed=0,1 flow=iaf,planar",
            ["data.seed=range(3)"],
            "data.seed=0,1,2 flow=iaf,planar",
        ),
        ("seed=0,1", ["flow=sylvester,iaf"], "seed=0,1 flow=sylvester,iaf"),
        (
            "seed=0,1 flow.layers=3",
            ["flow=iaf", "seed=2"],
            "seed=0,1,2 flow=sylvester,iaf flow.layers=3",
        ),
        ("seed=0,1", ["recipe=paper"], "seed=0,1 recipe=default,paper"),
        (
            "prior.a=0.1,0.2 prior.c=${prior.a}",
            ["prior.a=0.3"],
            "prior.a=0.1,0.2,0.3 prior.c=${prior.a}",
        ),
        (
            "data.seed=0,1 seed=${hydra:job.num}",
            ["data.seed=range(4)"],
            "data.seed=range(4) seed=${hydra:job.num}",
        ),
        (
            "method=max_likelihood prior=horseshoe,triple_gamma",
            ["method=flow"],
            "method=max_likelihood,flow prior=horseshoe,triple_gamma",
        ),
        (
            "method=max_likelihood,flow",
            ["prior=balanced,horseshoe"],
            "method=max_likelihood,flow prior=balanced,horseshoe",
        ),
        ("experiment=quickstart", ["data.seed=8"], "experiment=quickstart data.seed=range(9)"),
        (
            "experiment=quickstart",
            ["experiment=paper_timing"],
            "experiment=quickstart,paper_timing",
        ),
        (
            "recipe=paper train.draws=null,1",
            ["recipe=default"],
            "recipe=paper,default train.draws=null,1",
        ),
        (
            "seed=0,1",
            ["data.n=30,40", "cluster.cpus_per_trial=null,1"],
            "seed=0,1 data.n=30,40 cluster.cpus_per_trial=null,1",
        ),
    ],
)
def test_an_extended_sweep_has_the_trials_of_one_that_began_so(unrun, first, extensions, whole):
    unrun("-m", *QUICK, *first.split(), OUT)
    old = configs()
    for overrides in extensions:
        unrun("extend", "out", *overrides.split())
    unrun("-m", *QUICK, *whole.split(), "output_dir=whole")
    assert configs()[: len(old)] == old
    assert sorted(map(repr, configs())) == sorted(map(repr, configs("whole")))
    assert "0 new trials" in unrun("extend", "out", *extensions[-1].split()).err


HEAD = "# @package _global_\nhydra:\n  sweeper:\n    params:\n      "


@pytest.mark.slow
@pytest.mark.parametrize(
    ("params", "first", "extension", "whole"),
    [
        ("{prior.a: [0.1, 0.2], prior.c: '${prior.a}'}", "", "prior.a=0.7", "prior.a=0.1,0.2,0.7"),
        ("{recipe: paper, flow: 'iaf,planar'}", "", "flow=sylvester", "flow=iaf,planar,sylvester"),
        ("{model.mean: linear}", "", "experiment=one,two", "experiment=one,two"),
        ("{seed: [0, 1]}", "+callbacks=early", "+callbacks=timer", "+callbacks=early,timer"),
        (
            "{prior.name: [balanced, horseshoe]}",
            "",
            "prior=triple_gamma",
            "prior.name=balanced,horseshoe,triple_gamma",
        ),
        ("{prior.a: [1, 2]}", "", "prior.a=1.0", ""),
    ],
)
def test_what_an_experiment_declares_counts_as_typed(unrun, params, first, extension, whole):
    write({"one.yaml": HEAD + params, "two.yaml": HEAD + "seed: 5,6"}, "mine/experiment")
    stock = "_target_: lightning.pytorch.callbacks."
    write(
        {
            "early.yaml": f"a: {{{stock}EarlyStopping, monitor: elbo}}",
            "timer.yaml": f"b: {{{stock}Timer}}",
        },
        "mine/callbacks",
    )
    start = ["-m", "-cd", "mine", *QUICK, "experiment=one", *first.split()]
    unrun(*start, OUT)
    unrun(*start, *whole.split(), "output_dir=whole")
    expected = sorted(map(repr, configs("whole")))
    unrun("extend", shutil.copytree("out", "today"), extension)
    assert sorted(map(repr, configs("today"))) == expected

    as_released()
    assert "--config-dir" in unrun("extend", "out", extension, code=1).err
    unrun("extend", "out", "-cd", "mine", extension)
    assert sorted(map(repr, configs())) == expected


def test_a_released_sweep_keeps_its_axes_when_its_experiment_has_others_by_now(unrun):
    write({"mine/experiment/one.yaml": HEAD + "flow: iaf,planar"})
    unrun("-m", "-cd", "mine", *QUICK, "experiment=one", OUT)
    as_released()
    write({"mine/experiment/one.yaml": HEAD + "{flow: 'radial,iaf', kernel: 'se,periodic'}"})
    unrun("extend", "out", "-cd", "mine", "seed=1")
    assert rows("flow", "seed") == [("iaf", 0), ("planar", 0), ("iaf", 1), ("planar", 1)]


@pytest.mark.slow
def test_typing_an_override_again_changes_nothing(unrun):
    unrun("-m", "prior.a=0.1,0.3", "prior.c=${prior.a}", OUT)
    unrun("extend", "out", "prior.a=0.5", "prior.c=${prior.a}")
    unrun("extend", "out", "prior.a=0.7")
    assert [config.prior.c for config in configs()] == [0.1, 0.3, 0.5, 0.7]
    assert OutputDir.open(Path("out")).keys == ["prior.a"]


@pytest.mark.slow
def test_an_extension_selects_among_the_grids_as_the_command_line_does(unrun):
    cell = ["data.rho=0.5", "data.d=10", "data.sparsity=0.9", "data.seed=0", "prior=horseshoe"]
    unrun("-m", "experiment=paper_simulation", *cell, "method=flow", OUT)
    unrun("extend", "out", "data.n=77,100")
    unrun("extend", "out", "data.n=2500", "data.seed=1")
    found = [(c.data.n, c.train.draws, c.data.seed) for c in configs()[3:]]
    assert found == [(77, 10, 0), (2500, 2, 1)]
    unrun("-m", "experiment=paper_simulation", *cell, "data.n=100,2500", "output_dir=two")
    unrun("extend", "two", "data.n=100,500,2500")
    assert {(c.data.n, c.train.draws) for c in configs("two")} == {(100, 10), (500, 10), (2500, 2)}


def test_a_key_can_be_deleted(unrun):
    unrun("-m", "callbacks.t._target_=lightning.pytorch.callbacks.Timer", OUT)
    unrun("extend", "out", "~callbacks.t")
    assert [list(config.callbacks) for config in configs()] == [["t"], []]


@pytest.mark.slow
def test_a_default_that_a_column_shows_is_not_taken_for_an_axis(unrun):
    unrun("-m", "prior=balanced,horseshoe", OUT)
    unrun("extend", "out", "prior.a=0.3")
    unrun("extend", "out", "prior=triple_gamma")
    assert rows("prior", "prior.a")[4:] == [("triple_gamma", 0.1), ("triple_gamma", 0.3)]


def test_an_extension_that_is_cut_short_is_whole_after_the_next_start(unrun, monkeypatch):
    unrun("-m", "seed=0,1", OUT)

    def crash(output_dir):
        if "change" in output_dir.manifest:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(OutputDir, "_complete_change", crash)
        unrun("extend", "out", "flow=iaf", code=130)
    unrun("resume", "out")
    assert rows("flow") == [("sylvester",)] * 2 + [("iaf",)] * 2


def test_old_trials_show_the_value_that_a_new_axis_had(unrun):
    unrun("-m", *QUICK, "seed=0,1", OUT)
    assert unrun("extend", "out", "flow=iaf", "train.lr=0.005,0.1", "dry_run=true").out.startswith(
        "4 new"
    )
    assert len(configs()) == 2
    unrun("extend", "out", "flow=iaf", "train.lr=0.1", "data.n=30")
    assert rows("seed", "flow", "train.lr")[1:3] == [(1, "sylvester", 0.005), (0, "iaf", 0.1)]
    assert list(load_results("out"))[:5] == ["trial", "seed", "flow", "train.lr", "status"]


@pytest.mark.slow
def test_a_released_folder_keeps_the_defaults_that_it_had(unrun):
    shutil.copytree(ROOT / "tests/released/sweep-1", "out")
    once = {"train.lr": 0.02, "data.rho": 0.1, "prior.name": "triple_gamma", "flow.rank": 5}
    lines = [json.loads(line) for line in Path("out/trials.jsonl").read_text().splitlines()]
    changed = (line | {"config": assign_all(line["config"], once)} for line in lines)
    write({"out/trials.jsonl": "".join(json.dumps(line) + "\n" for line in changed)})

    unrun("extend", "out", "seed=range(3)", "flow=sylvester,iaf")
    assert len(configs()) == 6
    for config in configs():
        assert (config.train.lr, config.data.rho, config.prior) == (0.02, 0.1, configs()[0].prior)
        assert config.flow.name == "iaf" or (config.flow.rank, config.flow.reflections) == (5, None)
        assert (config.model.warp, config.train.precision) == ("none", 64)
    unrun("extend", "out", "train.lr=0.005", "prior=balanced")  # today's defaults, but typed
    assert {(c.train.lr, c.prior.name) for c in configs()[6:]} == {(0.005, "balanced")}
    assert load_results("out")["status"][0] == "finished"


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["edited", "deleted"])
def test_an_experiment_counts_as_it_was(unrun, fate):
    text = "# @package _global_\nseed: ${data.seed}\ntrain: {steps: 7}\n"
    axes = "hydra:\n  sweeper:\n    params:\n      flow: iaf,planar"
    write({"mine/experiment/night.yaml": text + axes, "mine/prior/tight.yaml": "a: 0.01"})
    unrun("-m", "-cd", "mine", "experiment=night", OUT)
    if fate == "edited":
        write({"mine/experiment/night.yaml": "# @package _global_\ntrain: {steps: 99}"})
    else:
        Path("mine/experiment/night.yaml").unlink()
    said = unrun("extend", "out", "data.seed=5", "prior=tight").err
    assert ("night.yaml has been edited" in said) == (fate == "edited")
    found = [(c.flow.name, c.seed, c.train.steps, c.prior.a) for c in configs()[2:]]
    assert found == [("iaf", 5, 7, 0.01), ("planar", 5, 7, 0.01)]


def test_tables_are_found_from_anywhere_and_after_a_move(unrun, monkeypatch, tmp_path):
    for seed in range(3):
        write_table(f"proj/data/sim{seed}.csv", seed)
    monkeypatch.chdir("proj")
    unrun(
        "-m",
        "data=table",
        "data.target=y",
        "data.seed=0,1",
        "data.path=data/sim${data.seed}.csv",
        OUT,
    )
    monkeypatch.chdir(tmp_path)
    Path("proj").rename("moved")
    unrun("extend", "moved/out", "data.seed=2")
    paths = [config.data.path for config in configs("moved/out")]
    assert paths == [f"{tmp_path}/moved/data/sim{seed}.csv" for seed in range(3)]
    write_table("moved/data/sim2.csv", seed=9)
    assert "sim2.csv has changed" in unrun("resume", "moved/out", code=1).err


@pytest.mark.parametrize("released", [False, True])
def test_a_table_is_named_again_and_known_by_its_digest(unrun, released):
    write_table("a.csv", 0), write_table("b.csv", 1), write_table("other.csv", 2)
    unrun("-m", "data=table", "data.target=y", "data.path=a.csv,b.csv", OUT)
    if released:
        as_released()
    Path("far").mkdir()
    Path("a.csv").rename("far/a.csv")
    assert "data.path=FILE" in unrun("resume", "out", code=1).err
    for wrong in ("b.csv", "other.csv"):
        assert "another table" in unrun("resume", "out", f"data.path={wrong}", code=1).err
    unrun("resume", "out", "data.path=far")
    assert configs()[0].data.path.endswith("far/a.csv")
    Path("far/a.csv").rename("renamed.csv")
    unrun("resume", "out", "data.path=renamed.csv")
    unrun("resume", "out")
    assert "not a table that this run" in unrun("resume", "out", "data.path=other.csv", code=1).err


@pytest.mark.slow
def test_extend_tells_a_table_that_has_moved_from_a_second_one(unrun):
    write_table("a.csv", 0), write_table("b.csv", 1)
    unrun("-m", "data=table", "data.target=y", "data.path=a.csv", OUT)
    Path("a.csv").rename("renamed.csv")
    unrun("extend", "out", "data.path=renamed.csv", "seed=0,1")
    unrun("extend", "out", "data.path=b.csv")
    assert [Path(config.data.path).stem for config in configs()] == ["renamed"] * 2 + ["b"] * 2


@pytest.mark.slow
def test_code_that_is_added_is_taken_and_code_that_is_changed_is_not(unrun):
    write(own.FILES)
    unrun("-m", *QUICK, "flow=myflow:Shift", OUT)
    write({"myflow.py": own.FLOW + "\nclass Again(Shift):\n    pass\n"})
    unrun("extend", "out", "flow=myflow:Again", "data=study:make,simulated", "dry_run=true", code=1)
    unrun("extend", "out", "flow=myflow:Again", "metrics=[study:mae]")
    assert "Again" in Path("out/code/myflow.py").read_text() and Path("out/code/study.py").exists()
    write({"myflow.py": own.FLOW.replace("z + self", "z - self")})
    assert "myflow.py has been edited" in unrun("extend", "out", "seed=1").err
    assert "z + self" in Path("out/code/myflow.py").read_text()
    assert "version" not in described(OutputDir.open(Path("out")))
    assert "no attribute 'Again'" in unrun("resume", "out", "--use-edited-code", code=1).err
    assert "z + self" in Path("out/code/myflow.py").read_text()
    write({"myflow.py": own.FLOW.replace("z + self", "z - self") + "Again = Shift"})
    unrun("extend", "out", "seed=2", "--use-edited-code")
    assert "one version of myflow.py" in " ".join(described(OutputDir.open(Path("out"))).split())


@pytest.mark.slow
def test_a_search_grows_by_points_repeats_and_choices(unrun):
    params = "{prior.a: 'interval(0.1,1)', prior.c: '${prior.a}'}"
    write({"mine/experiment/one.yaml": HEAD + params})
    unrun("-m", *QUICK, "-cd", "mine", "experiment=one", "search.samples=2", OUT)
    output_dir = OutputDir.open(Path("out"))
    space = Space.read(output_dir.manifest["search"])
    output_dir.add(
        [space.trial(space.choices[0], {"prior.a": a}, k) for k, a in enumerate([0.3, 0.6])]
    )

    assert "2 new trials" in unrun("extend", "out", "seed=0,1").err
    assert [(c.prior.c, c.seed) for c in configs()] == [(0.3, 0), (0.6, 0), (0.3, 1), (0.6, 1)]
    assert OutputDir.open(Path("out")).points() == [[0, 2], [1, 3]]
    assert "Raise search.samples" in unrun("extend", "out", "flow=iaf", code=1).err
    assert "6 new trials" in unrun("extend", "out", "flow=iaf", "search.samples=5").err
    assert len(Space.read(OutputDir.open(Path("out")).manifest["search"]).candidates()) == 2
    for overrides, words in {
        "search.samples=3": "can only grow",
        "prior.a=0.5": "an interval",
    }.items():
        assert words in unrun("extend", "out", overrides, code=1).err


MISTAKES = {
    "train.stepz=1,2": "Did you mean train.steps",
    "prior.a=0.3,-1": "prior.a=-1",
    "flow=iaf,nothing": "flow=nothing is not known",
    "prior.a=interval(0.1,1)": "Start a new search",
    "search.samples=4": "this sweep is a grid",
    "output_dir=other": "output_dir=other is refused",
    "hydra/launcher=joblib": "is refused",
    "seed=[1": "cannot be parsed",
    "data=table data.target=y data.path=absent.csv": "absent.csv",
}


def test_a_mistake_leaves_the_folder_as_it_was(unrun):
    unrun("-m", "seed=0,1", OUT)
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    for overrides, words in MISTAKES.items():
        assert words in unrun("extend", "out", *overrides.split(), code=1).err
        assert {path: path.read_bytes() for path in Path("out").iterdir()} == before, overrides
