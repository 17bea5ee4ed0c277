"""Where trials go, shown with GPUs and memory that Ray is told of and does not check."""

import itertools

import pytest
import torch
import yaml

from flowgp.sweep.resources import GB
from tests.cluster.gate import infos
from tests.support import FLOWGP, QUICK, results, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]


def overlap(one, other):
    return one["started"] < other["ended"] and other["started"] < one["ended"]


def test_trials_share_gpus_and_memory_as_they_ask(lab, head, node, gate):
    halves = dict(line.split("=") for line in gate.overrides)
    grids = {
        "large": {"seed": "0,1", "data.n_test": 4500, "cluster.gpus_per_trial": 0},
        "halves": {"seed": "2,3,4", "cluster.gpus_per_trial": 0.5, **halves},
        "whole": {"seed": "5,6", "cluster.gpus_per_trial": 1},
        "two devices": {"seed": 7, "train.devices": 2, "cluster.gpus_per_trial": 2},
    }
    base = dict(line.split("=") for line in QUICK)
    sweeper = {"grids": [base | grid for grid in grids.values()]}
    (experiments := lab.head / "conf" / "experiment").mkdir(parents=True)
    text = yaml.safe_dump({"hydra": {"sweeper": sweeper}}, sort_keys=False)
    (experiments / "mixed.yaml").write_text(f"# @package _global_\n{text}")
    sweep = ["-m", "--config-dir=conf", "experiment=mixed", "cluster=existing", "output_dir=mixed"]

    with (
        node("worker", "--num-cpus=5", "--num-gpus=2", f"--memory={3 * GB}"),
        lab.running("head", FLOWGP, *sweep, "tracking.enabled=false") as driver,
    ):
        wait_for(lambda: len(gate.held()) == 3, process=driver)  # three at once on two GPUs
        gate.open()
        assert driver.wait(600) == 0, driver.log.read_text()

    assert list(results(lab.head / "mixed")["seed"]) == list(range(8))
    ran = infos(lab.head / "mixed")
    large, halves, wholes, both = ran[:2], ran[2:5], ran[5:7], ran[7]
    assert {info["host"] for info in ran} == {"worker"}
    assert {info["gpus"] for info in halves} == {"0", "1"}
    assert {info["gpus"] for info in wholes} <= {"0", "1"}
    assert sorted(both["gpus"].split(",")) == ["0", "1"]
    for whole, other in itertools.product([*wholes, both], ran[2:]):
        shared = set(whole["gpus"].split(",")) & set(other["gpus"].split(","))
        assert whole is other or not (shared and overlap(whole, other))
    assert [info["gpus"] for info in large] == ["", ""]  # they may not use what others reserved
    assert not overlap(*large)  # both are due first and have a CPU, but each needs 2 of the 3 GB
    warned = "torch cannot use the GPUs of 'worker (10.213.0.2)'" in driver.log.read_text()
    assert warned != torch.cuda.is_available()
