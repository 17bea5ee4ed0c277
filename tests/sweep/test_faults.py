"""Local sweeps on Ray with bad GPUs, hanging trials, shadowed code and little room.

The GPUs are logical ones, which Ray hands out and nothing computes on.
"""

import json
import os
import shutil

import psutil
import pytest
import torch

from tests.support import QUICK, mlflow_runs, package, require, results, run, running, wait_for

pytestmark = pytest.mark.slow
OFF = "tracking.enabled=false"
PLUGINS = """
import ctypes, os, pathlib, platform, time, torch
from flowgp.flows.planar import Planar

class Fussy(Planar):
    def __init__(self, dim: int, vice: str = "none"):
        super().__init__(dim)
        self.vice, self.calls = vice, 0

    def forward(self, z):
        self.calls += 1
        if self.calls == 5:
            with open(os.environ["TALLY"], "a") as tally:
                print(self.vice, os.environ["CUDA_VISIBLE_DEVICES"], os.getpid(), file=tally)
            if os.environ["CUDA_VISIBLE_DEVICES"] == "0" or self.vice == "device":
                raise RuntimeError("CUDA error: an illegal memory access was encountered")
            if self.vice == "raises":
                raise KeyError("mine")
            while self.vice == "python":
                pass
            while self.vice == "c":
                ctypes.PyDLL(None).sleep(10_000)  # which keeps the GIL
        return super().forward(z)
"""
FUSSY = [*QUICK, "flow=fussy", "flow.layers=1"]


def gpus(count):
    return {"RAY_OVERRIDE_RESOURCES": json.dumps({"CPU": 2, "GPU": count})}


@pytest.fixture
def fussy(tmp_path):
    env = package(tmp_path / "site", "fussy", PLUGINS, flows={"fussy": "Fussy"})
    return env | {"TALLY": str(tmp_path / "tally")}


def tally(folder):
    return [line.split(" ") for line in (folder / "tally").read_text().splitlines()]


def infos(out):
    return [json.loads(path.read_text()) for path in out.glob("trials/*/info.json")]


def test_a_bad_gpu_gets_no_more_trials_although_ray_would_fill_it_first(tmp_path, fussy):
    require(not torch.cuda.is_available(), "GPUs that are only logical")
    sweep = [*FUSSY, "seed=range(20)", "cluster.gpus_per_trial=0.5", "output_dir=out"]
    ran = run(tmp_path, "-m", *sweep, env=fussy | gpus(2))
    assert set(results(tmp_path / "out")["status"]) == {"finished"}
    assert {info["gpus"] for info in infos(tmp_path / "out")} == {"1"}
    workers = {pid for _, gpu, pid in tally(tmp_path) if gpu == "0"}
    assert 1 <= len(workers) <= 4  # each half of it may fail a batch, and then a lone trial
    assert "GPU 0 of" in ran.err and "gets no more trials" in ran.err and "GPU 1 of" not in ran.err
    assert [logged.info.status for logged in mlflow_runs(tmp_path)[1]] == ["FINISHED"] * 21


def test_trials_that_hang_or_break_any_device_fail_alone(tmp_path, fussy):
    sweep = [
        *FUSSY,
        "flow.vice=python,c,device,none,neither",
        "cluster.timeout=8",
        "output_dir=out",
    ]
    with running(tmp_path, "-m", *sweep, env=fussy) as driver:
        wait_for(lambda: list(tmp_path.glob("out/trials/1/result.json")), process=driver)
        (hung,) = (int(pid) for vice, _, pid in tally(tmp_path) if vice == "c")
        wait_for(lambda: not psutil.pid_exists(hung), 60)
        assert driver.wait(300) == 1
    table = results(tmp_path / "out")
    assert table["status"].tolist() == ["failed"] * 3 + ["finished"] * 2
    assert (
        table["error"][:2].tolist()
        == ["Timed out after cluster.timeout=8 s. (with flow=fussy)"] * 2
    )
    assert "illegal memory access" in table["error"][2]
    assert sorted(vice for vice, *_ in tally(tmp_path)) == [
        *("c", "device", "device", "neither", "none", "python")
    ]
    statuses = {logged.info.run_id: logged.info.status for logged in mlflow_runs(tmp_path)[1]}
    assert [statuses[key] for key in table["mlflow_run_id"]] == list(table["status"].str.upper())


def test_fail_fast_stops_at_the_first_failure_within_the_cpus_that_were_given(tmp_path, fussy):
    require(shutil.which("taskset"), "taskset")
    sweep = [*FUSSY, "flow.vice=none,raises", "seed=range(20)", "cluster.fail_fast=true", OFF]
    one_cpu = ["taskset", "--cpu-list", str(min(os.sched_getaffinity(0)))]
    ran = run(tmp_path, "-m", *sweep, "output_dir=out", env=fussy, prefix=one_cpu, code=1)
    assert "cluster.fail_fast is set: flow=fussy raises KeyError: 'mine'" in ran.err
    counts = results(tmp_path / "out")["status"].value_counts().to_dict()
    assert counts == {"stopped": 29, "finished": 10, "failed": 1}  # a batch of each vice
    firsts = {vice: pid for vice, _, pid in reversed(tally(tmp_path))}  # before any second try
    assert firsts["none"] == firsts["raises"]


def test_a_gpu_that_torch_cannot_use_is_not_reserved_and_memory_is_heeded(tmp_path):
    require(not torch.cuda.is_available(), "a GPU that is only logical")
    sweep = [*QUICK, "train.steps=150", "seed=range(32)", OFF, "output_dir=out"]
    ran = run(
        tmp_path,
        "-m",
        *sweep,
        env={"RAY_OVERRIDE_RESOURCES": '{"CPU": 4, "GPU": 1}', "SLURM_MEM_PER_NODE": "2500"},
    )
    assert "torch cannot use the GPUs of" in ran.err and "Trials fit on the CPU" in ran.err
    ran_on = {(info["gpus"], info["pid"]) for info in infos(tmp_path / "out")}
    assert [gpu for gpu, _ in ran_on] == ["", ""]


def test_ddp_runs_in_a_sweep_whose_working_directory_shadows_no_plugin(tmp_path):
    source = "from flowgp.flows.planar import Planar\n"
    env = package(tmp_path / "site", "myflow", source, flows={"mine": "Planar"})
    (tmp_path / "myflow.py").write_text("from flowgp.flows.radial import Radial as Planar\n")
    (tmp_path / "lightning.py").write_text("raise ImportError('a file of the user')\n")
    sweep = ["flow=mine,planar", "train.devices=1,2", "train.accelerator=cpu", "output_dir=out"]
    run(tmp_path, "-m", *QUICK, *sweep, env=env | {"PYTHONPATH": "site"})
    elbos = results(tmp_path / "out")["elbo"]
    assert elbos[0] == elbos[2] and elbos[1] == elbos[3]
    one, two = results(tmp_path / "out")["lpds"][2:]
    assert two == pytest.approx(one, abs=1e-6) and len(mlflow_runs(tmp_path)[1]) == 5
