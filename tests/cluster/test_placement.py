"""Where trials go, shown with GPUs and memory that Ray is told of and does not check."""

import itertools

import pytest
import torch
import yaml

from flowgp.config.run import Cluster, RunConfig
from flowgp.errors import FlowGPError, FlowGPWarning
from flowgp.sweep import cluster
from flowgp.sweep.cluster import GB, Request, request
from tests.cluster.gate import infos
from tests.support import FLOWGP, QUICK, results, wait_for

pytestmark = pytest.mark.xdist_group("cluster")


def requested(has_gpus=True, rows=100, **sections):
    config = RunConfig.model_validate({"data": {"name": "simulated", "n": rows}, **sections})
    return request(config, {}, has_gpus)


def overlap(one, other):
    return one["started"] < other["ended"] and other["started"] < one["ended"]


def test_trials_share_gpus_and_memory_as_they_ask(lab, head, node, gate):
    halves = dict(line.split("=") for line in gate.overrides)
    grids = {
        "large": {"seed": "0,1", "data.n_test": 4500, "cluster.gpus_per_trial": 0},
        "halves": {"seed": "2,3,4", "cluster.gpus_per_trial": 0.5, **halves},
        "default": {"seed": "5,6"},
        "two devices": {"seed": 7, "train.devices": 2},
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
    large, halves, default, both = ran[:2], ran[2:5], ran[5:7], ran[7]
    assert {info["host"] for info in ran} == {"worker"}
    assert {info["gpus"] for info in halves} == {"0", "1"}
    assert {info["gpus"] for info in default} <= {"0", "1"}
    assert sorted(both["gpus"].split(",")) == ["0", "1"]
    for whole, other in itertools.product([*default, both], ran[2:]):
        shared = set(whole["gpus"].split(",")) & set(other["gpus"].split(","))
        assert whole is other or not (shared and overlap(whole, other))
    assert [info["gpus"] for info in large] == ["", ""]  # they may not use what others reserved
    assert not overlap(*large)  # both are due first and have a CPU, but each needs 2 of the 3 GB
    warned = "torch is built without CUDA on 'worker (10.213.0.2)'" in driver.log.read_text()
    assert warned != torch.backends.cuda.is_built()


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, Request(1, 1, 0)),
        ({"has_gpus": False}, Request(1, 0, 0)),
        ({"train": {"accelerator": "cpu"}}, Request(1, 0, 0)),
        ({"has_gpus": False, "train": {"accelerator": "cuda"}}, Request(1, 1, 0)),
        ({"has_gpus": False, "train": {"devices": 2}}, Request(2, 0, 0)),
        ({"cluster": {"gpus_per_trial": 0.25, "cpus_per_trial": 3}}, Request(3, 0.25, 0)),
        ({"rows": 20_000}, Request(1, 1, 10 * GB)),
    ],
)
def test_what_a_trial_reserves(settings, expected):
    assert requested(**settings) == expected


@pytest.mark.parametrize(("train", "gpus"), [({"devices": 2}, 1), ({"accelerator": "cuda"}, 0)])
def test_too_few_gpus_for_the_fit_are_refused(train, gpus):
    with pytest.raises(FlowGPError, match=r"cluster\.gpus_per_trial"):
        requested(train=train, cluster={"gpus_per_trial": gpus})


def test_the_scarcest_resource_limits_a_node():
    node = {"CPU": 16, "GPU": 1, "memory": 7 * GB}
    wanted = [Request(1, 0.1, 0), Request(1, 0.1, 2 * GB), Request(5, 0, 0), Request(1, 2, 0)]
    assert [each.fits(node) for each in wanted] == [10, 3, 3, 0]


def test_a_cluster_that_grows_is_waited_for_with_a_notice(monkeypatch):
    monkeypatch.setattr(cluster, "nodes", lambda: {"head": {"Resources": {"CPU": 2}}})
    settings = Cluster(name="existing", wait_for_nodes=True, max_concurrent=8)
    with pytest.warns(FlowGPWarning, match="needs 1 CPU, 1 GPU.*Waiting for such a node"):
        assert cluster.capacity({Request(1, 1, 0)}, settings) == 8
