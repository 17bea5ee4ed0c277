"""python -m benchmarks.paper [prior|simulation|bace|timing] [DIR]: the figures of docs/paper.md.

DIR is the output folder of that experiment.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import peers
from benchmarks.harness import show
from flowgp.data.sources import make_dataset, read_source
from flowgp.runs.output_dir import OutputDir

SHORT = {"max_likelihood": "ML", "mean_field": "MF", "flow": "NF"}
SHORT |= {"horseshoe": " HS", "triple_gamma": " TG"}


def pooled(values: pd.DataFrame, digits: int = 3) -> pd.Series:
    return values.apply(lambda v: f"{v.mean():.{digits}f} ± {v.sem():.{digits}f}")


def prior(_: Path) -> None:
    rng, draws, rows = np.random.default_rng(0), 20_000, {}
    for d in (10, 50, 200):
        local, tau = rng.f(0.2, 0.2, (draws, d)), rng.f(0.2, 0.2, (draws, 1))
        for name, scale in {"hierarchical": tau * local, "tau = 1": local}.items():
            total, size = (scale * rng.chisquare(1, scale.shape)).sum(1), (scale > 1).mean(1)
            events = {"sum below 1": total < 1, "a tenth or fewer in use": size <= 0.1}
            rows[name, d] = pooled(pd.DataFrame(events).astype(float))
    show("Probabilities under the triple gamma, a = c = 0.1", pd.DataFrame(rows).T.sort_index())


def simulation(folder: Path) -> None:
    table = pd.read_csv(folder / "results.csv")
    names = table["method"].map(SHORT) + table["prior"].map(SHORT).fillna("")
    table["name"] = names.where(table["recipe"] == "paper", "default")
    cell = ["data.d", "data.rho"]
    lpds = table.pivot(index=[*cell, "data.seed"], columns="name", values="lpds")
    lpds["truth"] = table.groupby([*cell, "data.seed"])["lpds_oracle"].first()
    show("Mean test LPDS", lpds.groupby(cell).apply(pooled, 2))
    pairs = [("NF TG", "ML"), ("NF TG", "MF TG"), ("NF HS", "MF HS"), ("NF TG", "NF HS")]
    pairs += [("default", "NF TG")]
    gains = pd.DataFrame({f"{a} − {b}": lpds[a] - lpds[b] for a, b in pairs})
    show("Paired differences", gains.groupby(cell).apply(pooled))
    show("Over all cells", pooled(gains).to_frame(""))


def bace(folder: Path) -> None:
    table, output_dir = pd.read_csv(folder / "results.csv"), OutputDir.open(folder)
    flows = table[table["method"] == "flow"]
    forests = []
    for number, fold in zip(flows["trial"], flows["data.fold"], strict=True):
        data = output_dir.trials[number].config().data
        answer = peers.forest(make_dataset(data, read_source(data)))
        forests.append(answer | {"method": "forest", "data.fold": fold})
    fits = table[table["method"] != "max_likelihood"].set_index("method")["trial"]
    shapes = fits.apply(lambda number: _shape(output_dir.folder(number).path))
    table = pd.concat([table, pd.DataFrame(forests)])
    for score in ("lpds", "rmse", "coverage_90", "converged", "fit_seconds"):
        wide = table.pivot(index="data.fold", columns="method", values=score)
        wide = wide.dropna(axis=1, how="all").astype(float)
        rows = {"mean": pooled(wide), "less the flow's": pooled(wide.sub(wide["flow"], axis=0))}
        show(score, pd.DataFrame(rows))
    show("The posterior of θ", shapes.groupby("method").apply(pooled, 2))


def _shape(folder: Path) -> pd.Series:
    found, draws = (pd.read_csv(folder / f"{name}.csv") for name in ("relevance", "posterior"))
    top = np.log(draws[[f"theta[{name}]" for name in found["name"].head(20)]])
    figures = {
        "covariates": len(found),
        "median below 0.001": (found["median"] < 1e-3).sum(),
        "relevant": (found["probability"] > 0.5).sum(),
        "largest correlation in the top 20": np.abs(np.triu(top.corr(), 1)).max(),
    }
    return pd.Series(figures)


def timing(folder: Path) -> None:
    table = pd.read_csv(folder / "results.csv")
    table["seconds"] = 100 * table["fit_seconds"] / table["steps"]
    wide = table.pivot(index=["data.n", "data.seed"], columns="method", values="seconds")
    show("Seconds per 100 iterations", wide.groupby("data.n").apply(pooled, 1))


if __name__ == "__main__":
    tables = {table.__name__: table for table in (prior, simulation, bace, timing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("folder", metavar="DIR", type=Path, nargs="?", default=".")
    arguments = parser.parse_args()
    tables[arguments.table](arguments.folder)
