"""python -m benchmarks.safeguards [KEY=VALUE ...]: default fits without each safeguard in turn.

Each row is the change from the default on the same data sets, which are those of the tuning.
"""

import sys

import pandas as pd
import yaml

from benchmarks import fits, tables
from benchmarks.harness import Answer, one_core, show
from benchmarks.problems import FUNCTIONS, PROBLEMS

WITHOUT = [
    "train.anneal_from=1",
    "train.guard=false",
    "train.warm_start=false",
    "train.pilot_start=false",
    "train.clip=null",
]
FRIEDMAN, HARTMANN, *_ = FUNCTIONS.values()
SETS = {
    "simulations": [PROBLEMS["N=100 d=50 s=0.9 rho=0.5"](seed) for seed in range(20, 36)],
    "functions": [*map(FRIEDMAN, range(5, 21)), *map(HARTMANN, range(5, 11))],
    "200 covariates": [PROBLEMS["N=100 d=200 s=0.9 rho=0.9"](seed) for seed in range(20, 26)],
    "real tables": [tables.split(name, 0) for name in tables.TUNING],
}


def scores(options: Answer) -> pd.DataFrame:
    """Swaps come after training and leave the ELBO alone, so they are left out."""
    options = options | {"train.swaps": False}
    rows = {kind: fits.scored_many(sets, options=options) for kind, sets in SETS.items()}
    return pd.concat({kind: pd.DataFrame(each) for kind, each in rows.items()})[
        ["lpds", "elbo", "steps"]
    ]


if __name__ == "__main__":
    one_core()
    default = scores({})
    for change in sys.argv[1:] or WITHOUT:
        key, value = change.split("=")
        changes = (scores({key: yaml.safe_load(value)}) - default).groupby(level=0, sort=False)
        figures = {"lpds": ["mean", "sem", "min"], "elbo": ["mean", "sem", "min"], "steps": "mean"}
        show(change, changes.agg(figures))
