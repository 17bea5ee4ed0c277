"""A sweep whose files, or whose data, have changed since it ran."""

import json
import shutil
from pathlib import Path

import pytest

from tests.support import QUICK, results, write

OFF = "tracking.enabled=false"
STUDY = """
import pathlib, sys
import numpy as np
from flowgp.flows.planar import Planar

def make(seed):
    x = np.random.default_rng(seed).normal(size=(40, 3))
    y = x[:, 0] * float(pathlib.Path("slope").read_text()) + 0.1 * x[:, 1] ** 2
    return x[:30], y[:30], x[30:], y[30:]

class Exits(Planar):
    def forward(self, z):
        sys.exit(0)

class ExitsAtOnce(Planar):
    def __init__(self, dim):
        sys.exit(0)
"""


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["model.flowgp", "*.csv", "*.[cpyf]*", "info.json"])
def test_a_result_stays_a_result_without_its_other_files(cli, pattern):
    assert cli("-m", *QUICK, "seed=0,1", OFF, "output_dir=out").code == 0
    deleted = list(Path("out/trials").glob(f"*/{pattern}"))
    for path in deleted:
        path.unlink()
    assert "2 trials: 2 finished" in cli("status", "out").out
    resumed = cli("resume", "out", "tracking.enabled=true")
    assert resumed.code == 0 and not any(path.exists() for path in deleted), resumed.err
    assert results("out")["lpds"].notna().all() and results("out")["mlflow_run_id"].nunique() == 2
    said = cli("report", "out/trials/0")
    assert said.code == 0 and "LPDS" in said.out and deleted[0].name in said.out, said.err
    assert deleted[0].name in Path("out/trials/0/report.html").read_text()


@pytest.mark.parametrize("knows_its_count", [True, False])
@pytest.mark.parametrize("kept", [0, 3])
def test_a_list_of_trials_that_is_cut_short_is_named(unrun, cli, kept, knows_its_count):
    unrun("-m", *QUICK, "seed=range(4)", "output_dir=out")
    unrun("extend", "out", "seed=range(5)")
    if not knows_its_count:  # as in a stored folder
        manifest = json.loads(Path("out/run.json").read_text())
        del manifest["trials"]
        Path("out/run.json").write_text(json.dumps(manifest))
    lines = Path("out/trials.jsonl").read_text().splitlines(keepends=True)
    Path("out/trials.jsonl").write_text("".join(lines[:kept]))
    for command in ("status", "report", "resume"):
        ran = cli(command, "out")
        assert ran.code == 1 and f"trials.jsonl is damaged: it has {kept} of 5 trials" in ran.err
    assert len(results("out")) == 5


@pytest.mark.slow
def test_resume_refuses_a_function_whose_rows_have_changed(cli):
    write({"study.py": STUDY, "slope": "1"})
    sweep = ["data=study:make", "data.seed=0,1", "train.steps=20", OFF, "output_dir=out"]
    assert cli("-m", *sweep).code == 0
    shutil.rmtree("out/trials/1")
    write({"slope": "2"})
    for command in (["resume", "out"], ["extend", "out", "data.seed=2"]):
        ran = cli(*command)
        assert ran.code == 1 and "no longer gives the rows that trial 0" in ran.err
    write({"slope": "1"})
    assert cli("resume", "out").code == 0 and list(results("out")["status"]) == ["finished"] * 2


@pytest.mark.parametrize("flow", ["study:Exits", "study:ExitsAtOnce"])
def test_a_plugin_that_exits_fails_a_single_fit_by_name(cli, flow):
    write({"study.py": STUDY})
    ran = cli(*QUICK, f"flow={flow}", OFF)
    assert ran.code == 1 and f"flow={flow}" in ran.err and "SystemExit" in ran.err
