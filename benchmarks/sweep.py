"""python -m benchmarks.sweep [cost|start|level|checkpoints|width]: what a sweep costs its driver.

Costs are processor time, as a share of one default fit of the release at N = 100, d = 50, which is
timed in the same run. Tracking is on. Nothing else may run meanwhile. `width` needs root.
"""

import argparse
import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd
import psutil

from benchmarks import release
from benchmarks.command import FLOWGP, QUIET, timeline
from benchmarks.harness import show
from flowgp import load_results
from tests.cluster.lab import inside, laboratory
from tests.support import ROOT, background, package, wait_for

TIME_FITS = """
import time, torch, warnings
from flowgp import FlowGPRegressor
from flowgp.data.simulated import simulate

torch.set_num_threads(1), warnings.simplefilter("ignore")
for seed in range(100, 107):
    if seed == 101:  # the first fit pays for the imports
        began = time.process_time()
    data = simulate(100, 50, 0.9, 0.5, 0, seed)
    FlowGPRegressor().fit(data.x_train, data.y_train)
print((time.process_time() - began) / 6)
"""
TINY = [
    "data=simulated",
    "data.n=10",
    "data.d=2",
    "data.n_test=0",
    "train.steps=1",
    "model.draws=32",
]
BRIEF = ["data=simulated", "train.steps=45"]
"""A fit with the files of a default one, and as many points on its curve."""
HEAVY = """
import torch
from flowgp.flows.planar import Planar

class Heavy(Planar):
    def __init__(self, dim: int, megabytes: int = 0):
        super().__init__(dim)
        self.register_buffer("ballast", torch.rand(megabytes * 2**17))
"""


def release_fit() -> float:
    """The processor seconds of the release's default fit."""
    with release.checkout() as code:
        env, command = os.environ | {"OMP_NUM_THREADS": "1"}, [sys.executable, "-c", TIME_FITS]
        seconds = float(subprocess.check_output(command, cwd=code, env=env))
    print(f"A default fit of the release takes {seconds:.2f} s.")
    return seconds


class Meter:
    """The processor seconds of a driver and of the processes around it, by their role."""

    def __init__(self, driver: psutil.Process) -> None:
        self.driver = driver
        self.seconds: dict[tuple[str, int], float] = {}
        self.helpers: dict[psutil.Process, str] = {driver: "driver"}
        self.peak, self._search_due = 0, 0.0

    def read(self) -> pd.Series:
        if time.monotonic() > self._search_due:
            self._search_due = time.monotonic() + 3
            with contextlib.suppress(psutil.Error):
                for process in psutil.Process().children(recursive=True):
                    if role := _role(" ".join(process.cmdline()[:4])):
                        self.helpers[process] = role
        for process, role in self.helpers.items():
            with contextlib.suppress(psutil.Error):
                self.seconds[role, process.pid] = sum(process.cpu_times()[:2])
        with contextlib.suppress(psutil.Error):
            self.peak = max(self.peak, self.driver.memory_info().rss)
        return pd.Series(self.seconds).groupby(level=0).sum()

    def until(self, condition: Callable[[], object]) -> pd.Series:
        while not condition() and self._alive():
            self.read()
            time.sleep(0.1)
        return self.read()

    def _alive(self) -> bool:
        return self.driver.is_running() and self.driver.status() != "zombie"


def _role(command: str) -> str | None:
    roles = {"tracking.process": "logger", "/raylet ": "Ray", "/gcs_server": "Ray"}
    return next((role for sign, role in roles.items() if sign in command), None)


@contextlib.contextmanager
def sweep(folder: Path, *arguments: str, **env: str) -> Iterator[tuple[subprocess.Popen, Meter]]:
    with background([*FLOWGP, *arguments], folder, cwd=folder, env=os.environ | env) as driver:
        yield driver, Meter(psutil.Process(driver.pid))


def finished(driver: subprocess.Popen) -> int:
    counts = re.findall(r"^([\d,]+) finished", driver.log.read_text(), re.MULTILINE)
    return int(counts[-1].replace(",", "")) if counts else 0


def shares(title: str, rows: dict[str, pd.Series], fit: float) -> None:
    table = pd.DataFrame(rows).T
    show(f"{title}, in ms", 1000 * table, 2)
    show("Trials for the price of one fit", fit / table, 0)


def cost(folder: Path) -> None:
    """The difference between two whole commands, so the report and the backlog count too."""
    fit, rows = release_fit(), {}
    kinds = {"tiny": (TINY, 2000), "a default fit's files": (BRIEF, 600)}
    for name, (settings, extra) in kinds.items():
        totals = []
        for trials in (50, 50 + extra):
            (own := folder / f"{extra}-{trials}").mkdir()
            with sweep(own, "-m", *settings, f"seed=range({trials})") as (driver, meter):
                totals.append(meter.until(lambda: False))
                assert driver.wait() == 0, driver.log.read_text()
        rows[name] = (totals[1] - totals[0]) / extra
    shares("One more trial", rows, fit)


def start(folder: Path) -> None:
    grids = {f"13,500, run {k}": ["experiment=paper_simulation"] for k in (1, 2, 3)}
    grids["100,000"] = [*TINY, "seed=range(1000)", "data.seed=range(100)"]
    rows = {}
    for k, (name, overrides) in enumerate(grids.items()):
        (own := folder / str(k)).mkdir()
        began = time.time()
        with sweep(own, "-m", *overrides, "output_dir=out") as (driver, meter):
            wait_for(lambda own=own: list(own.glob("out/trials/*/result.json")), process=driver)
            meter.read()
            driver.send_signal(signal.SIGTERM)
            signalled = time.time()
            assert driver.wait() == 143, driver.log.read_text()
        rows[name] = {"seconds to stop": time.time() - signalled, "driver GB": meter.peak / 1e9}
        rows[name]["seconds to the first fit"] = timeline(own / "out")["started"].min() - began
    show("Large grids, each on a new MLflow store", pd.DataFrame(rows).T, 2)


def level(folder: Path) -> None:
    fit, trials, marks = release_fit(), 20_000, []
    with sweep(folder, "-m", *TINY, f"seed=range({trials})", "output_dir=out") as (driver, meter):
        for mark in (200, *range(4000, trials, 4000), trials - 500):
            seconds = meter.until(lambda mark=mark: finished(driver) >= mark)
            marks.append((finished(driver), seconds["driver"], meter.driver.memory_info().rss))
        meter.until(lambda: False)
        assert driver.wait() == 0, driver.log.read_text()
    table = pd.DataFrame(marks, columns=["trials", "seconds", "bytes"])
    each = table["seconds"].diff() / table["trials"].diff()
    columns = {"ms a trial": 1000 * each, "trials a fit": fit / each, "MB": table["bytes"] / 1e6}
    show("The driver during 20,000 tiny trials", pd.DataFrame(columns).set_axis(table["trials"]), 2)
    results = load_results(folder / "out")
    assert set(results["status"]) == {"finished"} and results["mlflow_run_id"].nunique() == trials
    print(f"All finished and logged. With the report, the peak was {meter.peak / 1e6:.0f} MB.")


def checkpoints(folder: Path) -> None:
    env, rows = package(folder / "site", "heavy", HEAVY, flows={"heavy": "Heavy"}), {}
    settings = [*TINY, "train.steps=2000", "train.checkpoint_seconds=0.1", "flow=heavy"]
    for megabytes in (0, 20):
        out = folder / f"out{megabytes}"
        overrides = [*settings, "flow.layers=1", f"flow.megabytes={megabytes}", "seed=range(4)"]
        four = env | {"RAY_OVERRIDE_RESOURCES": '{"CPU": 4}'}
        with sweep(folder, "-m", *overrides, f"output_dir={out}", **four) as (driver, _):
            wait_for(lambda out=out: len(list(out.glob("trials/*/checkpoint"))) == 4, 300, driver)
            driver.send_signal(signal.SIGTERM)
            driver.wait()
        scratch, temporary = Path(tempfile.mkdtemp(dir="/tmp")), 0
        with sweep(folder, "resume", str(out), TMPDIR=str(scratch), **four) as (driver, meter):
            while driver.poll() is None:
                meter.read()
                temporary = max(temporary, _bytes(scratch))
                time.sleep(0.2)
            assert driver.returncode == 0 and timeline(out)["resumed"].all()
        shutil.rmtree(scratch)
        rows[f"{megabytes} MB each"] = {"driver": meter.peak, "temporary files": temporary}
    show("Peak MB when four trials resume from checkpoints", pd.DataFrame(rows).T / 1e6, 0)


def _bytes(folder: Path) -> int:
    sizes = subprocess.run(["du", "--summarize", "--bytes", folder], capture_output=True, text=True)
    return int(sizes.stdout.split()[0])


def width(folder: Path) -> None:
    """64 workers on four nodes. Their fits sleep for as long as a real one takes, or hardly."""
    fit, workers, rows, costs = release_fit(), 64, {}, {}
    with laboratory() as lab, contextlib.ExitStack() as nodes:
        real = ["data=simulated", "tracking.enabled=false", f"output_dir={lab.folder}/fit"]
        subprocess.run([*FLOWGP, *real], check=True, **QUIET)
        for role, cpus in [("head", 0), *[("worker", workers // 4)] * 4]:
            options = [f"--num-cpus={cpus}", "--object-store-memory=400000000"]
            node = nodes.enter_context(lab.running(role, "ray-node.sh", role, *options))
            wait_for(lambda node=node: "Ray runtime started" in node.log.read_text(), process=node)
        cases = {"shared disk": (lab.folder, fit), "no shared disk": (lab.head, fit)}
        cases["shared disk, fits of 0.1 s"] = lab.folder, 0.1
        for name, (disk, seconds) in cases.items():
            out, trials = disk / "out", 60 * workers
            command = ["python", "-m", "benchmarks.standin", lab.folder / "fit", seconds, "-m"]
            command += [*BRIEF, f"seed=range({trials})", "cluster=existing", f"output_dir={out}"]
            with lab.running("head", *command, PYTHONPATH=ROOT) as driver:
                wait_for(lambda out=out: list(out.glob("trials/*")), process=driver)
                meter = Meter(inside(driver))
                marks = [_at(meter, out, share * trials) for share in (0.3, 0.95)]
                wait_for((out / "report.html").exists, process=driver)
                inside(driver).send_signal(signal.SIGTERM)
                driver.wait()
            rows[name] = _busy(timeline(out))
            costs[name] = (marks[1] - marks[0]).drop("trials") / (marks[1] - marks[0])["trials"]
            shutil.rmtree(out)
    show(f"{trials:,} stand-in fits on four nodes", pd.DataFrame(rows).T)
    shares("One more trial", {k: row.drop("logger") for k, row in costs.items()}, fit)


def _at(meter: Meter, out: Path, trials: float) -> pd.Series:
    def begun() -> int:
        return (out / "trials").stat().st_nlink - 2

    return pd.concat([meter.until(lambda: begun() >= trials), pd.Series({"trials": begun()})])


def _busy(trials: pd.DataFrame) -> dict[str, float]:
    arrivals, end = trials.groupby("pid")["started"].min(), trials["ended"].max()
    row: dict[str, float] = {"workers": len(arrivals)}
    for name, begin in {
        "the first worker": arrivals.min(),
        "the last worker": arrivals.max(),
    }.items():
        busy = (trials["ended"].clip(lower=begin) - trials["started"].clip(lower=begin)).sum()
        row[f"busy since {name}"] = busy / len(arrivals) / (end - begin)
    return row | {"trials a second": (trials["ended"] > begin).sum() / (end - begin)}


if __name__ == "__main__":
    tables = {table.__name__: table for table in (cost, start, level, checkpoints, width)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    with tempfile.TemporaryDirectory() as scratch:
        tables[parser.parse_args().table](Path(scratch))
