"""python -m benchmarks.verdicts: how often a report calls a difference clear, or a leader the best.

Each setting is a ridge regression on its own four columns of a table of 200 rows, and is scored by
its squared error on the test rows. All columns act alike, so the settings are equally good, unless
the first is given an `edge`.
"""

import itertools

import numpy as np
import pandas as pd

from benchmarks.harness import show
from flowgp.report import pairing
from flowgp.runs.ranking import Ranking

ROWS, COLUMNS = 200, 4
DESIGNS = {
    "8 data sets": (8, 1, 1),
    "8 splits": (1, 8, 1),
    "50 splits": (1, 50, 1),
    "10 folds": (1, 1, 10),
    "5 × 10 folds": (1, 5, 10),
    "4 tables × 5 splits": (4, 5, 1),
}
"""The numbers of tables, of shuffles of each, and of folds of a shuffle. A split holds out 20%."""


def rates(design: str, settings: int, sweeps: int, edge: float = 0) -> dict[str, float]:
    """The share of sweeps with a clear difference, and with a best setting."""
    rng = np.random.default_rng(settings)
    fits = pd.concat(
        _sweep(rng, *DESIGNS[design], settings, edge).assign(facet=k) for k in range(sweeps)
    )
    fits = fits.assign(seed=0, noise=np.nan, eligible=True, rows=fits["repeat"], source=0, trial=0)
    found = {}
    for name, table in {"": fits, "plain ": fits.assign(held_out=0.0)}.items():
        rows = pairing.differences(table.reset_index(), Ranking.of("mse"), lambda *_: None)
        rivals = rows[~rows["leader"]].reset_index()
        clear = rivals["p"] < 0.05 if name else pairing.clear(rivals["p"], rivals["facet"])
        by_sweep = clear.groupby(rivals["facet"])
        found |= {f"{name}clear": by_sweep.any().mean(), f"{name}best": by_sweep.all().mean()}
    return found


def _sweep(
    rng: np.random.Generator, tables: int, shuffles: int, folds: int, settings: int, edge: float
) -> pd.DataFrame:
    records, size = [], ROWS // (folds if folds > 1 else 5)
    for table in range(tables):
        x = rng.standard_normal((settings, ROWS, COLUMNS))
        y = x.sum((0, 2)) / np.sqrt(settings * COLUMNS) + edge * x[0].sum(1)
        y += rng.standard_normal(ROWS)
        for order in (rng.permutation(ROWS) for _ in range(shuffles)):
            for test in order.reshape(-1, size)[:folds]:
                own, target = np.delete(x, test, 1), np.delete(y, test)
                gram = own.mT @ own + np.eye(COLUMNS)
                slopes = np.linalg.solve(gram, (own.mT @ target)[..., None])
                errors = np.square((x[:, test] @ slopes)[..., 0] - y[test]).mean(1)
                repeat = len(records) // settings
                records += [(k, repeat, table, error) for k, error in enumerate(errors)]
    frame = pd.DataFrame(records, columns=["setting", "repeat", "table", "score"])
    return frame.assign(held_out=size / ROWS)


if __name__ == "__main__":
    cases = list(itertools.product(DESIGNS, (2, 5, 20)))
    for title, edge, sweeps in (("Equal settings", 0, 2000), ("The first is better", 0.25, 300)):
        table = {case: rates(*case, sweeps, edge) for case in cases}
        show(f"{title}, in {sweeps} sweeps", pd.DataFrame.from_dict(table, orient="index"), 3)
