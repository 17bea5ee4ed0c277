"""python -m benchmarks.calibration [check|fit]: whether `probability` means what it says.

`fit` gives the coefficients of `flowgp.model.calibration`, from seeds below 100. `check` uses later
seeds, and other sizes and functions.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from benchmarks import fits, surfaces
from benchmarks.harness import one_core, show
from benchmarks.problems import FIRST_SEED, Problem, friedman, hartmann6, hidden, linear, nothing
from flowgp.data.simulated import simulate
from flowgp.model.calibration import Calibration

DATA_SETS = 12
Fit = tuple[pd.DataFrame, Calibration]
"""A fit's `relevance_` with the truth and the `raw` probabilities, and its correction."""


def cell(n: int, d: int, sparsity: float, rho: float, **outcome: object) -> Problem:
    return partial(simulate, n, d, sparsity, rho, 0, **outcome)


def among(function: Callable, active: int, d: int, n: int, noise: float) -> Problem:
    return partial(hidden, function, active, d, n, noise, test_rows=1)


def parabolas(x: np.ndarray) -> np.ndarray:
    return np.square(2 * x - 1).sum(1)


def fading(x: np.ndarray) -> np.ndarray:
    return np.sin(4 * x) @ 0.7 ** np.arange(x.shape[1])


def centred(function: Callable, width: float) -> Callable:
    return lambda x: function(width * (2 * x - 1))


TUNING = {
    "sparse": [
        *(cell(100, 10, 0.9, 0.5), cell(60, 40, 0.9, 0.5), cell(100, 50, 0.9, 0.5)),
        *(cell(100, 100, 0.9, 0.5), cell(100, 50, 0.9, 0.0), cell(200, 30, 0.8, 0.0)),
    ],
    "dense": [cell(100, 10, 0.5, 0.5), cell(100, 10, 0.1, 0.5), cell(100, 25, 0.5, 0.5)],
    "correlated": [
        *(cell(100, 10, 0.5, 0.9), cell(100, 50, 0.7, 0.9)),
        *(cell(100, 50, 0.9, 0.9), cell(100, 100, 0.9, 0.9)),
    ],
    "functions": [
        *(among(friedman, 5, 100, 100, 1.0), among(friedman, 5, 20, 60, 2.5)),
        *(among(hartmann6, 6, 56, 150, 0.05), among(linear, 5, 100, 100, 0.5)),
        *(among(linear, 5, 30, 80, 2.5), among(nothing, 0, 50, 100, 1.0)),
        among(parabolas, 6, 30, 120, 0.3),
    ],
    "outputs": [
        *(cell(100, 50, 0.9, 0.5, outputs=5), cell(100, 50, 0.9, 0.5, outputs=2)),
        cell(60, 20, 0.6, 0.5, outputs=3),
    ],
    "classes, counts": [
        cell(150, 30, 0.9, 0.5, outcome="bernoulli"),
        cell(100, 30, 0.9, 0.5, outcome="poisson"),
    ],
}
HELD_OUT = {
    "sparse": [
        *(cell(100, 50, 0.9, 0.5), cell(80, 30, 0.9, 0.3), cell(120, 80, 0.95, 0.5)),
        *(cell(100, 200, 0.97, 0.0), cell(150, 60, 0.9, 0.5)),
    ],
    "dense": [cell(100, 10, 0.5, 0.5), cell(120, 15, 0.3, 0.3), cell(150, 20, 0.5, 0.5)],
    "correlated": [
        *(cell(100, 50, 0.7, 0.9), cell(100, 50, 0.9, 0.9)),
        *(cell(100, 200, 0.9, 0.9), cell(120, 20, 0.7, 0.8)),
    ],
    "functions": [
        among(centred(surfaces.ishigami, np.pi), 3, 40, 150, 1.0),
        among(centred(surfaces.products, 1), 5, 20, 150, 0.1),
        among(centred(surfaces.ridge, 0.6), 4, 60, 100, 0.3),
        among(fading, 6, 50, 100, 0.2),
    ],
    "outputs": [cell(100, 50, 0.9, 0.5, outputs=5), cell(80, 30, 0.8, 0.3, outputs=3)],
    "classes, counts": [
        cell(200, 40, 0.9, 0.3, outcome="bernoulli"),
        cell(120, 40, 0.9, 0.3, outcome="negative_binomial"),
    ],
}


def fitted(problems: dict[str, list[Problem]], first_seed: int, calibrate: bool) -> Iterator[Fit]:
    for kind, problem in [(kind, each) for kind, many in problems.items() for each in many]:
        sets = [problem(seed) for seed in range(first_seed, first_seed + DATA_SETS)]
        likelihood = problem.keywords.get("outcome", "auto")
        models, _ = fits.timed_fits(
            sets, likelihood=likelihood, options={"model.calibrate": calibrate}
        )
        for data, model in zip(sets, models, strict=True):
            raw = pd.Series(model.posterior_.in_use().mean(0), model.preprocessor_.covariates)
            table = model.relevance_.assign(kind=kind, raw=model.relevance_["name"].map(raw))
            table["active"] = table["name"].map(data.true_theta > 0)
            yield table, Calibration(raw.to_numpy(), problem.keywords.get("outputs", 1))


def groups(table: pd.DataFrame) -> pd.DataFrame:
    figures = {"probability": ("group_probability", "first"), "active": ("active", "any")}
    found = table.groupby(["kind", "group"]).agg(size=("name", "size"), **figures)
    return found.query("size > 1").reset_index()


def fit() -> None:
    """Each data set has the same weight in the covariates' regression."""
    rows: dict[str, list] = {"covariate": [], "group": []}
    for table, calibration in fitted(TUNING, 0, calibrate=False):
        for row in table.query("0 < raw < 1").itertuples():
            rows["covariate"].append(
                [*calibration.features(row.raw, 1), row.active, 1 / len(table)]
            )
        for row in groups(table).query("probability < 1").itertuples():
            rows["group"].append([*calibration.features(row.probability, row.size), row.active, 1])
    found = {}
    for name, each in rows.items():
        *features, active, weights = np.array(each).T
        regression = LogisticRegression(C=1e6, fit_intercept=False)
        found[name] = regression.fit(np.transpose(features), active, weights).coef_[0]
    show("Coefficients", pd.DataFrame(found, ["chance", "share", "outputs", "size"]).T, 2)


def check() -> None:
    tables = [table for table, _ in fitted(HELD_OUT, FIRST_SEED, calibrate=True)]
    table = pd.concat(tables, ignore_index=True)
    table = pd.concat([table, table.assign(kind="all")], ignore_index=True)
    figures = {"count": ("active", "size"), "mean": ("probability", "mean")}
    figures["true share"] = "active", "mean"
    band = pd.cut(table["probability"], [0, 0.05, 0.2, 0.5, 0.8, 0.95, 1], include_lowest=True)
    show("By band", table.groupby(["kind", band], observed=True).agg(**figures), 2)

    chances = table[["raw", "probability"]]
    brier = chances.sub(table["active"], axis=0).pow(2).groupby(table["kind"]).mean()
    show("Brier score", brier.assign(ratio=brier["probability"] / brier["raw"]))
    called = (chances > 0.5).groupby([table["kind"], table["active"]]).sum().unstack()
    show("Covariates above one half, by whether they are active", called)
    show("Groups", pd.concat(map(groups, tables)).groupby("kind").agg(**figures), 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["check", "fit"], nargs="?", default="check")
    chosen = {"check": check, "fit": fit}[parser.parse_args().table]
    one_core()
    chosen()
