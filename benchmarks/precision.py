"""python -m benchmarks.precision [BACE_CSV]: whole default fits in float32 and in float64."""

import sys

import pandas as pd

from benchmarks.fits import scored
from benchmarks.harness import one_core, show
from benchmarks.problems import CELLS, FIRST_SEED, LARGE_CELL
from flowgp.config.data import Bace
from flowgp.data.sources import make_dataset, read_source

if __name__ == "__main__":
    one_core()
    bace = Bace(path=next(iter(sys.argv[1:]), None), folds=10)
    problems = {name: make(FIRST_SEED) for name, make in (CELLS | LARGE_CELL).items()}
    problems["BACE, fold 0 of 10"] = make_dataset(bace, read_source(bace))
    rows = {}
    for name, data in problems.items():
        double, single = (scored(data, options={"train.precision": bits}) for bits in (64, 32))
        rows[name] = {
            "LPDS": double["lpds"],
            "float32 less float64": single["lpds"] - double["lpds"],
            "steps": double["steps"],
            "float32 steps": single["steps"],
            "seconds": double["seconds"],
            "speed-up": double["seconds"] / single["seconds"],
            "draws in float64": single["recoveries"].get("float64", 0),
        }
    show("Precision, one core", pd.DataFrame(rows).T, 4)
