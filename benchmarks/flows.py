"""python -m benchmarks.flows [kl|evidence|swaps|groups|bace CSV]: how near the posterior a fit is.

The references are those of benchmarks/mcmc.py.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
import torch
from scipy.stats import spearmanr

from benchmarks import fits, mcmc, release
from benchmarks.harness import Answer, one_core, show, stored
from benchmarks.problems import FIRST_SEED, PROBLEMS
from flowgp.config.data import Bace
from flowgp.data import interchangeable
from flowgp.data.dataset import Dataset
from flowgp.data.sources import make_dataset, read_source

PROBLEM = "N=100 d=50 s=0.9 rho=0.9"
SEEDS = range(FIRST_SEED, FIRST_SEED + 5)
FLOWS = {name: {"flow": name} for name in ("sylvester", "planar", "radial", "iaf")}
FLOWS |= {"no layers": {"options": {"flow.layers": 0}}}
AS_RELEASED = {"train.gradient": "total", "train.warm_start": False, "train.swaps": False}
AS_RELEASED |= {"train.subsets": False, "train.precision": 64}
AS_RELEASED |= {"flow.rank": 16, "flow.reflections": None}


def long_annealing(data: Dataset) -> Answer:
    model = fits.timed_fit(data, steps=1, options=fits.RELEASED_PRIORS)[0]
    value, error = mcmc.log_evidence(
        model.posterior_.joint, rounds=2500, seed=int(1e6 * data.y_train.std())
    )
    units = len(data.y_train) * np.log(model.posterior_.joint.outcome.scale)
    return {"log_evidence": value - units, "se": error}


def kl() -> None:
    """Three fits of each data set, since a weak signal's KL varies by 0.2 between them."""
    rows = {}
    with release.fits() as released:
        for seed, name, state in itertools.product(SEEDS, FLOWS, range(3)):
            evidence = stored(long_annealing, PROBLEM, seed)["log_evidence"]
            data, arguments = PROBLEMS[PROBLEM](seed), FLOWS[name] | {"random_state": state}
            options = {"options": arguments.get("options", {}) | fits.RELEASED_PRIORS}
            both = released(data, **arguments), fits.scored(data, **arguments | options)
            for version, fit in zip(("release", "now"), both, strict=True):
                row = {"kl": evidence - fit["elbo"], "lpds": fit["lpds"], "s": fit["seconds"]}
                rows[name, version, seed, state] = row
    table = pd.DataFrame.from_dict(rows, orient="index").groupby(level=[0, 1, 2], sort=False).mean()
    show(f"Means at {PROBLEM}", table.groupby(level=[0, 1], sort=False).mean().unstack())
    show("The default on each data set", table.loc["sylvester"].unstack(0))


def evidence() -> None:
    rows = {}
    for seed, steps in itertools.product(SEEDS, (0, 50, 200)):
        options = {"train.evidence_steps": steps} | fits.RELEASED_PRIORS
        fit = fits.scored(PROBLEMS[PROBLEM](seed), options=options)
        reference = stored(long_annealing, PROBLEM, seed)
        rows[steps, seed] = {
            "error": fit["log_evidence"] - reference["log_evidence"],
            "reference's se": reference["se"],
            "lower bound": fit["evidence_is_lower_bound"],
            "fits' worth": fit.get("evidence_seconds", 0) / fit["fit_seconds"],
        }
    show("By train.evidence_steps", pd.DataFrame.from_dict(rows, orient="index").sort_index())


def swaps() -> None:
    rows = {}
    for rho, n, seed in itertools.product((1, 0.999, 0.99, 0.97, 0.95), (40, 100), SEEDS[:3]):
        data = interchangeable.simulate(n, 20, 3, rho, 0, seed)
        model, seconds = fits.timed_fit(data, random_state=seed)
        plain, without = fits.timed_fit(data, random_state=seed, options={"train.swaps": False})
        draws = mcmc.sample(model.posterior_.joint, model.posterior_.z[:32], 150, 8, 5)
        theta = draws[:, :, :20].exp().flatten(0, 1).numpy()
        rows[rho, n, seed] = {
            name: np.abs(fit.posterior_.in_use().mean(0) - (theta > fit.threshold_).mean(0)).max()
            for name, fit in {"with swaps": model, "without": plain}.items()
        } | {"spread": np.ptp(model.feature_importances_[:3]), "time": seconds / without}
    table = pd.DataFrame.from_dict(rows, orient="index").groupby(level=0).agg(["mean", "max"])
    show("The largest error of a probability, the spread of x0 to x2, and the time's ratio", table)


def groups() -> None:
    rows = []
    for seed in range(FIRST_SEED, FIRST_SEED + 30):
        data = PROBLEMS[PROBLEM](seed)
        table = fits.timed_fit(data)[0].relevance_
        table["active"] = table["name"].map(data.true_theta > 0)
        for kind, column, by in (
            ("covariates", "probability", "name"),
            ("groups", "group_probability", "group"),
        ):
            called = table[table[column] > 0.5].groupby(by)["active"].agg(["size", "sum", "any"])
            sets = called[called["size"] > 1].assign(kind="of those, with several members")
            rows += [called.assign(kind=kind), sets]
    found = pd.concat(rows).groupby("kind", sort=False)
    figures = {
        "called": found.size(),
        "share of the signals caught": found["sum"].sum() / (30 * 5),
        "mean size": found["size"].mean(),
        "largest": found["size"].max(),
        "share that holds none": 1 - found["any"].mean(),
    }
    show(f"Called relevant on 30 data sets at {PROBLEM}", pd.DataFrame(figures), 2)


def bace(path: str) -> None:
    settings = Bace(path=path, test_fraction=0.8, seed=FIRST_SEED)
    data = make_dataset(settings, read_source(settings))
    models = {
        "default": fits.timed_fit(data)[0],
        "as released": fits.timed_fit(data, options=AS_RELEASED, random_state=1)[0],
        "mean field": fits.timed_fit(data, method="mean_field")[0],
    }
    model = models["default"]
    start = torch.cat([each.posterior_.z[:4] for each in list(models.values())[:2]])
    chains = mcmc.sample(model.posterior_.joint, start, 800, leaps=16)
    names = np.array(model.preprocessor_.names)
    draws = {"MCMC": chains.flatten(0, 1), "its first half": chains[:4].flatten(0, 1)}
    draws |= {"its second": chains[4:].flatten(0, 1)}
    draws |= {name: each.posterior_.sample(5000, 0) for name, each in models.items()}
    theta = {name: z[:, : len(names)].exp().numpy() for name, z in draws.items()}
    top, pairs = np.argsort(-theta["MCMC"].mean(0))[:20], np.triu_indices(20, 1)
    table = pd.DataFrame({name: spearmanr(each[:, top])[0][pairs] for name, each in theta.items()})
    table["covariates"] = np.corrcoef(model.posterior_.x[:, top].T)[pairs]
    table.index = [" / ".join(pair) for pair in names[top][np.transpose(pairs)]]
    strongest = table.loc[table["MCMC"].abs().nlargest(6).index]
    show(f"Rank correlations of θ, on {len(data.y_train)} rows", strongest, 2)
    in_use = pd.DataFrame({name: (t > model.threshold_).mean(0) for name, t in theta.items()})
    errors = {
        "rms error of the correlations": table.sub(table["MCMC"], axis=0).pow(2).mean() ** 0.5,
        "largest error of a probability": in_use.sub(in_use["MCMC"], axis=0).abs().max(),
    }
    show("Against MCMC", pd.DataFrame(errors).dropna())


if __name__ == "__main__":
    tables = {table.__name__: table for table in (kl, evidence, swaps, groups, bace)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("csv", metavar="CSV", nargs="*", help="the BACE table")
    arguments = parser.parse_args()
    one_core()
    tables[arguments.table](*arguments.csv)
