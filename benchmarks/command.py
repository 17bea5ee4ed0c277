"""python -m benchmarks.command [start|waiting]: what the command adds to its fits.

These are wall times with every core in use, so nothing else may run meanwhile.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import release
from benchmarks.harness import show
from flowgp.runs.output_dir import OutputDir

FLOWGP = [sys.executable, "-m", "flowgp"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
TINY = ["data=simulated", "data.n=30", "data.d=4", "data.sparsity=0.5", "train.steps=20"]
REPEATS = 5


def wall(folder: Path, *arguments: str, env: dict[str, str] | None = None) -> float:
    start = time.perf_counter()
    subprocess.run([*FLOWGP, *arguments], cwd=folder, env=env, check=True, **QUIET)
    return time.perf_counter() - start


def timeline(root: Path) -> pd.DataFrame:
    output_dir = OutputDir.open(root)
    rows = [
        vars(output_dir.folder(k).info()) | result.values()
        for k, result in output_dir.results().items()
    ]
    return pd.DataFrame(rows).sort_values("ended", ignore_index=True)


def start(folder: Path) -> None:
    rows = {"--help": {"seconds": min(wall(folder, "--help") for _ in range(5))}}
    fit, times = ["data=simulated", "train.steps=1500"], {"true": [], "false": []}
    for repeat, tracked in enumerate(["false", "true"] * 3):
        seconds = wall(folder, *fit, f"tracking.enabled={tracked}", f"output_dir={repeat}")
        times[tracked].append([seconds, timeline(folder / str(repeat))["fit_seconds"][0]])
    for tracked, pairs in times.items():
        rows[f"tracking.enabled={tracked}"] = dict(
            zip(["seconds", "fit"], np.median(pairs, 0), strict=True)
        )
    show("The whole command, and the fit within it", pd.DataFrame(rows).T, 2)


def waiting(folder: Path) -> None:
    """The versions alternate, and each run has a new folder and so a new MLflow store."""
    with release.checkout(release.LATEST) as released:
        versions = {"release": Path(released), "now": Path(__file__).parents[1]}
        envs = {name: _running(root, folder) for name, root in versions.items()}
        rows = pd.DataFrame(np.eye(4)).rename(columns=lambda j: f"x{j + 1}")
        rows.to_csv(folder / "rows.csv", index=False)
        runs = [
            {"version": name, **_waits(folder / name, env)}
            for _ in range(1 + REPEATS)
            for name, env in envs.items()
        ]
    times = pd.DataFrame(runs[len(envs) :]).groupby("version", sort=False)  # the first warms up
    table = times.median().T
    table["ratio"] = table["now"] / table["release"]
    table = table.join((times.max() - times.min()).T.add_prefix("range, "))
    show(f"Seconds of waiting, medians of {REPEATS}", table, 2)


def _running(root: Path, folder: Path) -> dict[str, str]:
    """An environment that runs the flowgp in `root`, byte-compiled as an installed one is."""
    subprocess.run([sys.executable, "-m", "compileall", "-q", root / "flowgp"], check=True)
    env = os.environ | {"PYTHONPATH": f"{root}{os.pathsep}{root / 'plugins/sweeper'}"}
    where = [sys.executable, "-c", "import flowgp; print(flowgp.__file__)"]
    assert subprocess.check_output(where, cwd=folder, env=env, text=True).startswith(str(root))
    return env


def _waits(folder: Path, env: dict[str, str]) -> dict[str, float]:
    shutil.rmtree(folder, ignore_errors=True)
    for name in ("fit", "sweep"):
        (folder / name).mkdir(parents=True)
    whole = wall(folder / "fit", *TINY, "output_dir=out", env=env)
    fitting = json.loads((folder / "fit/out/result.json").read_text())["fit_seconds"]
    own, first = (f"{name}/fit/out/model.flowgp" for name in (folder.name, "release"))
    return {
        "a fit's command, outside the fit": whole - fitting,
        "a sweep of two tiny trials": wall(folder / "sweep", "-m", *TINY, "seed=0,1", env=env),
        "predict, with its own model": wall(folder.parent, "predict", own, "rows.csv", env=env),
        "predict, with the release's": wall(folder.parent, "predict", first, "rows.csv", env=env),
    }


if __name__ == "__main__":
    tables = {table.__name__: table for table in (start, waiting)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    with tempfile.TemporaryDirectory() as scratch:
        tables[parser.parse_args().table](Path(scratch))
