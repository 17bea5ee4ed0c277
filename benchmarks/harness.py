"""What the benchmarks share: pinning to one core, a cache of slow results, and tables."""

import hashlib
import json
import os
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from benchmarks.problems import PROBLEMS
from flowgp.data.dataset import Dataset

ANSWERS = Path(__file__).with_name("answers")
Answer = dict[str, Any]


def one_core() -> None:
    """Hold this process to one thread on one core. Times are then its processor seconds."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    torch.set_num_threads(1)
    threadpool_limits(1)


def stored(
    method: Callable[[Dataset], Answer], problem: str, seed: int, data: Dataset | None = None
) -> Answer:
    """The method's cached result for exactly this data set. Delete its file to run it again."""
    data = data or PROBLEMS[problem](seed)
    digest = hashlib.sha256(data.y_train.to_numpy().round(6).tobytes()).hexdigest()[:12]
    key = {"problem": problem, "seed": seed, "data": digest}
    store = ANSWERS / f"{method.__name__}.jsonl"
    for line in store.read_text().splitlines() if store.exists() else []:
        if key.items() <= (answer := json.loads(line)).items():
            return answer
    answer = key | method(data)
    with store.open("a") as file:
        print(json.dumps(answer), file=file)
    return answer


def race(contestants: dict[str, Callable[[], object]], calls: int) -> dict[str, float]:
    """Each function's best processor time, from two rounds of `calls` calls in a row."""
    best = dict.fromkeys(contestants, float("inf"))
    for name, call in 2 * [*contestants.items()]:
        for _ in range(calls):
            start = time.process_time()
            call()
            best[name] = min(best[name], time.process_time() - start)
    return best


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    print(f"\n{title} ({named[1] if named else platform.processor()}, torch {torch.__version__})")
    print(table.round(digits).to_string(na_rep="-"), flush=True)
