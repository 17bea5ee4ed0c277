"""python -m benchmarks.sweep [grid|width]: how far a sweep's driver carries.

Tracking is on. Nothing else may run meanwhile. `width` needs root.
"""

import argparse
import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.command import FLOWGP, QUIET, timeline
from benchmarks.harness import show
from flowgp import load_results
from tests.cluster.lab import inside, laboratory
from tests.support import ROOT, background, wait_for

TINY = ["data=simulated", "data.n=10", "data.d=2", "data.n_test=0", "train.steps=1"]
GRID = [*TINY, "model.draws=32", "seed=range(135)", "data.seed=range(100)"]
WORKERS, RUN_SECONDS = 64, 320


class Meter:
    """The peak memory of a driver, and the processor seconds of all its threads."""

    def __init__(self, driver: psutil.Process) -> None:
        self.driver, self.peak, self.seconds = driver, 0, 0.0

    def until(self, condition: Callable[[], object]) -> None:
        with contextlib.suppress(psutil.NoSuchProcess):
            while not condition() and self.driver.status() != "zombie":
                self.peak = max(self.peak, self.driver.memory_info().rss)
                self.seconds = sum(self.driver.cpu_times()[:2])
                time.sleep(0.2)


def grid(folder: Path, overrides: list[str]) -> None:
    """13,500 tiny fits on this machine, to the end of the report and of the logging."""
    command, began = [*FLOWGP, "-m", *GRID, *overrides, "output_dir=out"], time.time()
    with background(command, folder, cwd=folder, env=os.environ) as driver:
        (meter := Meter(psutil.Process(driver.pid))).until(lambda: False)
        assert driver.wait() == 0, driver.log.read_text()
    ended, table, trials = time.time(), load_results(folder / "out"), timeline(folder / "out")
    assert set(table["status"]) == {"finished"}
    row = {
        "trials": len(table),
        "MLflow runs": table["mlflow_run_id"].nunique(),
        "workers": trials["pid"].nunique(),
        "s to the first fit": trials["started"].min() - began,
        "s to the last": trials["ended"].max() - began,
        "s in all": ended - began,
        "driver's ms a fit, with MLflow": 1000 * meter.seconds / len(table),
        "driver's peak MB": meter.peak / 1e6,
    }
    show("A large grid", pd.Series(row).to_frame(""), 0)


def width(overrides: list[str], times: list[float]) -> None:
    """64 workers on four nodes, without a shared disk. Their fits only sleep."""
    rows = {}
    with laboratory() as lab, contextlib.ExitStack() as nodes:
        real = ["data=simulated", "tracking.enabled=false", f"output_dir={lab.folder}/fit"]
        subprocess.run([*FLOWGP, *real], check=True, **QUIET)
        for role, cpus in [("head", 0), *[("worker", WORKERS // 4)] * 4]:
            options = [f"--num-cpus={cpus}", "--object-store-memory=400000000"]
            node = nodes.enter_context(lab.running(role, "ray-node.sh", role, *options))
            wait_for(lambda node=node: "Ray runtime started" in node.log.read_text(), process=node)
        for seconds in times:
            out = lab.head / "out"
            command = ["python", "-m", "benchmarks.standin", lab.folder / "fit", seconds, "-m"]
            command += ["data=simulated", f"seed=range({round(WORKERS * RUN_SECONDS / seconds)})"]
            command += ["cluster=existing", f"output_dir={out}", *overrides]
            with lab.running("head", *command, PYTHONPATH=ROOT) as driver:
                wait_for(lambda out=out: list(out.glob("trials/*")), 900, driver)
                meter = Meter(inside(driver))
                before = sum(meter.driver.cpu_times()[:2])
                meter.until((out / "report.html").exists)
                inside(driver).send_signal(signal.SIGTERM)  # MLflow's backlog is not waited for
                driver.wait()
            trials = timeline(out)
            cost = {"driver's ms a fit": 1000 * (meter.seconds - before) / len(trials)}
            rows[f"{seconds:g} s a fit"] = _busy(trials) | cost | {"MB": meter.peak / 1e6}
            shutil.rmtree(out)
    show("Stand-in fits on four nodes", pd.DataFrame(rows))


def _busy(trials: pd.DataFrame) -> dict[str, float]:
    """The share of the time that workers fit, once all have started: until the end, and until the
    last batch begins."""
    batches = trials.groupby(["pid", "started"], as_index=False)["ended"].max()
    begin = batches.groupby("pid")["started"].min().max()
    row: dict[str, float] = {"fits": len(trials), "workers": batches["pid"].nunique()}
    ends = {"to the end": batches["ended"].max(), "to the last batch": batches["started"].max()}
    for name, end in ends.items():
        busy = batches["ended"].clip(begin, end) - batches["started"].clip(begin, end)
        row[f"busy {name}"] = busy.sum() / WORKERS / (end - begin)
    return row | {"fits a second": (trials["ended"] > begin).sum() / (ends["to the end"] - begin)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["grid", "width"])
    parser.add_argument("overrides", nargs="*", help="further ones, such as cluster.batch_size=1")
    parser.add_argument("--seconds", nargs="+", type=float, default=[1], help="of a stand-in fit")
    arguments = parser.parse_args()
    if arguments.table == "width":
        width(arguments.overrides, arguments.seconds)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            grid(Path(scratch), arguments.overrides)
