"""Sweeps on Debian's real Slurm, with a node on each of the laboratory's two machines."""

import contextlib
import json
import re
import shutil

import psutil
import pytest

from flowgp.runs.output_dir import OutputDir
from tests.cluster import gate as gates
from tests.cluster.lab import DEPLOY
from tests.cluster.slurm import slurm_laboratory
from tests.support import (
    FLOWGP,
    ONE_BY_ONE,
    QUICK,
    installed,
    mlflow_runs,
    results,
    wait_for,
)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("slurm")]

SMALL = ["cluster=slurm", "cluster.cpus_per_node=1", "cluster.memory=3G"]
TWO_CARDS = """
import sys
if "start" in sys.orig_argv:
    from ray._private.accelerators import NvidiaGPUAcceleratorManager as Cards
    Cards.get_current_node_num_accelerators = staticmethod(lambda: 2)
"""


@pytest.fixture(scope="module")
def lab():
    """A laboratory of this module's own, with Slurm running in it."""
    with slurm_laboratory() as lab:
        lab.env |= gates.install(lab.folder / "site")
        yield lab


def queued(lab, *command):
    said = lab.run("head", *command).stdout
    return re.search(r"job (\d+)", said)[1], said


def fact(lab, job, name):
    return re.search(rf"\b{name}=(\S+)", lab.run("head", "scontrol", "show", "job", job).stdout)[1]


def raylets(lab):
    found = []
    for process in psutil.Process(lab.pid).children(True):
        with contextlib.suppress(psutil.NoSuchProcess):
            found += [process] * (process.name() == "raylet" and process.status() != "zombie")
    return found


def ended(lab, job):
    wait_for(lambda: not lab.run("head", "squeue", "--noheader").stdout)
    assert not raylets(lab)
    return fact(lab, job, "JobState")


def test_a_wheel_queues_a_sweep_on_two_nodes_and_its_log_ends_with_the_results(lab, gate, tmp_path):
    flowgp, output = installed(tmp_path, "wheel"), lab.head / "100% mine"
    sweep = ["-m", *QUICK, *gate.overrides, "seed=range(4)", f"output_dir='{output}'"]
    sweep += [*SMALL, "cluster.nodes=2", "cluster.wait=true", "cluster.sbatch='--comment=mine'"]
    with lab.running("head", flowgp, *sweep, PATH=f"{lab.bin}:/usr/sbin:/usr/bin") as command:
        wait_for(lambda: gate.held("head") and gate.held("worker"), process=command)
        gate.open()
        assert command.wait(300) == 0, command.log.read_text()
    job = json.loads((output / "slurm.json").read_text())["job"]
    assert ended(lab, job) == "COMPLETED" and fact(lab, job, "Comment") == "mine"
    assert len({info["pid"] for info in gates.infos(output)}) == 2
    log = (output / f"slurm-{job}.log").read_text()
    assert log in command.log.read_text() and "4 trials: 4 finished" in log
    assert log.splitlines()[-1].startswith("Compare the runs") and "srun" not in log
    assert "ray stop" not in log
    assert [logged.info.status for logged in mlflow_runs(lab.head)[1]] == ["FINISHED"] * 5


def test_a_sweep_goes_through_scancel_and_the_time_limit_to_its_end(lab, gate):
    output = lab.head / "night"
    sweep = ["-m", *QUICK, *gate.overrides, "seed=range(3)", "train.checkpoint_seconds=0.0001"]
    sweep += [
        "tracking.experiment=night",
        "output_dir=night",
        *SMALL,
        "cluster.time=20",
        ONE_BY_ONE,
    ]
    job, said = queued(lab, FLOWGP, *sweep)
    assert f"scancel {job}" in said and f"night/slurm-{job}.log" in said
    again = lab.run("head", FLOWGP, "resume", "night", check=False)
    assert again.returncode == 1 and re.search("queue already|already running", again.stderr)
    status = lab.run("head", FLOWGP, "status", "night").stdout
    assert (
        re.search(f"job {job} is in the queue|driver is alive:", status) and "resume" not in status
    )
    wait_for(gate.held)[0].unlink()
    wait_for(lambda: gate.held() and list(output.glob("trials/*/result.json")))
    (raylet,) = raylets(lab)
    raylet.terminate()  # on a busy node, scancel's signal reaches Ray well before the driver
    with pytest.raises(psutil.TimeoutExpired):
        raylet.wait(2)
    lab.run("head", "scancel", job)
    assert ended(lab, job) == "CANCELLED"
    assert sorted(results(output)["status"]) == ["finished", "stopped", "stopped"]
    assert "RUNNING" not in {logged.info.status for logged in mlflow_runs(lab.head, "night")[1]}
    (finished,) = output.glob("trials/*/info.json")
    before = finished.read_bytes()

    shutil.rmtree(output / "trials/1")  # so that it comes to the gate again
    gate.held()[0].unlink()
    job, _ = queued(lab, FLOWGP, "resume", "night", "cluster.retries=0", "cluster.time=30")
    with OutputDir.reopen(output):  # as a second `flowgp resume` would, just as the job starts
        log = output / f"slurm-{job}.log"
        wait_for(lambda: log.exists() and "nother flowgp" in log.read_text())
        assert "Waiting" in log.read_text()
    wait_for(gate.held)
    assert fact(lab, job, "TimeLimit") == "00:30:00"
    lab.run("head", "scontrol", "update", f"JobId={job}", "TimeLimit=3")  # the notice is now due
    wait_for(lambda: fact(lab, job, "Restarts") == "1")
    wait_for(lambda: fact(lab, job, "JobState") != "COMPLETING")
    lab.run("head", "scontrol", "update", f"JobId={job}", "TimeLimit=30")
    gate.open()
    assert ended(lab, job) == "COMPLETED", log.read_text()
    assert list(results(output)["status"]) == ["finished"] * 3 and finished.read_bytes() == before
    assert [info["resumed"] for info in gates.infos(output)] == [False, True, False]
    assert [logged.info.status for logged in mlflow_runs(lab.head, "night")[1]] == ["FINISHED"] * 4


def test_the_script_in_deploy_runs_a_sweep_by_itself_without_gpus_that_it_was_not_given(lab):
    options = ["--nodes=1", "--cpus-per-task=1", "--mem=3G", "--output=by-hand.log"]
    sweep = [DEPLOY / "slurm.sbatch", "by hand", *QUICK, "seed=0,1", "tracking.enabled=false"]
    (cards := lab.folder / "cards").mkdir()  # Ray counts the node's GPUs through NVML
    (cards / "sitecustomize.py").write_text(TWO_CARDS)
    env = ["env", f"FLOWGP_DEPLOY={DEPLOY}", f"PYTHONPATH={cards}"]
    job, _ = queued(lab, *env, "sbatch", *options, *sweep)
    log = ended(lab, job) and (lab.head / "by-hand.log").read_text()
    assert fact(lab, job, "JobState") == "COMPLETED", log
    assert list(results(lab.head / "by hand")["status"]) == ["finished"] * 2
    assert log.endswith("Plots: 'by hand'/report.html\n") and "GPU" not in log


def test_a_whole_node_is_the_default_and_waiting_gives_the_jobs_exit_code(lab):
    sweep = ["-m", *QUICK, "train.lr=0.01,1e4", "train.steps=100", "tracking.enabled=false"]
    sweep += ["cluster=slurm", "cluster.wait=true", "output_dir=whole"]
    done = lab.run("head", FLOWGP, *sweep, check=False)
    assert done.returncode == 1 and "1 of 2 trials failed" in done.stderr, done.stderr
    job = re.search(r"job (\d+)", done.stderr)[1]
    assert fact(lab, job, "NumCPUs") == "2"
    log = (lab.head / f"whole/slurm-{job}.log").read_text()
    assert (
        log.splitlines()[-1].startswith("Error: 1 of 2 trials failed") and "Trial 1 failed" in log
    )


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (["cluster.partition=nowhere"], "nvalid partition"),
        (["cluster.cpus_per_trial=2"], "cluster.cpus_per_node leaves it 1"),
        (["train.accelerator=cuda"], "cluster.gpus_per_node leaves it 0"),
    ],
)
def test_what_cannot_run_is_refused_on_the_login_node(lab, overrides, words):
    sweep = ["-m", *QUICK, *SMALL, *overrides, "tracking.enabled=false", "output_dir=refused/out"]
    done = lab.run("head", FLOWGP, *sweep, check=False)
    assert done.returncode == 1 and words in done.stderr, done.stderr
    assert not (lab.head / "refused").exists()
