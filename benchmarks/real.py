"""python -m benchmarks.real TABLE: the default fit on real tables and on test functions.

The peers' scores are kept in `answers/`. Release 0.2.0 is run afresh.
"""

import argparse
import functools
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import fits, release, surfaces, table_peers, tables
from benchmarks.harness import Answer, one_core, show, stored
from benchmarks.problems import CELLS, FIRST_SEED, Problem
from flowgp.data.dataset import Dataset
from flowgp.data.warp import Warp
from flowgp.outcomes.mixture import Mixture
from flowgp.outcomes.warped import Warped

SEEDS = range(FIRST_SEED, FIRST_SEED + 5)
PEERS = table_peers.bart, table_peers.catboost, table_peers.map_saas
UCI = {"yacht": {}, "energy": {}, "wine": {}}
UCI |= {"kin8nm": {"inducing_points": 1000, "steps": 100}}
UCI |= {"power": {"inducing_points": 600, "steps": 100}}
NO_PARTS = {"model.likelihood": "gaussian", "model.additive": False, "model.noise": "constant"}
PARTS = ["warp", "additive", "noise_drivers", "outliers", "tails"]


def beside_release(problems: dict[str, Problem], seeds: range = SEEDS) -> pd.DataFrame:
    """Each problem's mean figures. RMSEs are over the test targets' standard deviation."""
    rows = {}
    with release.fits(release.LATEST) as released:
        for (name, problem), seed in itertools.product(problems.items(), seeds):
            data = problem(seed)
            now, then = fits.scored(data), released(data)
            rows[name, seed] = {
                "LPDS": now["lpds"],
                "gain": now["lpds"] - then["lpds"],
                "RMSE": now["rmse"] / data.y_test.std(),
                "the release's": then["rmse"] / data.y_test.std(),
                "coverage": now["coverage"],
                **{part: bool(now.get(part)) for part in PARTS},
                "seconds": now["seconds"],
            }
    table = pd.DataFrame.from_dict(rows, orient="index").groupby(level=0, sort=False).mean()
    show(f"Means of {len(seeds)} seeds", pd.concat([table, table.agg(["mean"])]))
    return table


def held_out() -> None:
    beside_release({name: functools.partial(tables.split, name) for name in tables.HELD_OUT})


def tuning() -> None:
    beside_release({name: functools.partial(tables.split, name) for name in tables.TUNING})


def functions() -> None:
    both = surfaces.NEARLY_ADDITIVE | surfaces.INTERACTING
    table = beside_release({name: surface.rows for name, surface in both.items()}, SEEDS[:3])
    ratios = table["RMSE"] / pd.Series({name: both[name].published for name in both}, dtype=float)
    ratios["geometric mean"] = np.exp(np.log(ratios).mean())
    show("The RMSE over the better published peer's", ratios.dropna().to_frame("ratio"), 2)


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
    """The paper's simulations, in batches of ten, beside fits that may have no further part."""
    rows, seeds = {}, range(FIRST_SEED, FIRST_SEED + 10)
    for name, problem in CELLS.items():
        sets = [problem(seed) for seed in seeds]
        each = (fits.scored_many(sets, options=options) for options in ({}, NO_PARTS))
        default, plain = map(pd.DataFrame, each)
        rows[name] = {
            "gain in LPDS": (default["lpds"] - plain["lpds"]).mean(),
            "ratio of the times": default["seconds"].sum() / plain["seconds"].sum(),
            "with a part": default.reindex(columns=PARTS[1:])
            .fillna(0)
            .astype(bool)
            .any(axis=1)
            .sum(),
        }
    table = pd.DataFrame(rows).T
    show("The default against the fit without", pd.concat([table, table.agg(["mean"])]))


if __name__ == "__main__":
    choices = {f.__name__: f for f in (held_out, tuning, functions, peers, uci, overhead)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=choices)
    parser.add_argument("rest", metavar="FOLDER [NAME ...]", nargs="*", help="the UCI tables")
    arguments = parser.parse_args()
    one_core()
    choices[arguments.table](*arguments.rest)
