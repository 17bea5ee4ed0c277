"""python -m benchmarks.command [start|efficiency]: what the command adds to its fits.

These are wall times with every core in use, so nothing else may run meanwhile.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import show
from flowgp.runs.output import Output

FLOWGP = [sys.executable, "-m", "flowgp"]
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def wall(folder: Path, *arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([*FLOWGP, *arguments], cwd=folder, check=True, **QUIET)
    return time.perf_counter() - start


def timeline(root: Path) -> pd.DataFrame:
    output = Output.open(root)
    rows = [
        vars(output.folder(k).info()) | result.values() for k, result in output.results().items()
    ]
    return pd.DataFrame(rows).sort_values("ended", ignore_index=True)


def start(folder: Path) -> None:
    rows = {"--help": {"seconds": min(wall(folder, "--help") for _ in range(5))}}
    fit, times = ["data=simulated", "train.steps=1500"], {"true": [], "false": []}
    for turn, tracked in enumerate(["false", "true"] * 3):
        seconds = wall(folder, *fit, f"tracking.enabled={tracked}", f"output_dir={turn}")
        times[tracked].append([seconds, timeline(folder / str(turn))["fit_seconds"][0]])
    for tracked, pairs in times.items():
        rows[f"tracking.enabled={tracked}"] = dict(
            zip(["seconds", "fit"], np.median(pairs, 0), strict=True)
        )
    show("The whole command, and the fit within it", pd.DataFrame(rows).T, 2)


def efficiency(folder: Path) -> None:
    seconds = wall(folder, "-m", "data=simulated", "data.seed=range(96)", "output_dir=out")
    trials = timeline(folder / "out")
    workers, fitting = trials["pid"].nunique(), trials["fit_seconds"].sum()
    spans = {"first trial to last": trials["ended"].max() - trials["started"].min()}
    spans["whole command"] = seconds
    rows = {k: {"seconds": s, "share fitting": fitting / workers / s} for k, s in spans.items()}
    show(f"96 default fits at N = 100, d = 50 on {workers} workers", pd.DataFrame(rows).T)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (start, efficiency)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    with tempfile.TemporaryDirectory() as scratch:
        tables[parser.parse_args().table](Path(scratch))
