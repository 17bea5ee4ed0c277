"""`python -m benchmarks.gpu`, with the CPU in the place of a GPU."""

import subprocess
import sys

import pytest

from benchmarks import gpu
from flowgp.outcomes import KINDS
from tests.support import ROOT

BRIEF = {"train.steps": 6, "model.draws": 32}
STOCK = f"""
import sys

sys.modules.update(dict.fromkeys(["ray", "hydra", "omegaconf", "mlflow", "optuna", "openpyxl"]))
from benchmarks import gpu

for name, row in gpu.report("cpu", [(2, 30, 6)], 40, {BRIEF}):
    print(name, row["result"], sep="|")
"""


@pytest.mark.slow
def test_the_report_has_every_outcome_and_needs_only_what_a_stock_image_has():
    printed = subprocess.check_output([sys.executable, "-c", STOCK], cwd=ROOT, text=True)
    results = dict(line.split("|") for line in printed.splitlines())
    assert {*KINDS, "several outputs", "flowgp: 2 of N=30 d=6"} <= set(results)
    assert set(results.values()) == {"ok"}, results


def test_a_device_that_errs_fails_or_is_slow_is_a_row_of_the_report(monkeypatch):
    slopes, calls = gpu.slopes, []

    def faulty(*arguments):
        calls.append(arguments)
        if len(calls) > 2:
            raise RuntimeError("CUDA error: out of order\nand more")
        return slopes(*arguments) * (1 + 1e-4 * len(calls))

    monkeypatch.setattr(gpu, "slopes", faulty)
    monkeypatch.setattr(gpu, "CASES", {"first": {}, "second": {}})
    rows = gpu.report("cpu", [], 40, BRIEF)
    assert next(rows)[1]["result"] == "DIFFERS" and len(calls) == 2
    assert next(rows)[1]["result"] == "FAILS: RuntimeError: CUDA error: out of order"
    monkeypatch.setattr(gpu, "ROW_LIMIT", 0)
    assert next(rows)[1]["result"] == "OUT OF TIME"
