"""What cannot work on an existing cluster is said before the first trial."""

import pytest

from flowgp.config.cluster import Cluster
from flowgp.errors import FlowGPError
from flowgp.sweep import cluster
from tests.support import QUICK, run

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]

SWEEP = ["-m", *QUICK, "seed=0,1", "cluster=existing", "tracking.enabled=false"]
JOIN = """
from flowgp.config.cluster import Cluster
from flowgp.sweep.cluster import connected

with connected(Cluster(name="existing")):
    pass
"""


def refusal(lab, name, *overrides, **env):
    output = lab.head / name
    prefix = lab.on("head", **env)
    said = run(lab.head, *SWEEP, *overrides, f"output_dir={output}", prefix=prefix, code=1).err
    assert not (output / "trials").exists()
    assert f"flowgp resume {name}" in said
    return said


def test_a_request_that_no_node_can_meet_is_refused(lab, head):
    said = refusal(lab, "request", "cluster.gpus_per_trial=1", "cluster.cpus_per_trial=64")
    assert "A trial needs 64 CPUs, 1 GPU, and no node has that" in said
    assert "at most 1 CPU, 0 GPUs and 1.0 GB" in said


def test_a_wrong_token_is_refused(lab, head):
    said = refusal(lab, "token", RAY_AUTH_TOKEN="not-the-token")
    assert "Cannot join the Ray cluster at head:6379: the token is missing or wrong" in said
    assert "not-the-token" not in said


@pytest.mark.parametrize(
    ("env", "prefix", "message"),
    [
        ({"RAY_AUTH_TOKEN": ""}, [], "the token is missing or wrong"),
        ({"RAY_ADDRESS": "head:6380"}, [], "nothing answers there"),
        ({}, ["unshare", "--pid", "--fork", "--mount-proc"], "no Ray node runs on this machine"),
    ],
    ids=["no token", "dead address", "not a node"],
)
def test_joining_fails_with_the_reason(lab, head, env, prefix, message):
    said = lab.run("head", *prefix, "python", "-c", JOIN, check=False, **env).stderr
    last = said.splitlines()[-1]
    assert last.startswith("flowgp.errors.FlowGPError: Cannot join the Ray cluster at head:")
    assert message in last


@pytest.mark.parametrize(
    "address", ["ray://localhost:10001", "http://localhost:8265", "localhost", "localhost:99999"]
)
def test_an_address_of_another_kind_is_refused(address):
    with (
        pytest.raises(FlowGPError, match="give the head's HOST:PORT"),
        cluster.connected(Cluster(name="existing", address=address)),
    ):
        pass
