"""python -m benchmarks.gpu: check flowgp on CUDA against the CPU, and time both."""

import sys
import time
from collections.abc import Callable

import pandas as pd
import torch

from benchmarks import likelihood
from benchmarks.fits import scored
from benchmarks.harness import show
from flowgp.data.simulated import simulate


def seconds(call: Callable[[], object]) -> float:
    """The best wall time of three calls, waiting for the GPU if there is one."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        call()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def check(device: str, sizes: list[tuple[int, int, int]], n: int) -> None:
    rows = {}
    for size in sizes:
        here, there = likelihood.problem(*size), likelihood.problem(*size, device)
        found, expected = (likelihood.ours(*given)() for given in (there, here))
        torch.testing.assert_close(found, expected, check_device=False, rtol=1e-6, atol=1e-6)
        rows[str(size)] = {
            "CPU": seconds(likelihood.ours(*here)),
            "device": seconds(likelihood.ours(*there)),
            "device, float32": seconds(likelihood.ours(*there, torch.float32)),
            "device, GPyTorch": seconds(likelihood.theirs(*there)),
        }
    show("Seconds for the value and gradient, which agree with the CPU's", pd.DataFrame(rows).T, 4)

    there = {"train.accelerator": device}
    fits = {"CPU": {"train.accelerator": "cpu"}, "device": there}
    fits["device, float32"] = there | {"train.precision": 32}
    if torch.cuda.device_count() > 1:
        fits["two devices"] = there | {"train.devices": 2}
    data = simulate(n, 20, 0.8, 0.5, 300, 0)
    table = pd.DataFrame({name: scored(data, options=options) for name, options in fits.items()}).T
    show(f"A default fit at N = {n}", table[["lpds", "elbo", "fit_seconds"]].astype(float))
    assert table["lpds"].max() - table["lpds"].min() < 0.02, "the fits disagree"


if __name__ == "__main__":
    if not torch.cuda.is_available():
        sys.exit("torch finds no CUDA device.")
    check("cuda", list(likelihood.SIZES), 1000)
