"""The tables in a fit's folder that figures are drawn from."""

import csv
from pathlib import Path

import pandas as pd


def read(folder: Path, name: str) -> pd.DataFrame | None:
    """A table, or None if this kind of fit has none."""
    path = folder / name
    return pd.read_csv(path, converters={"name": str}) if path.exists() else None


def relevance(folder: Path, places: list[int]) -> pd.DataFrame:
    """`relevance.csv`, indexed by each covariate's place among the columns of `posterior.csv`.

    The names come from there too, since a name such as `=x` is guarded in a cell of its own.
    """
    table = pd.read_csv(folder / "relevance.csv")
    with (folder / "posterior.csv").open(encoding="utf-8", newline="") as file:
        header = next(csv.reader(file))
    return table.assign(name=[header[j][len("theta[") : -1] for j in places]).set_axis(places)


def true_theta(folder: Path) -> pd.Series | None:
    """θ by name, for simulated data."""
    table = read(folder, "true_theta.csv")
    return None if table is None else table.set_index("name")["theta"]
