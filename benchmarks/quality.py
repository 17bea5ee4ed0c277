"""python -m benchmarks.quality [cells|times|functions|collapse|maxima]: whole fits.

The scores of SAAS, GPy and `recipe=paper` are kept in `answers/`. `times` runs every method afresh.
"""

import argparse
import sys

import numpy as np
import pandas as pd
from scipy.stats import norm

from benchmarks import fits, peers
from benchmarks.harness import one_core, show, stored
from benchmarks.problems import CELLS, FIRST_SEED, FUNCTIONS, LARGE_CELL, PROBLEMS, SPARSE_CELLS


def default_fits(problems: dict, count: int) -> pd.DataFrame:
    rows = {}
    for problem in problems:
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            data = PROBLEMS[problem](seed)
            flat = norm.logpdf(data.y_test, data.y_train.mean(), data.y_train.std()).mean()
            rows[problem, seed] = fits.scored(data) | {"truth": data.lpds_oracle, "mean": flat}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["problem", "seed"])


def by_problem(table: pd.DataFrame | pd.Series):
    return table.groupby("problem", sort=False)


def cells() -> None:
    ours = pd.concat([default_fits(CELLS, 10), default_fits(LARGE_CELL, 3)])
    lpds = ours[["truth", "lpds"]].copy()
    for method in (fits.paper, peers.saas, peers.gpy):
        keys = [key for key in ours.index if key[0] in CELLS or method is fits.paper]
        answers = pd.DataFrame([stored(method, *key) for key in keys]).set_index(ours.index.names)
        lpds[method.__name__] = answers["lpds"]
    show("Mean test LPDS", by_problem(lpds).mean().rename(columns={"lpds": "default"}))
    gains = lpds[["paper", "saas"]].rsub(lpds["lpds"], axis=0)
    show("The default's paired gain", by_problem(gains).agg(["mean", "sem"]))
    show("The same over the four cells", gains.loc[list(CELLS)].agg(["mean", "sem"]))
    columns = ["coverage", "f1", "found", "false", "pareto_k", "poor", "converged", "signal"]
    show("The default fit, on average", by_problem(ours[columns]).mean())
    show_collapses(ours[ours.index.get_level_values("problem").str.contains("s=0.9")])


def times() -> None:
    methods = {"default": fits.scored, "paper": fits.paper, "saas": peers.saas, "gpy": peers.gpy}
    rows = {}
    for problem in CELLS:
        for seed in range(FIRST_SEED, FIRST_SEED + 5):
            data = PROBLEMS[problem](seed)
            rows[problem, seed] = {name: fit(data)["seconds"] for name, fit in methods.items()}
            print(problem, seed, rows[problem, seed], file=sys.stderr)
    seconds = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["problem", "seed"])
    show("Mean seconds a fit, one core", by_problem(seconds).mean(), 1)
    ratios = np.exp(np.log(seconds.div(seconds["default"], axis=0)).mean())
    show("Geometric mean of the ratio to the default", ratios.to_frame(""), 1)


def functions() -> None:
    ours = default_fits(FUNCTIONS, 5)
    columns = ["truth", "lpds", "mean", "coverage", "active", "found", "false", "signal"]
    show("Functions that are not GP draws, on average", by_problem(ours[columns]).mean())


def collapse() -> None:
    show_collapses(default_fits(SPARSE_CELLS, 10))


def maxima() -> None:
    rows = {}
    for problem in CELLS:
        for seed in range(FIRST_SEED, FIRST_SEED + 10):
            ours = fits.scored(PROBLEMS[problem](seed), method="max_likelihood")
            theirs = stored(peers.gpy, problem, seed)
            lead = ours["log_likelihood"] - theirs["log_likelihood"]
            rows[problem, seed] = {"lead": lead, "behind": lead < -1e-3, "lpds": ours["lpds"]}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["problem", "seed"])
    figures = {"lead": ["min", "mean"], "behind": "sum", "lpds": "mean"}
    show("max_likelihood's log likelihood, less GPy's", by_problem(table).agg(figures))


def show_collapses(ours: pd.DataFrame) -> None:
    clear = ours[ours["truth"] - ours["mean"] >= 0.4]
    gain = by_problem(clear["lpds"] - clear["mean"]).agg(["count", "min", "mean"])
    show("Gain over the mean predictor, where the true parameters gain 0.4 or more", gain)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (cells, times, functions, collapse, maxima)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    chosen = tables[parser.parse_args().table]
    one_core()
    chosen()
