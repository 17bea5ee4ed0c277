"""A key that has gone: stored files lose it, and a user who names it learns what to do."""

import json
import shutil
from pathlib import Path

import pytest

from flowgp import FlowGPRegressor, load, load_results
from flowgp.config.keys import assign_all, flatten
from flowgp.config.migration import REMOVED
from flowgp.config.run import RunConfig
from flowgp.errors import FlowGPError
from flowgp.runs.output_dir import OutputDir
from flowgp.sweep.space import Space
from tests.support import QUICK, ROOT, write

KEY = "model.durations"
"""A key that every config of format 2 has."""


def edit(path, change):
    Path(path).write_text(json.dumps(change(json.loads(Path(path).read_text()))))


def sweep_over_the_key():
    """A folder of format 2 whose first trial has finished with it on. The second has it off."""
    shutil.copytree(ROOT / "tests/released/sweep-2", "out")
    first = json.loads(Path("out/trials.jsonl").read_text().splitlines()[0])
    rows = (
        {"trial": k, "swept": {KEY: on}, "config": assign_all(first["config"], {KEY: on})}
        for k, on in enumerate([True, False])
    )
    write({"out/trials.jsonl": "".join(json.dumps(row) + "\n" for row in rows)})
    typed = ["experiment=night", "data=study:make", f"{KEY}=true,false"]
    edit("out/run.json", lambda stored: stored | {"keys": [KEY], "overrides": typed})
    axis = [KEY, [[KEY, f"{KEY}={on}", on, False] for on in (True, False)], True]
    edit("out/grids.json", lambda grids: [[[*grids[0][0][:2], axis], [0, 1]]])
    preset = Path("out/conf/experiment/night.yaml")
    preset.write_text(preset.read_text().replace("model:", "model:\n  durations: true"))


@pytest.mark.parametrize("key", REMOVED)
def test_the_schema_lacks_it_and_the_changelog_has_its_step(key):
    assert key not in flatten(RunConfig().model_dump())
    assert f"| `{key}` |" in (ROOT / "CHANGELOG.md").read_text()


@pytest.mark.parametrize(
    "typed", [f"{KEY}=false", f"+{KEY}=false", f"-m {KEY}=true,false", "--config-path mine"]
)
def test_a_command_that_names_it_is_told_the_step(cli, typed):
    write({"mine/config.yaml": "model: {durations: false}"})
    ran = cli(*typed.split(), "dry_run=true")
    assert ran.code and f"the key has been removed. {REMOVED[KEY]}" in ran.err


def test_so_is_an_estimator():
    with pytest.raises(FlowGPError, match=REMOVED[KEY]):
        FlowGPRegressor(options={KEY: False}).fit([[0.0], [1.0], [2.0]], [0.0, 1.0, 2.0])


def test_a_stored_model_and_its_config_file_lose_it(cli):
    folder = ROOT / "tests/released/sweep-2/trials/0"
    assert "durations" in (folder / "config.yaml").read_text()
    assert "durations" not in repr(load(folder / "model.flowgp").get_params())
    ran = cli("--config-path", folder, "--cfg", "job", "data=simulated")
    assert ran.code == 0 and "steps: 120" in ran.out and "durations" not in ran.out


@pytest.mark.slow
def test_a_sweep_over_it_keeps_its_column_and_grows(unrun, cli):
    sweep_over_the_key()
    assert f"{KEY} has been removed" in cli("report", "out").out.replace("\n", " ")
    unrun("resume", "out")
    assert "1 new trial, which makes 3" in unrun("extend", "out", "seed=0,1").err
    assert "2 new trials, which makes 5" in unrun("extend", "out", "train.lr=0.1").err
    assert REMOVED[KEY] in unrun("extend", "out", f"{KEY}=null", code=1).err
    found = load_results("out")
    assert found[KEY][:2].tolist() == [True, False] and found["status"][0] == "finished"
    for trial in OutputDir.open(Path("out")).trials:
        assert trial.config().train.steps == 120


def test_so_does_one_that_stored_no_grids(unrun):
    key = "train.antithetic"
    shutil.copytree(ROOT / "tests/released/sweep-1", "out")
    first = json.loads(Path("out/trials.jsonl").read_text().splitlines()[0])["config"]
    rows = (
        {"trial": k, "swept": {key: on}, "config": assign_all(first, {key: on})}
        for k, on in enumerate([True, False])
    )
    write({"out/trials.jsonl": "".join(json.dumps(row) + "\n" for row in rows)})
    typed = json.loads(Path("out/run.json").read_text())["overrides"]
    typed[typed.index("seed=0,1")] = f"{key}=true,false"
    edit("out/run.json", lambda stored: stored | {"keys": [key], "overrides": typed})
    assert "1 new trial, which makes 3" in unrun("extend", "out", "seed=0,1").err
    assert load_results("out")[key][:2].tolist() == [True, False]


def test_a_search_over_it_goes_on(unrun):
    unrun("-m", *QUICK, "prior.a=interval(0.05,1)", "search.samples=3", "output_dir=out")

    def as_released(stored):
        space = stored["search"]
        space["intervals"][KEY] = {"low": 0, "high": 1, "log": False}
        for choice in space["choices"]:
            choice["swept"][KEY] = 0
            choice["config"] = json.dumps(assign_all(json.loads(choice["config"]), {KEY: False}))
        return stored | {"format": 2}

    edit("out/run.json", as_released)
    space = Space.read(OutputDir.open(Path("out")).manifest["search"])
    trial = space.trial(space.choices[0], {"prior.a": 0.5, KEY: 1}, 0)
    assert trial.config().prior.a == 0.5 and trial.swept[KEY] == 1
