"""A node that cannot run the trials is named and left out, and the sweep goes on."""

import shutil

import pytest

from tests.cluster.gate import infos
from tests.support import FLOWGP, ONE_BY_ONE, QUICK, package, results, run, wait_for

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]

SWEEP = ["-m", *QUICK, "cluster=existing", "tracking.enabled=false"]
WORKER = "The node worker (10.213.0.2)"
ALLERGIC = """
import platform
from flowgp.flows.planar import Planar

class Allergic(Planar):
    def forward(self, z):
        if platform.node() == "worker":
            raise OSError("libmath.so is missing")
        return super().forward(z)
"""


@pytest.mark.parametrize("fault", ["lacks the plugin", "has other code"])
def test_a_node_that_joins_late_is_checked_too(lab, head, node, gate, fault):
    site, output = gate.folder / "site", lab.head / fault.replace(" ", "-")
    if fault == "has other code":
        with (shutil.copytree(lab.folder / "site", site) / "gated_flow.py").open("a") as file:
            file.write("EDITED = True\n")
    sweep = [*SWEEP, *gate.overrides, "seed=range(3)", ONE_BY_ONE, f"output_dir={output}"]
    with lab.running("head", FLOWGP, *sweep) as driver:
        wait_for(gate.held, process=driver)
        with node("worker", "--num-cpus=1", PYTHONPATH=site):
            wait_for(lambda: WORKER in driver.log.read_text(), process=driver)
            gate.open()
            assert driver.wait(300) == 0, driver.log.read_text()
    reason = "flow=gated is not known" if fault == "lacks the plugin" else "Its flow=gated in"
    assert f"{WORKER} cannot run these trials: {reason}" in driver.log.read_text()
    assert "The node head" not in driver.log.read_text()
    assert [info["host"] for info in infos(output)] == ["head"] * 3


def test_a_sweep_that_no_node_can_run_stops_with_the_reason(lab, head):
    env = package(lab.folder / "only-here", "lonely", ALLERGIC, flows={"lonely": "Allergic"})
    sweep = [*SWEEP, "flow=lonely", "seed=0,1", "output_dir=lonely"]
    said = run(lab.head, *sweep, prefix=lab.on("head", **env), code=1).err
    assert "Nothing is left to run trials on" in said and "flowgp resume lonely" in said
    assert "The node head (10.213.0.1) cannot run these trials: flow=lonely is not known" in said
    assert not (lab.head / "lonely/trials").exists()


def test_a_node_where_every_trial_fails_gets_no_more(lab, head, node):
    package(lab.folder / "site", "allergic", ALLERGIC, flows={"allergic": "Allergic"})
    sweep = [*SWEEP, "flow=allergic", "train.steps=100", "seed=range(48)", "output_dir=allergic"]
    with node("worker", "--num-cpus=2"):
        said = run(lab.head, *sweep, prefix=lab.on("head")).err
    assert set(results(lab.head / "allergic")["status"]) == {"finished"}
    assert f"{WORKER} gets no more trials" in said and "libmath.so is missing" in said
