"""python -m benchmarks.real [held_out|tuning|peers|uci FOLDER|overhead]: real tables.

The peers' scores are kept in `answers/`. The first release is run afresh.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import fits, release, table_peers, tables
from benchmarks.harness import Answer, one_core, show, stored
from benchmarks.problems import CELLS, FIRST_SEED, FUNCTIONS, LARGE_CELL
from flowgp.data.dataset import Dataset
from flowgp.data.warp import Warp
from flowgp.outcomes.mixture import Mixture
from flowgp.outcomes.warped import Warped

SEEDS = range(FIRST_SEED, FIRST_SEED + 5)
PEERS = table_peers.bart, table_peers.catboost, table_peers.map_saas
UCI = {"yacht": {}, "energy": {}, "wine": {}}
UCI |= {"kin8nm": {"inducing_points": 1000, "steps": 100}}
UCI |= {"power": {"inducing_points": 600, "steps": 100}}
NO_PILOT = {"model.warp": "none", "model.warp_covariates": False, "model.replicates": False}
NO_PILOT |= {"train.pilot_start": False} | fits.RELEASED_PRIORS


def beside_release(names: list[str]) -> None:
    rows = {}
    with release.fits() as released:
        for name, seed in itertools.product(names, SEEDS):
            data = tables.split(name, seed)
            now, then = fits.scored(data), released(data)
            rows[name, seed] = {
                "LPDS, release": then["lpds"],
                "LPDS": now["lpds"],
                "gain": now["lpds"] - then["lpds"],
                "RMSE, release": then["rmse"],
                "RMSE": now["rmse"],
                "coverage, release": then["coverage"],
                "coverage": now["coverage"],
                "warped": now["warp"] is not None,
                "seconds, release": then["seconds"],
                "seconds": now["seconds"],
            }
    table = pd.DataFrame.from_dict(rows, orient="index").groupby(level=0, sort=False).mean()
    table.insert(3, "RMSE's ratio", table.pop("RMSE") / table.pop("RMSE, release"))
    table.loc["mean"] = table.mean()
    show(f"Means over {len(SEEDS)} splits", table)


def held_out() -> None:
    beside_release(tables.HELD_OUT)


def tuning() -> None:
    beside_release(tables.TUNING)


def peer_scores(peer: Callable, warp: Warp | None, data: Dataset) -> Answer:
    """The peer's mixture, fitted to the target under this warp, and scored in the user's units."""
    y, y_test = data.y_train.to_numpy(), data.y_test.to_numpy()
    mixture = Mixture(*peer(data.x_train, warp(y) if warp else y, data.x_test))
    predicted = Warped(mixture, warp) if warp else mixture
    return {
        "lpds": float(predicted.log_density(y_test).mean()),
        "rmse": float(np.sqrt(np.square(predicted.mean() - y_test).mean())),
    }


def peers() -> None:
    rows = {}
    for name, seed in itertools.product(tables.HELD_OUT, SEEDS):
        data = tables.split(name, seed)
        model = fits.timed_fit(data)[0]
        ours = model.log_predictive_density(data.x_test, data.y_test).mean()
        warps = {"raw": None, "warped": model.posterior_.joint.outcome.warp}
        rows[name, seed] = {}
        for peer, (label, warp) in itertools.product(PEERS, warps.items()):
            method = functools.update_wrapper(functools.partial(peer_scores, peer, warp), peer)
            problem = f"{name}, {warp.formula('y') if warp else 'y'}"
            lpds = stored(method, problem, seed, data)["lpds"]
            rows[name, seed][peer.__name__, label] = lpds - ours
    table = pd.DataFrame.from_dict(rows, orient="index").groupby(level=0, sort=False).mean()
    summary = table.agg(["mean", "median"]).T.assign(**{"tables won": (table > 0).sum()}).T
    show("Each peer's test LPDS less flowgp's", pd.concat([table, summary]), 2)


def uci(folder: str, *names: str) -> None:
    """The folder has a CSV for each table, with the target `y` and flags `test_0` and so on."""
    for name in names or UCI:
        table, answers = pd.read_csv(Path(folder, f"{name}.csv")), {}
        splits = table.filter(like="test_").astype(bool)
        x, y = table.drop(columns=["y", *splits]), table["y"]
        for split, test in splits.items():
            data = Dataset(x[~test], y[~test], x[test], y[test])
            answers[split] = fits.scored(data, **UCI[name])
        found = pd.DataFrame(answers).T
        figures = found[["lpds", "rmse", "coverage", "seconds"]].astype(float)
        figures = pd.concat([figures, figures.agg(["mean", "sem"])]).join(found["warp"])
        show(f"{name} {UCI[name] or ''}", figures)


def overhead() -> None:
    """On data that need no transform, beside the same fit without a pilot and the wide priors."""
    rows = {}
    problems = CELLS | LARGE_CELL | {k: v for k, v in FUNCTIONS.items() if "Hartmann" not in k}
    with release.fits() as released:
        for (name, problem), seed in itertools.product(problems.items(), SEEDS[:3]):
            data = problem(seed)
            rows[name, seed] = {
                "default": fits.timed_fit(data)[1],
                "switched off": fits.timed_fit(data, options=NO_PILOT)[1],
                "release": released(data)["seconds"],
            }
    table = pd.DataFrame.from_dict(rows, orient="index").groupby(level=0, sort=False).mean()
    ratios = table.iloc[:, 1:].rdiv(table["default"], axis=0).add_prefix("ratio to ")
    ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
    show("Seconds a fit", table.join(ratios, how="right"), 2)


if __name__ == "__main__":
    choices = {table.__name__: table for table in (held_out, tuning, peers, uci, overhead)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=choices)
    parser.add_argument("rest", metavar="FOLDER [NAME ...]", nargs="*", help="the UCI tables")
    arguments = parser.parse_args()
    one_core()
    choices[arguments.table](*arguments.rest)
