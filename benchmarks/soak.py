"""python -m benchmarks.soak [--kills 100] [--seed 0]: a sweep under random kills, and without.

It kills workers, nodes, the tracking server and the driver at random, by
SIGKILL. Nodes, the server and the driver are started again; the rest is up to flowgp.
The cluster is the tests' laboratory, which needs root.
"""

import argparse
import collections
import contextlib
import random
import subprocess
import time
from pathlib import Path

import pandas as pd
import psutil

from benchmarks.harness import show
from tests.cluster.lab import Lab, inside, laboratory
from tests.support import TINY, end, mlflow_runs, results, wait_for

URI = "http://127.0.0.1:5000"
FIT = [*TINY, "train.steps=250", "train.checkpoint_seconds=0.2", "cluster.batch_size=2"]
SCORES = ["status", "lpds", "rmse", "steps"]
ROUNDING = 0.002
"""How much a score may depend on the batches, which the kills change."""
NODE = ["--num-cpus=1", "--object-store-memory=100000000"]
WORKER = "ray::_Inner"
"""The title that Ray gives the process of a trainable with parameters."""
TRIALS_A_KILL = 8


class Cluster:
    """Keeps two nodes, the tracking server and the driver running, until the sweep has ended."""

    def __init__(self, lab: Lab, sweep: list[str], stack: contextlib.ExitStack) -> None:
        store = f"--backend-store-uri=sqlite:///{lab.head}/server.db"
        self.commands = {
            "node 1": ["worker", "ray-node.sh", "worker", *NODE],
            "node 2": ["worker", "ray-node.sh", "worker", *NODE],
            "tracking server": ["head", "mlflow", "server", "--workers=1", store],
            "driver": ["head", "sweep.sh", "out", *sweep, "cluster.wait_for_nodes=true"],
        }
        self.lab, self.stack = lab, stack
        self.processes: dict[str, subprocess.Popen] = {}
        self.gave_up: list[str] = []
        """The last output of each driver that ended by itself, with the sweep unfinished."""

    def tend(self) -> bool:
        """Start what is not running. True once the driver has succeeded."""
        for name, command in self.commands.items():
            if (process := self.processes.get(name)) and process.poll() is None:
                continue
            if process and name == "driver":
                if process.returncode == 0:
                    return True
                if process.returncode == 1:
                    self.gave_up.append(process.log.read_text().rpartition("Error: ")[2][:60])
            self.processes[name] = self.stack.enter_context(self.lab.running(*command))
        return False

    def victims(self, kind: str) -> list[psutil.Process]:
        if kind != "worker":
            running = (p for name, p in self.processes.items() if kind in name and p.poll() is None)
            return list(map(inside, running))
        family = psutil.Process().children(recursive=True)
        return [process for process in family if WORKER in " ".join(process.cmdline()[:4])]


def soak(lab: Lab, kills: int, rng: random.Random) -> None:
    sweep = [*FIT, f"seed=range({TRIALS_A_KILL * kills})"]
    local = {"RAY_ADDRESS": "", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    untracked = [*sweep, "tracking.enabled=false", "output_dir=calm"]
    with lab.running("head", "flowgp", "-m", *untracked, **local) as calm:
        assert calm.wait() == 0, calm.log.read_text()
    lab.env |= {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_TRACKING_URI": URI}
    kinds = ["worker", "node", "tracking server", "driver"]
    plan, killed = [kinds[k % len(kinds)] for k in range(kills)], collections.Counter[str]()
    rng.shuffle(plan)

    def ended() -> int:
        return len(list(lab.head.glob("out/trials/*/result.json")))

    with contextlib.ExitStack() as stack:
        head = stack.enter_context(
            lab.running("head", "ray-node.sh", "head", *NODE, "--num-cpus=0")
        )
        wait_for(lambda: "Ray runtime started" in head.log.read_text(), process=head)
        cluster = Cluster(lab, sweep, stack)
        for kind in plan:
            # Most kills come soon after a trial has ended, and the others during a recovery.
            wanted, delay, pick = ended() + rng.choice([0, 1, 1, 2]), rng.random(), rng.random()
            wait_for(lambda wanted=wanted: cluster.tend() or ended() >= wanted, 600)
            time.sleep(2 * delay)
            if wait_for(lambda k=kind, p=pick: cluster.tend() or _kill(cluster, k, p), 600) == kind:
                killed[kind] += 1
        wait_for(cluster.tend, 3600)
    show("Kills", pd.Series(killed).to_frame(""))
    print(
        "Drivers that gave up, and were started again:", dict(collections.Counter(cluster.gave_up))
    )
    assert killed.total() == kills, "the sweep ended before all the kills were made"
    compare(lab.head)


def _kill(cluster: Cluster, kind: str, pick: float) -> str | None:
    with contextlib.suppress(psutil.Error, IndexError):  # there is none just now
        victims = cluster.victims(kind)
        victim = victims[int(pick * len(victims))]
        end(victim) if kind in ("node", "tracking server") else victim.kill()
        return kind
    time.sleep(0.5)
    return None


def compare(folder: Path) -> None:
    table, calm = results(folder / "out"), results(folder / "calm")
    pd.testing.assert_frame_equal(table[SCORES], calm[SCORES], rtol=0, atol=ROUNDING)
    for name in (f"trials/{trial}/elbo.csv" for trial in table["trial"]):
        curves = (pd.read_csv(folder / sweep / name) for sweep in ("out", "calm"))
        pd.testing.assert_frame_equal(*curves, rtol=ROUNDING, atol=ROUNDING)
    client, _ = mlflow_runs(f"sqlite:///{folder}/server.db")
    experiment = client.get_experiment_by_name("flowgp").experiment_id
    runs = {run.info.run_id: run for run in client.search_runs([experiment], max_results=50_000)}
    assert [run.info.status for run in runs.values()] == ["FINISHED"] * (len(table) + 1)
    for row in table.itertuples():
        run = runs.pop(row.mlflow_run_id)
        assert run.data.tags["flowgp.trial"] == str(row.trial) and run.data.params["seed"]
        assert abs(run.data.metrics["lpds"] - row.lpds) < 1e-12
        steps = [point.step for point in client.get_metric_history(row.mlflow_run_id, "elbo")]
        assert sorted(steps) == list(range(0, 251, 10)), (row.trial, steps)
        assert list(folder.glob(f"mlartifacts/*/{row.mlflow_run_id}/artifacts/theta.png"))
    print(f"All {len(table)} trials have the calm sweep's numbers, and one finished run each.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with laboratory() as own:
        soak(own, arguments.kills, random.Random(arguments.seed))
