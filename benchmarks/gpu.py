"""python -m benchmarks.gpu: check flowgp on CUDA against the CPU, time both, and print a report.

It needs no more than flowgp itself. An error is one row of the report, and ends nothing.
"""

import argparse
import multiprocessing
import platform
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import pandas as pd
import torch

from benchmarks import fits
from benchmarks.harness import Answer, show
from flowgp import __version__, machine
from flowgp.data.dataset import Dataset
from flowgp.data.simulated import simulate
from flowgp.model.devices import gpu_fault
from flowgp.model.posterior import Posterior
from flowgp.outcomes import KINDS

CASES: dict[str, dict[str, Any]] = {name: {"likelihood": name} for name in KINDS} | {
    "several outputs": {"outputs": 3},
    "Student-t process, linear mean": {"process": "student_t", "mean": "linear"},
    "replicates": {"repeated": True},
    "inducing points": {"inducing_points": 30},
    "inducing points, bernoulli": {"inducing_points": 30, "likelihood": "bernoulli"},
}
SIZES, SHARERS = [(100, 50), (500, 100), (2000, 100)], (1, 4, 8)
TOLERANCE = {"density": 1e-6, "LPDS": 0.03, "ELBO": 3.0}
"""A GPU draws other noise, so two fits agree as two seeds do. The density is at the same draws."""


def fit(
    device: str, rows: int, columns: int, options: Answer, **case: Any
) -> tuple[Posterior, float]:
    """The model and its test LPDS."""
    kind, outputs = case.get("likelihood", "gaussian"), case.pop("outputs", 1)
    data = simulate(rows, columns, 1 - 5 / columns, 0.5, 300, 100, kind, outputs)
    if case.pop("repeated", False):
        x = pd.concat([data.x_train, data.x_train[:20]], ignore_index=True)
        y = pd.concat([data.y_train, data.y_train[:20] + 0.1], ignore_index=True)
        data = Dataset(x, y, data.x_test, data.y_test)
    model = fits.timed_fit(data, options=options | {"train.accelerator": device}, **case)[0]
    assert model.summary_["device"] == device, f"the fit ran on {model.summary_['device']}"
    return model.posterior_, float(model.log_predictive_density(data.x_test, data.y_test).mean())


def slopes(model: Posterior, device: str) -> torch.Tensor:
    """The log density and its gradient at four of the model's draws, computed on this device."""
    joint, z = model.joint.to(device), model.z[:4].to(device, copy=True).requires_grad_()
    value = joint.log_likelihood(z) + joint.log_prior(z)
    return torch.cat([value[:, None], *torch.autograd.grad(value.sum(), z)], 1).detach().cpu()


def compare(device: str, rows: int, columns: int, options: Answer, **case: Any) -> Answer:
    here, expected = fit("cpu", rows, columns, options | {"train.devices": 1}, **case)
    there, found = fit(device, rows, columns, options, **case)
    right = slopes(here, "cpu")
    differences = {
        "density": float(((slopes(here, device) - right).abs() / (1 + right.abs())).max()),
        "LPDS": found - expected,
        "ELBO": there.summary["elbo"] - here.summary["elbo"],
    }
    agrees = all(abs(difference) < TOLERANCE[name] for name, difference in differences.items())
    seconds = [model.summary["fit_seconds"] for model in (here, there)]
    return {
        "result": "ok" if agrees else "DIFFERS",
        "density difference": f"{differences['density']:.0e}",
        "LPDS difference": differences["LPDS"],
        "ELBO difference": differences["ELBO"],
        "CPU, s": seconds[0],
        "device, s": seconds[1],
        "speed-up": seconds[0] / seconds[1],
    }


def share(device: str, sharers: int, rows: int, options: Answer) -> Answer:
    """Processes that each fit on the one device, as the workers of a sweep do."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, ProcessPoolExecutor(sharers, context) as pool:
        arguments = manager.Barrier(sharers, timeout=600), device, rows, options
        runs = [pool.submit(_take_part, *arguments) for _ in range(sharers)]
        seconds, lpds = zip(*(run.result() for run in runs), strict=True)
    agrees = max(lpds) - min(lpds) < TOLERANCE["LPDS"]
    return {"result": "ok" if agrees else "DIFFERS", "fits a minute": 60 * sharers / max(seconds)}


def report(
    device: str,
    rows: int = 200,
    sizes: list[tuple[int, int]] = SIZES,
    sharers: tuple[int, ...] = SHARERS,
    options: Answer | None = None,
) -> pd.DataFrame:
    options, checks = options or {}, {}
    for name, case in CASES.items():
        checks[name] = partial(compare, device, rows, 10, options, **case)
    for n, d in sizes:
        checks[f"N={n} d={d}"] = partial(compare, device, n, d, options)
    if device == "cuda" and torch.cuda.device_count() > 1:
        both = options | {"train.devices": 2}
        checks["two devices"] = partial(compare, device, *sizes[-1], both)
    for count in sharers:
        checks[f"shared by {count}"] = partial(share, device, count, rows, options)
    return pd.DataFrame([_tried(*named) for named in checks.items()], list(checks))


def _take_part(barrier: Any, device: str, rows: int, options: Answer) -> tuple[float, float]:
    torch.set_num_threads(1)
    fit(device, rows, 50, options | {"train.steps": 5})
    barrier.wait()
    start = time.perf_counter()
    lpds = fit(device, rows, 50, options)[1]
    return time.perf_counter() - start, lpds


def _tried(name: str, check: Callable[[], Answer]) -> Answer:
    print(f"{name} ...", file=sys.stderr)
    try:
        return check()
    except Exception as error:
        return {"result": f"FAILS: {type(error).__name__}: {error}".splitlines()[0]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cuda", "cpu"], default="cuda", help="cpu rehearses")
    chosen = parser.parse_args().device
    if chosen == "cuda" and (fault := gpu_fault()):
        sys.exit(f"torch cannot use a GPU: {fault}.")
    table, system = report(chosen), f"Python {platform.python_version()}, {machine.cpus():g} CPUs"
    gpu = (
        f"{torch.cuda.get_device_name()}, CUDA {torch.version.cuda}" if chosen == "cuda" else "CPU"
    )
    show(f"flowgp {__version__} on {gpu}, {system}", table)
    print("\nPlease send this table to flowgp's maintainers.")
    sys.exit(any(table["result"] != "ok"))
