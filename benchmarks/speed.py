"""python -m benchmarks.speed [small|tables|middle|bace [CSV]|operations|estimates]: whole fits.

The first release and the peers alternate with today's code, on one core.
"""

import argparse
import itertools
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import fits, peers, release
from benchmarks import tables as real
from benchmarks.harness import Answer, one_core, show
from benchmarks.problems import CELLS, FIRST_SEED, Problem, cell, friedman, hidden
from benchmarks.real import NO_PILOT
from flowgp.config.data import Bace
from flowgp.data.dataset import Dataset
from flowgp.data.sources import make_dataset, read_source
from flowgp.model import devices, duration

SEEDS = range(FIRST_SEED, FIRST_SEED + 5)
Sets = dict[tuple[str, int], Dataset]


def race(sets: Sets, *others: Callable[[Dataset], Answer]) -> None:
    rows = {}
    with release.fits() as released:
        methods = {"default": fits.scored, "release": released} | {f.__name__: f for f in others}
        for key, data in sets.items():
            answers = {name: method(data) for name, method in methods.items()}
            rows[key] = {
                (k, name): a[k] for k in ("seconds", "lpds") for name, a in answers.items()
            }
            print(*key, *(f"{value:.3f}" for value in rows[key].values()), file=sys.stderr)
    table = pd.DataFrame.from_dict(rows, orient="index")
    seconds, lpds = table["seconds"], table["lpds"]
    ratios = np.log(seconds.iloc[:, 1:].div(seconds["default"], axis=0))
    leads = lpds.iloc[:, 1:].rsub(lpds["default"], axis=0)
    show("Mean seconds", _means(seconds), 1)
    show("Geometric mean of the time over the default's", np.exp(_means(ratios)), 2)
    show("Mean test LPDS", _means(lpds))
    show("The default's lead in LPDS", leads.groupby(level=0, sort=False).agg(["mean", "sem"]))
    show("The same over all", leads.agg(["mean", "sem", "median"]))


def small() -> None:
    larger = dict([cell(300, 10, 0.5, 0.5), cell(300, 50, 0.9, 0.5), cell(300, 200, 0.9, 0.9)])
    for cells in (CELLS, larger):
        race(_made(cells), peers.map_saas)


def tables() -> None:
    """The held-out tables that have 200 training rows."""
    sets = {key: real.split(*key) for key in itertools.product(real.HELD_OUT, SEEDS)}
    race({k: data for k, data in sets.items() if len(data.y_train) == 200}, peers.map_saas)


def middle() -> None:
    problems = dict([cell(1200, 100, 0.9, 0.5)])
    problems["Friedman, N=1200 d=100"] = lambda seed: hidden(friedman, 5, 100, 1200, 1.0, seed)
    race(_made(problems))


def bace(csv: str | None = None) -> None:
    def no_pilot_or_swaps(data: Dataset) -> Answer:
        return fits.scored(data, options=NO_PILOT | {"train.swaps": False})

    folds = [Bace(path=csv, folds=10, fold=fold) for fold in range(5, 10)]  # tuned on the others
    race({("BACE", f.fold): make_dataset(f, read_source(f)) for f in folds}, no_pilot_or_swaps)


def operations() -> None:
    """The torch operations of a step. Each version is counted in a process that imports it."""
    command, rows = [sys.executable, "-c", Path(__file__).with_name("steps.py").read_text()], {}
    with release.checkout() as released:
        for name, folder in {"release": released, "default": Path(__file__).parents[1]}.items():
            rows[name] = json.loads(subprocess.check_output(command, cwd=folder))
    show("torch operations in an average step, at N = 100 and d = 50", pd.DataFrame(rows).T, 0)


def estimates() -> None:
    """Estimated and real times, at other sizes than those that gave `duration.EFFICIENCY`."""
    rows = {}
    for n, d, points in [(1500, 50, None), (2000, 10, None), (40_000, 20, 100), (4000, 30, 300)]:
        data = hidden(friedman, 5, d, n, 1.0, FIRST_SEED + 1)
        model, seconds = fits.timed_fit(data, inducing_points=points)
        size, rate = model.posterior_.joint.process.size, duration.product_rate(devices.CPU, 1)
        expected = duration.seconds(size, model.posterior_.settings, rate)
        rows[f"N={n} d={d} M={points}"] = {"estimate": expected, "seconds": seconds}
    show("The estimate before a fit, and its time", pd.DataFrame(rows).T, 0)


def _made(problems: dict[str, Problem]) -> Sets:
    return {(name, seed): make(seed) for name, make in problems.items() for seed in SEEDS}


def _means(table: pd.DataFrame) -> pd.DataFrame:
    means = table.groupby(level=0, sort=False).mean()
    return pd.concat([means, means.mean().to_frame("all").T])


if __name__ == "__main__":
    choices = {f.__name__: f for f in (small, tables, middle, bace, operations, estimates)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=choices)
    parser.add_argument("csv", metavar="CSV", nargs="*", help="the BACE table, for bace")
    arguments = parser.parse_args()
    one_core()
    choices[arguments.table](*arguments.csv)
