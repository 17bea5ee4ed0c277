"""deploy/slurm.sbatch for real, on two machines, with stand-ins for Slurm's own commands."""

import signal

import psutil
import pytest

from tests.cluster import gate as gates
from tests.cluster.lab import DEPLOY, inside, laboratory
from tests.support import QUICK, ROOT, require_namespaces, results, wait_for

SRUN = """#!/bin/sh
while [ "${1#--}" != "$1" ]; do
  case $1 in --nodelist=*) node=${1#*=} ;; esac
  shift
done
exec on "$node" "$@"
"""
SCONTROL = """#!/bin/sh
case $1 in
show) echo "$3" | tr , '\\n' ;;
*) echo "$@" >>"$LAB/scontrol.txt" ;;
esac
"""
JOB = {
    "SLURM_JOB_ID": "4711",
    "SLURM_JOB_NODELIST": "head,worker",
    "SLURM_CPUS_PER_TASK": "1",
    "SLURM_MEM_PER_NODE": "2048",
    "SLURM_SUBMIT_DIR": ROOT,
    "RAY_ADDRESS": "",
    "RAY_AUTH_TOKEN": "",
}


@pytest.fixture
def allocation():
    require_namespaces()
    with laboratory() as lab:
        lab.env |= gates.install(lab.folder / "site") | JOB
        lab.script("srun", SRUN)
        lab.script("scontrol", SCONTROL)
        yield lab


def test_a_job_near_its_time_limit_requeues_itself_and_then_resumes(allocation):
    lab, output = allocation, allocation.head / "my sweep"
    (folder := lab.folder / "gate").mkdir()
    gate = gates.Gate(folder)
    overrides = [*QUICK, *gate.overrides, "seed=range(3)", "tracking.enabled=false"]
    job = [DEPLOY / "slurm.sbatch", output.name, *overrides, "train.checkpoint_seconds=0.0001"]

    def raylets():
        return [p for p in psutil.Process(lab.pid).children(True) if p.name() == "raylet"]

    with lab.running("head", *job) as first:
        wait_for(lambda: gate.held("head") and gate.held("worker"), process=first)
        gate.held("worker")[0].unlink()
        wait_for(lambda: gate.held("worker"), process=first)
        inside(first).send_signal(signal.SIGUSR1)
        assert first.wait(300) == 143, first.log.read_text()
    assert (lab.folder / "scontrol.txt").read_text() == "requeue 4711\n"
    assert sorted(results(output)["status"]) == ["finished", "stopped", "stopped"]
    assert raylets() == []
    (finished,) = output.glob("trials/*/info.json")
    before = finished.read_bytes()

    gate.open()
    lab.run("head", *job)
    assert list(results(output)["status"]) == ["finished"] * 3
    assert finished.read_bytes() == before
    assert sorted(info["resumed"] for info in gates.infos(output)) == [False, True, True]
    assert (lab.folder / "scontrol.txt").read_text() == "requeue 4711\n"
