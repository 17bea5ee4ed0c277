"""python -m benchmarks.inducing [friedman|million|steps]: inducing points on Friedman's function.

These are wall times with every core in use, so nothing else may run meanwhile.
"""

import argparse
import sys
import time

import pandas as pd
import torch

from benchmarks import fits, large_peers, peers
from benchmarks.harness import show
from benchmarks.likelihood import problem
from benchmarks.problems import FIRST_SEED, hidden
from benchmarks.problems import friedman as function
from benchmarks.scale import peak_gb
from flowgp import FlowGPRegressor
from flowgp.gp.covariance import Covariance
from flowgp.gp.inducing import Inducing
from flowgp.gp.kernels import SquaredExponential
from flowgp.gp.process import Process

POINTS = 100


def friedman() -> None:
    seeds = range(FIRST_SEED, FIRST_SEED + 3)
    sets = {seed: hidden(function, 5, 50, 20_000, 1.0, seed, test_rows=5000) for seed in seeds}
    rows = {}
    for seed, data in sets.items():
        answer = fits.scored(data, inducing_points=POINTS)
        kept = ("fit_seconds", "steps", "found", "false", "poor", "lpds")
        rows[seed] = {name: answer[name] for name in kept} | {"peak GB": peak_gb()}
    for seed, data in sets.items():  # afterwards, so that the peak above is flowgp's
        answer = peers.sgpr(data, POINTS, rows[seed]["fit_seconds"])
        rows[seed] |= {f"SGPR {name}": value for name, value in answer.items()}
        rows[seed]["true function"] = data.lpds_oracle
    show(f"N = 20,000, M = {POINTS}", pd.DataFrame.from_dict(rows, orient="index"), 4)


def million() -> None:
    """The seconds are those of the fit, the relevance table and 10,000 predictions."""
    data = hidden(function, 5, 20, 1_000_000, 1.0, FIRST_SEED, test_rows=10_000)
    start = time.perf_counter()
    model = FlowGPRegressor(inducing_points="auto").fit(data.x_train, data.y_train)
    lpds = model.log_predictive_density(data.x_test, data.y_test).mean()
    ours = {"lpds": lpds, "seconds": time.perf_counter() - start, "peak GB": peak_gb()}
    ours |= {name: model.summary_[name] for name in ("steps", "inducing_points")}
    ours |= fits.selection(data, model.feature_importances_)
    rows = {"true function": {"lpds": data.lpds_oracle}, "flowgp": ours}
    del model
    for peer in (large_peers.svgp, large_peers.vecchia):
        print(rows, file=sys.stderr)
        rows[peer.__name__] = peer(data, ours["seconds"])
    show("A million rows of 20 covariates", pd.DataFrame(rows), 4)


def steps() -> None:
    rows, kernel = {}, SquaredExponential()
    for n in (10_000, 20_000, 50_000, 100_000):
        x, y, p = problem(2, n, 50)
        solver = Inducing(Covariance(kernel), POINTS, n)
        process, times = Process(x, y, torch.arange(50), solver), []
        for _ in range(5):
            start = time.perf_counter()
            torch.autograd.grad(process.log_likelihood(p).sum(), p[:3])
            times.append(time.perf_counter() - start)
        rows[n] = {"ms": 1e3 * min(times), "µs a row": 1e6 * min(times) / n}
    show(f"The bound and its gradient for two draws, M = {POINTS}", pd.DataFrame(rows).T, 2)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (friedman, million, steps)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    tables[parser.parse_args().table]()
