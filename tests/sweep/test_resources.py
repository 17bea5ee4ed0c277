"""What a trial reserves, and what a node can hold."""

import pytest

from flowgp.config.run import RunConfig
from flowgp.errors import FlowGPError, FlowGPWarning
from flowgp.model import duration
from flowgp.sweep.batches import Planner
from flowgp.sweep.resources import GB, Extent, Gpus, ResourceRequest, data_key, require_capacity

ROOMY = Gpus(memory=40e9, number=1)


@pytest.fixture(autouse=True)
def gpus_win_from_100_rows(monkeypatch):
    monkeypatch.setattr(duration, "gpu_is_quicker", lambda size, *_: size.rows >= 100)


def requested(gpus=ROOMY, rows=100, **sections):
    config = RunConfig.model_validate({"data": {"name": "simulated", "n": rows}, **sections})
    return Planner({}, gpus=gpus).groups([(config, [0])])[0].request


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, ResourceRequest(1, 1, 0)),
        ({"rows": 30}, ResourceRequest(1, 0, 0)),
        ({"rows": 30, "train": {"accelerator": "cuda"}}, ResourceRequest(1, 1, 0)),
        ({"cluster": {"cpus_per_trial": 4}}, ResourceRequest(4, 1, 0)),
        ({"rows": 2500}, ResourceRequest(1, 1, 0)),
        ({"train": {"devices": 2}}, ResourceRequest(2, 2, 0)),
        ({"gpus": None}, ResourceRequest(1, 0, 0)),
        ({"gpus": None, "cluster": {"gpus_per_trial": 1}}, ResourceRequest(1, 1, 0)),
        ({"train": {"accelerator": "cpu"}}, ResourceRequest(1, 0, 0)),
        ({"gpus": None, "train": {"accelerator": "cuda"}}, ResourceRequest(1, 1, 0)),
        ({"gpus": None, "train": {"devices": 2}}, ResourceRequest(2, 0, 0)),
        ({"cluster": {"gpus_per_trial": 0.25, "cpus_per_trial": 3}}, ResourceRequest(3, 0.25, 0)),
        ({"rows": 20_000}, ResourceRequest(1, 1, 10 * GB)),
    ],
)
def test_what_a_trial_reserves(settings, expected):
    assert requested(**settings) == expected


@pytest.mark.parametrize(("train", "gpus"), [({"devices": 2}, 1), ({"accelerator": "cuda"}, 0)])
def test_too_few_gpus_for_the_fit_are_refused(train, gpus):
    with pytest.raises(FlowGPError, match=r"cluster\.gpus_per_trial"):
        requested(train=train, cluster={"gpus_per_trial": gpus})


def test_a_trial_too_large_for_the_gpus_reserves_none_and_says_so():
    with pytest.warns(FlowGPWarning, match="20,000 rows fit on the CPU.*smallest GPU has 6.0 GB"):
        found = requested(Gpus(6e9, 1), rows=20_000, model={"inducing_points": None})
    assert found == ResourceRequest(1, 0, 10 * GB)


def test_a_users_data_set_gets_a_gpu_only_if_it_is_known_to_be_large():
    config = RunConfig.model_validate({"data": {"name": "study:make"}})
    sizes = [{}, *({data_key(config.data): Extent(rows, 5)} for rows in (30, 3000))]
    groups = [Planner({}, gpus=ROOMY, measured=each).groups([(config, [0])]) for each in sizes]
    assert [group.request.GPU for (group,) in groups] == [0, 0, 1]


def test_the_scarcest_resource_limits_a_node():
    node = {"CPU": 16, "GPU": 1, "memory": 7 * GB}
    wanted = [
        ResourceRequest(1, 0.1, 0),
        ResourceRequest(1, 0.1, 2 * GB),
        ResourceRequest(5, 0, 0),
        ResourceRequest(1, 2, 0),
    ]
    assert [each.fits(node) for each in wanted] == [10, 3, 3, 0]
    assert ResourceRequest(1, 0.4, 0).fits(node | {"GPU": 2}) == 4


def test_a_cluster_that_grows_is_waited_for_with_a_notice():
    with pytest.warns(FlowGPWarning, match="needs 1 CPU, 1 GPU.*Waiting for such a node"):
        require_capacity({ResourceRequest(1, 1, 0)}, [{"CPU": 2}], waits_for_nodes=True)
