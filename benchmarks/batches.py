"""python -m benchmarks.batches [default|paper|lone|large|profile|sweep]: fits beside release 0.2.0.

The release fits one after another, on the same core. Both fit the same rows with the same seed, and
share one posterior, so a gain in the ELBO is a fall in the KL.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import fits, peers, release
from benchmarks.harness import one_core, show
from benchmarks.problems import FIRST_SEED, PROBLEMS, Problem, cell
from flowgp.gp.exact import Exact

SMALL = "N=100 d=50 s=0.9 rho=0.5"
SCORES = ["seconds", "lpds", "elbo"]


def beside_release(problem: Problem, count: int, together: bool, **arguments: Any) -> pd.DataFrame:
    """A row for each data set. Half of the release's fits come before ours, and half after."""
    sets = [problem(FIRST_SEED + k) for k in range(count)]
    now, then = [], []
    with release.fits(release.LATEST) as released:
        for batch in [sets] if together else [[data] for data in sets]:
            then += [released(data, **arguments) for data in batch[: len(batch) // 2]]
            now += fits.scored_many(batch, **arguments)
            then += [released(data, **arguments) for data in batch[len(batch) // 2 :]]
    return pd.concat({"now": pd.DataFrame(now), "0.2.0": pd.DataFrame(then)}, axis=1)


def summary(title: str, table: pd.DataFrame) -> None:
    means = {name: table[name].reindex(columns=SCORES).mean() for name in table.columns.unique(0)}
    gain = table["now"][SCORES[1:]] - table["0.2.0"][SCORES[1:]]
    shown = pd.DataFrame(means | {"gain": gain.mean(), "its error": gain.sem()}).T[SCORES]
    show(title, shown.assign(ratio=shown["seconds"] / shown["seconds"]["now"]), 4)


def default() -> None:
    table = beside_release(PROBLEMS[SMALL], 16, together=True)
    saas = pd.DataFrame([peers.map_saas(PROBLEMS[SMALL](FIRST_SEED + k)) for k in range(16)])
    summary(f"16 default fits, {SMALL}", table.join(pd.concat({"MAP-SAAS": saas}, axis=1)))


def paper() -> None:
    table = beside_release(PROBLEMS[SMALL], 16, together=True, recipe="paper")
    summary(f"16 fits of recipe=paper, {SMALL}", table)


def lone() -> None:
    summary(f"Lone fits, {SMALL}", beside_release(PROBLEMS[SMALL], 8, together=False))


def large() -> None:
    name, problem = cell(1200, 100, 0.9, 0.5)
    table, plain = beside_release(problem, 2, together=False), {"train.subsets": False}
    whole = pd.DataFrame([fits.scored(problem(FIRST_SEED + k), options=plain) for k in range(2)])
    summary(f"Lone fits, {name}", table.join(pd.concat({"without subsets": whole}, axis=1)))


def profile() -> None:
    """The share of a batch's time that the solver takes: in the pilot, in training and after it."""
    sets, seconds = [PROBLEMS[SMALL](FIRST_SEED + k) for k in range(16)], []

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start, result = time.process_time(), method(*arguments)
            seconds.append(time.process_time() - start)
            return result

        return call

    fits.timed_fits(sets[:2], steps=2)
    Exact.differentiate, Exact.condition = timed(Exact.differentiate), timed(Exact.condition)
    _, whole = fits.timed_fits(sets)
    print(f"The likelihood takes {sum(seconds) / whole:.0%} of 16 default fits.")


def sweep() -> None:
    """The wall time of the whole command, with MLflow, for 96 default fits on two workers."""
    arguments = ["-m", "data=simulated", "data.n=100", "data.d=50", "data.sparsity=0.9"]
    arguments += ["data.rho=0.5", "data.seed=range(100,196)", "cluster.max_concurrent=2"]
    rows = {}
    with release.checkout(release.LATEST) as released:
        for name, code in {"0.2.0": Path(released), "now": Path(__file__).parents[1]}.items():
            subprocess.run([sys.executable, "-m", "compileall", "-q", code / "flowgp"], check=True)
            env = os.environ | {"PYTHONPATH": f"{code}{os.pathsep}{code / 'plugins/sweeper'}"}
            with tempfile.TemporaryDirectory() as folder:
                command, start = [sys.executable, "-m", "flowgp", *arguments], time.perf_counter()
                subprocess.run([*command, "output_dir=out"], cwd=folder, env=env, check=True)
                wall = time.perf_counter() - start
                results = pd.read_csv(f"{folder}/out/results.csv")
            rows[name] = {"wall seconds": wall, **results[["fit_seconds", "lpds", "elbo"]].mean()}
    show("96 default fits on two workers", pd.DataFrame(rows).T, 4)


if __name__ == "__main__":
    tables = {f.__name__: f for f in (default, paper, lone, large, profile, sweep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    if (chosen := tables[parser.parse_args().table]) is not sweep:
        one_core()
    chosen()
