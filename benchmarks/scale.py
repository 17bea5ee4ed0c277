"""python -m benchmarks.scale: peak memory and time as draws, covariates and predicted rows grow."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

from benchmarks.fits import timed_fit
from benchmarks.harness import one_core, show
from benchmarks.problems import friedman, hidden


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def series(cases: list[tuple[int, int, int | None, int | None, int]]) -> dict[str, dict]:
    """Cases of rising size in one process, so that the peak so far is each one's own."""
    one_core()
    rows = {}
    for n, d, draws, steps, predicted in cases:
        model, seconds = timed_fit(hidden(friedman, 5, d, n, 1.0, 0), draws=draws, steps=steps)
        start = time.process_time()
        if predicted:
            model.predict(np.random.default_rng(0).uniform(size=(predicted, d)), return_std=True)
        rows[f"N={n} d={d} draws={draws or 'default'}" + f" rows={predicted}" * bool(predicted)] = {
            "steps": model.summary_["steps"],
            "fit s": seconds,
            "predict s": time.process_time() - start if predicted else None,
            "peak GB": peak_gb(),
        }
    return rows


SERIES = [
    [(2500, 200, 2, 1, 0), (2500, 200, 10, 1, 0)],
    [(100, 50, draws, 50, 0) for draws in (16, 64, 256)],
    [(100, 50, None, 50, rows) for rows in (10_000, 100_000)],
    [(100, d, None, 50, 0) for d in (250, 1000)] + [(100, 4000, None, None, 0)],
]

if __name__ == "__main__":
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        rows = {name: row for part in pool.map(series, SERIES) for name, row in part.items()}
    show("Scaling, one core", pd.DataFrame(rows).T.astype(float), 2)
