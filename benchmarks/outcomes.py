"""python -m benchmarks.outcomes TABLE: classes, counts, outliers and several outputs.

The peers' scores are kept in `answers/`. `large` takes wall times with every core in use.
"""

import argparse
import dataclasses
import functools
import itertools
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from scipy import stats
from scipy.special import expit

from benchmarks import fits, outcome_peers, tables
from benchmarks.harness import Answer, one_core, race, show, stored
from benchmarks.problems import FIRST_SEED, friedman, hidden
from benchmarks.scale import peak_gb
from flowgp.config.data import Bace
from flowgp.config.fit import COUNTS, Model
from flowgp.data.dataset import Dataset
from flowgp.data.simulated import simulate
from flowgp.data.sources import make_dataset, read_source
from flowgp.model.posterior import Posterior
from flowgp.outcomes import KINDS

SEEDS = range(FIRST_SEED, FIRST_SEED + 5)
Peer = Callable[[Dataset], np.ndarray]
CLASSIFIERS: list[Peer] = [
    outcome_peers.l1_logistic,
    outcome_peers.random_forest,
    outcome_peers.catboost_classifier,
    outcome_peers.gpytorch_classifier,
]
GLMS: list[Peer] = [outcome_peers.ridge_poisson, outcome_peers.ridge_negative_binomial]


def log_losses(
    sets: dict[tuple[str, int], Dataset], likelihoods: tuple[str, ...], peers: list[Peer]
) -> None:
    def score(peer: Peer, data: Dataset) -> Answer:
        return {"log_loss": -float(peer(data).mean())}

    rows: dict[tuple[str, int], Answer] = {key: {} for key in sets}
    for key, data in sets.items():
        for likelihood in likelihoods:
            rows[key][f"flowgp, {likelihood}"] = -scored(data, likelihood=likelihood)["lpds"]
        for peer in peers:
            method = functools.update_wrapper(functools.partial(score, peer), peer)
            rows[key][peer.__name__] = stored(method, *key, data)["log_loss"]
    each = pd.DataFrame.from_dict(rows, orient="index")
    table = each.groupby(level=0, sort=False).mean()
    differences = each.sub(each.iloc[:, len(likelihoods) - 1], axis=0).groupby(level=0)
    error = (differences.var() / differences.count()).sum() ** 0.5 / len(table)
    table.loc["mean"], table.loc["error of the difference"] = table.mean(), error
    show("Test log loss", table)


def scored(data: Dataset, **arguments: object) -> Answer:
    model, seconds = fits.timed_fit(data, **arguments)
    lpds = float(model.log_predictive_density(data.x_test, data.y_test).mean())
    return {"lpds": lpds, "seconds": seconds} | fits.selection(data, model.feature_importances_)


def classes(bace: str | None = None) -> None:
    """With the path of the BACE table, also three of five folds of its `Class`."""
    sets = {key: tables.split(*key) for key in itertools.product(tables.CLASSES, SEEDS)}
    for fold in range(3 if bace else 0):
        settings = Bace(path=bace, target="Class", folds=5, fold=fold, seed=FIRST_SEED)
        sets["BACE", fold] = make_dataset(
            settings, read_source(settings), Model(likelihood="bernoulli")
        )
    log_losses(sets, ("bernoulli",), CLASSIFIERS)


def counts() -> None:
    sets = {key: tables.split(*key) for key in itertools.product(tables.COUNTS, SEEDS)}
    log_losses(sets, COUNTS, GLMS)


def selection() -> None:
    """The paper's design with each kind of outcome, at d = 50 with five active covariates."""
    rows = {}
    for likelihood, n, seed in itertools.product(KINDS, (100, 300), SEEDS):
        data = simulate(n, 50, 0.9, 0.5, 300, seed, likelihood)
        rows[likelihood, n, seed] = scored(data, likelihood=likelihood)
    table = pd.DataFrame.from_dict(rows, orient="index").groupby(level=[0, 1], sort=False).mean()
    show(f"Means over {len(SEEDS)} data sets", table, 2)


def outliers() -> None:
    """y = sin(2·x0) + x1 + 0.1ε among ten normal columns, with 100 training rows."""
    errors = {"none": [], "one, +30": [30], "one, -999": [-999], "five, +30": 5 * [30]}
    rows = {}
    for (name, added), likelihood, seed in itertools.product(
        errors.items(), ("auto", "gaussian", "student_t"), SEEDS
    ):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame(rng.standard_normal((600, 10))).add_prefix("x")
        y = np.sin(2 * x["x0"]) + x["x1"] + 0.1 * rng.standard_normal(600)
        y.iloc[: len(added)] += np.array(added)
        data = Dataset(x[:100], y[:100], x[100:], y[100:], pd.Series(np.arange(10) < 2, x.columns))
        model = fits.timed_fit(data, likelihood=likelihood)[0]
        found = fits.selection(data, model.feature_importances_)
        found["R²"] = model.score(data.x_test, data.y_test)
        if model.outliers_ is not None:
            found["listed rightly"] = float(set(model.outliers_["row"]) == set(range(len(added))))
        rows[name, likelihood, seed] = found
    table = pd.DataFrame.from_dict(rows, orient="index").groupby(level=[0, 1], sort=False).mean()
    show(f"Means over {len(SEEDS)} data sets", table, 2)


def outputs() -> None:
    """Five simulated outputs with further noise, so that it is half of each one's variance."""
    rows = {}
    for seed in SEEDS:
        data = simulate(100, 50, 0.9, 0.5, 300, seed, outputs=5)
        noise = np.random.default_rng(seed).normal(0, 0.4**0.5, (400, 5))
        y, new = data.y_train + noise[:100], data.y_test + noise[100:]
        rows["together", seed] = scored(dataclasses.replace(data, y_train=y, y_test=new))
        apart = [fits.timed_fit(dataclasses.replace(data, y_train=y[name])) for name in y]
        chances = np.array([model.feature_importances_ for model, _ in apart])
        each = pd.DataFrame([fits.selection(data, chance) for chance in chances]).mean()
        seconds = [seconds for _, seconds in apart]
        lpds = sum(
            m.log_predictive_density(data.x_test, new[k]).mean()
            for (m, _), k in zip(apart, y, strict=True)
        )
        rows["one alone", seed] = each.to_dict() | {"seconds": np.mean(seconds)}
        whole = {"seconds": sum(seconds), "lpds": lpds}
        rows["apart, any", seed] = fits.selection(data, chances.max(0)) | whole
        rows["apart, most", seed] = fits.selection(data, np.median(chances, 0)) | whole
    table = pd.DataFrame.from_dict(rows, orient="index").groupby(level=0, sort=False).mean()
    show(f"Means over {len(SEEDS)} data sets", table, 2)


def step() -> None:
    """The log density of four draws with its gradient, and the update of the sites."""
    rows = {}
    for n, d, inducing in [(100, 50, None), (300, 50, None), (1200, 100, None), (5000, 50, 100)]:
        x = pd.DataFrame(np.random.default_rng(0).standard_normal((n, d))).add_prefix("x")
        y, calls = (x["x0"] + x["x1"] > 0).astype(int), {}
        for likelihood in KINDS:
            options = {"model.draws": 32, "train.pilot_start": False, "model.warp": "none"}
            arguments = {"steps": 2, "inducing_points": inducing, "options": options}
            model = fits.timed_fit(Dataset(x, y, x, y), likelihood=likelihood, **arguments)[0]
            calls[likelihood] = functools.partial(_step, model.posterior_)
        seconds = pd.Series(race(calls, 20 if n < 1000 else 2))
        rows[f"N={n} d={d} M={inducing}"] = {"gaussian, ms": 1e3 * seconds["gaussian"]}
        rows[f"N={n} d={d} M={inducing}"] |= (seconds / seconds["gaussian"])[1:].to_dict()
    show("A step's time as a multiple of the Gaussian's", pd.DataFrame(rows).T, 2)


def _step(posterior: Posterior) -> None:
    joint, family = posterior.joint, posterior.family
    z, log_q = family(torch.randn(4, joint.dim, dtype=torch.float64))
    (joint.log_likelihood(z) + joint.log_prior(z) - log_q).sum().backward()
    joint.process.end_step(lambda tensor: tensor)


def large() -> None:
    """20,000 rows with 100 inducing points. The link is Friedman's function of 5 of 50 columns."""
    data, rows = hidden(friedman, 5, 50, 20_000, 1e-9, FIRST_SEED, test_rows=5000), {}
    f = stats.zscore(np.r_[data.y_train, data.y_test])
    truths = {
        "bernoulli": stats.bernoulli(expit(2 * f)),
        "poisson": stats.poisson(np.exp(f)),
        "negative_binomial": stats.nbinom(3, 3 / (3 + np.exp(f))),
    }
    for likelihood, truth in truths.items():
        y, started = pd.Series(truth.rvs(random_state=0)), time.perf_counter()
        own = dataclasses.replace(data, y_train=y[:20_000], y_test=y[20_000:])
        rows[likelihood] = scored(own, likelihood=likelihood, inducing_points=100) | {
            "seconds": time.perf_counter() - started,
            "true function": truth.logpmf(y)[20_000:].mean(),
            "peak GB": peak_gb(),
        }
    show("The fit and 5,000 predictions", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    choices = {f.__name__: f for f in (classes, counts, selection, outliers, outputs, step, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=choices)
    parser.add_argument("csv", metavar="CSV", nargs="*", help="the BACE table, for classes")
    arguments = parser.parse_args()
    if arguments.table != "large":
        one_core()
    choices[arguments.table](*arguments.csv)
