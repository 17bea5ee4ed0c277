"""`python -m benchmarks.gpu`, with the CPU in the place of a GPU."""

import pytest

from benchmarks import gpu
from flowgp.outcomes import KINDS

BRIEF = {"train.steps": 6, "model.draws": 32}


@pytest.mark.slow
def test_the_report_has_every_outcome_each_size_and_a_shared_device():
    table = gpu.report("cpu", 40, [(30, 6)], (2,), BRIEF)
    assert {*KINDS, "several outputs", "N=30 d=6", "shared by 2"} <= set(table.index)
    assert set(table["result"]) == {"ok"}, table["result"]
    assert table["fits a minute"]["shared by 2"] > 0 and table["speed-up"]["N=30 d=6"] > 0


def test_a_device_that_errs_or_fails_is_a_row_of_the_report(monkeypatch):
    slopes, calls = gpu.slopes, []

    def faulty(*arguments):
        calls.append(arguments)
        if len(calls) > 2:
            raise RuntimeError("CUDA error: out of order\nand more")
        return slopes(*arguments) * (1 + 1e-4 * len(calls))

    monkeypatch.setattr(gpu, "slopes", faulty)
    monkeypatch.setattr(gpu, "CASES", {"first": {}, "second": {}})
    results = gpu.report("cpu", 40, [], (), BRIEF)["result"].tolist()
    assert results == ["DIFFERS", "FAILS: RuntimeError: CUDA error: out of order"]
