"""python -m benchmarks.speed [tables|bace [CSV]|estimates]: whole fits.

The first release and the peers alternate with today's code, on one core.
"""

import argparse
import itertools
import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks import fits, peers, release
from benchmarks import tables as real
from benchmarks.harness import Answer, one_core, show
from benchmarks.problems import FIRST_SEED, friedman, hidden
from benchmarks.real import NO_PARTS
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


def tables() -> None:
    """The held-out tables that have 200 training rows."""
    sets = {key: real.split(*key) for key in itertools.product(real.HELD_OUT, SEEDS)}
    race({k: data for k, data in sets.items() if len(data.y_train) == 200}, peers.map_saas)


def bace(csv: str | None = None) -> None:
    def no_pilot_or_swaps(data: Dataset) -> Answer:
        off = dict.fromkeys(["model.warp_covariates", "train.pilot_start", "train.swaps"], False)
        return fits.scored(data, options=NO_PARTS | off | {"model.warp": "none"})

    folds = [Bace(path=csv, folds=10, fold=fold) for fold in range(5, 10)]  # tuned on the others
    race({("BACE", f.fold): make_dataset(f, read_source(f)) for f in folds}, no_pilot_or_swaps)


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


def _means(table: pd.DataFrame) -> pd.DataFrame:
    means = table.groupby(level=0, sort=False).mean()
    return pd.concat([means, means.mean().to_frame("all").T])


if __name__ == "__main__":
    choices = {f.__name__: f for f in (tables, bace, estimates)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=choices)
    parser.add_argument("csv", metavar="CSV", nargs="*", help="the BACE table, for bace")
    arguments = parser.parse_args()
    one_core()
    choices[arguments.table](*arguments.csv)
