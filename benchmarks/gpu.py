"""python -m benchmarks.gpu: check flowgp on CUDA against the CPU, and time it beside GPyTorch.

It needs no Ray, Hydra or MLflow, prints each row as it goes, and ends within eight minutes. An
error is one row of the report, and ends nothing.
"""

import argparse
import os
import pickle
import platform
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from flowgp import FlowGPClassifier, FlowGPRegressor, FlowGPWarning, __version__, fit_many, machine
from flowgp.data.dataset import Dataset
from flowgp.data.simulated import simulate
from flowgp.environment import TimedOut, time_limit
from flowgp.flows.planar import Planar
from flowgp.inference import graphs
from flowgp.model.devices import gpu_fault
from flowgp.model.estimator import Fitted
from flowgp.outcomes import KINDS

Row = dict[str, Any]
LIMIT, ROW_LIMIT = 450, 100
"""The seconds for all rows, and for one."""
SIZES = {"cuda": [(256, 100, 50), (32, 500, 50), (2, 2500, 200)], "cpu": [(4, 100, 50)]}
"""The fits, rows and covariates that are timed."""
TOLERANCE = {"density": 1e-6, "LPDS": 0.002}


class Reading(Planar):
    """A layer that reads a value back, so that its step cannot be captured."""

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        assert not z.isnan().any()
        return super().forward(z)


CASES: dict[str, Row] = {name: {"likelihood": name} for name in KINDS} | {
    "curves, varying noise": {"additive": True, "noise": "varying"},
    "inducing points, curves": {"inducing_points": 30, "additive": True, "noise": "varying"},
    "several outputs": {"outputs": 3},
    "Student-t process, linear mean": {"process": "student_t", "mean": "linear"},
    "replicates": {"repeated": True},
    "inducing points": {"inducing_points": 30},
    "inducing points, bernoulli": {"inducing_points": 30, "likelihood": "bernoulli"},
    "recipe=paper": {"recipe": "paper", "steps": 200},
    "flow=iaf": {"flow": "iaf"},
    "mean_field": {"method": "mean_field"},
    "a layer that cannot be captured": {"flow": Reading},
}


class Counted(graphs.Graph):
    replays = 0

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        Counted.replays += self.graph is not None
        return super().__call__(*inputs)


def made(rows: int, columns: int, seed: int, case: Row) -> Dataset:
    kind, outputs = case.get("likelihood", "gaussian"), case.get("outputs", 1)
    data = simulate(rows, columns, 1 - 5 / columns, 0.5, 300, 100 + seed, kind, outputs)
    if not case.get("repeated"):
        return data
    x = pd.concat([data.x_train, data.x_train[:20]], ignore_index=True)
    y = pd.concat([data.y_train, data.y_train[:20] + 0.1], ignore_index=True)
    return Dataset(x, y, data.x_test, data.y_test)


def fitted(device: str, sets: list[Dataset], options: Row, case: Row) -> tuple[list[Fitted], float]:
    """The models, and the wall time of `fit_many`."""
    arguments = {k: v for k, v in case.items() if k not in ("outputs", "repeated")}
    kind: Any = FlowGPRegressor
    if arguments.get("likelihood") == "bernoulli":
        kind, _ = FlowGPClassifier, arguments.pop("likelihood")
    estimator = kind(options=options | {"train.accelerator": device}, **arguments)
    start, Counted.replays = time.perf_counter(), 0
    models = fit_many(estimator, [(data.x_train, data.y_train) for data in sets])
    return models, time.perf_counter() - start


def lpds(models: list[Fitted], sets: list[Dataset]) -> np.ndarray:
    pairs = zip(models, sets, strict=False)
    return np.array([m.log_predictive_density(d.x_test, d.y_test).mean() for m, d in pairs])


def slopes(model: Fitted, device: str) -> Tensor:
    """The log density and its gradient at four of the model's draws, computed on this device."""
    joint, z = model.posterior_.joint.to(device), model.posterior_.z[:4].to(device, copy=True)
    value = joint.log_likelihood(z.requires_grad_()) + joint.log_prior(z)
    return torch.cat([value[:, None], *torch.autograd.grad(value.sum(), z)], 1).detach().cpu()


def compare(device: str, rows: int, options: Row, case: Row) -> Row:
    """Two data sets as a batch on the device, and the first alone on the CPU."""
    sets = [made(rows, 10, seed, case) for seed in range(2)]
    (here,), cpu_seconds = fitted("cpu", sets[:1], options | {"train.devices": 1}, case)
    (there, _), seconds = fitted(device, sets, options, case)
    score, right = lpds([there, here], sets[:1] * 2), slopes(here, "cpu")
    differences = {
        "density": float(((slopes(here, device) - right).abs() / (1 + right.abs())).max()),
        "LPDS": float(score[0] - score[1]),
    }
    agrees = all(abs(difference) < TOLERANCE[name] for name, difference in differences.items())
    return {
        "result": "ok" if agrees and there.summary_["device"] == device else "DIFFERS",
        **{f"{name} differs by": f"{value:.0e}" for name, value in differences.items()},
        "steps replayed": Counted.replays,
        "s for one on the CPU": cpu_seconds,
        "s for two": seconds,
    }


def hostile(device: str, rows: int, options: Row) -> Row:
    """Under TF32 and a default device, and then unpickled by a process that sees no GPU."""
    sets, classes = [made(rows, 10, 0, {})], {"likelihood": "bernoulli"}
    plain = lpds(fitted(device, sets, options, {})[0], sets)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.device(device):
            models, data = fitted(device, sets, options, {})[0], made(rows, 10, 0, classes)
            fitted(device, [data], options, classes)[0][0].predict_proba(data.x_test)
    finally:
        torch.set_float32_matmul_precision("highest")
    code = "import pickle, sys; model, x = pickle.load(sys.stdin.buffer); model.predict(x)"
    blind, stored = os.environ | {"CUDA_VISIBLE_DEVICES": ""}, (models[0], sets[0].x_test)
    subprocess.run([sys.executable, "-c", code], input=pickle.dumps(stored), env=blind, check=True)
    return {"result": "ok" if abs(lpds(models, sets) - plain)[0] < 1e-6 else "DIFFERS"}


def timed(device: str, count: int, rows: int, columns: int, options: Row) -> Row:
    sets = [made(rows, columns, seed, {}) for seed in range(count)]
    models, seconds = fitted(device, sets, options, {})
    figures = {"s": seconds, "steps replayed": Counted.replays, "LPDS": lpds(models, sets).mean()}
    return {"result": "ok"} | figures


def peer(device: str, count: int, rows: int, columns: int, options: Row) -> Row:
    """GPyTorch's batched exact GP: 300 steps of Adam to one point estimate for each data set."""
    import gpytorch

    sets, batch = [made(rows, columns, seed, {}) for seed in range(count)], torch.Size([count])
    x, y, new, truth = (
        torch.tensor(np.stack([getattr(data, name) for data in sets]), device=device)
        for name in ("x_train", "y_train", "x_test", "y_test")
    )

    class Model(gpytorch.models.ExactGP):
        def __init__(self) -> None:
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch))
            rbf = gpytorch.kernels.RBFKernel(ard_num_dims=columns, batch_shape=batch)
            rbf.lengthscale = columns**0.5
            self.kernel = gpytorch.kernels.ScaleKernel(rbf, batch_shape=batch)
            self.mean = gpytorch.means.ConstantMean(batch_shape=batch)

        def forward(self, x: Tensor) -> Any:
            return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    start, model = time.perf_counter(), Model().to(x)
    evidence = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    adam = torch.optim.Adam(model.parameters(), 0.1)
    with gpytorch.settings.fast_computations(False, False, False):
        for _ in range(options.get("train.steps", 300)):
            adam.zero_grad()
            (loss := -evidence(model(x), y).sum()).backward()
            adam.step()
        seconds = (loss.item(), time.perf_counter() - start)[1]
        with torch.no_grad():
            found = model.eval().likelihood(model(new))
            score = torch.distributions.Normal(found.mean, found.stddev).log_prob(truth).mean()
    return {"result": "ok", "s": seconds, "LPDS": float(score)}


def report(
    device: str, sizes: list[tuple[int, int, int]], rows: int = 120, options: Row | None = None
) -> Iterator[tuple[str, Row]]:
    """Yield each row as it ends. The first starts the device, so no timed one pays for that."""
    options, deadline = options or {}, time.monotonic() + LIMIT
    first, *checks = [(n, partial(compare, device, rows, options, c)) for n, c in CASES.items()]
    checks.append(("TF32, default device, pickle", partial(hostile, device, rows, options)))
    if device == "cuda" and torch.cuda.device_count() > 1:
        both = options | {"train.devices": 2}
        checks.append(("two devices", partial(compare, device, rows, both, {})))
    times = [
        (f"{name}: {count} of N={n} d={d}", partial(function, device, count, n, d, options))
        for count, n, d in sizes
        for name, function in {"flowgp": timed, "GPyTorch": peer}.items()
    ]
    for name, check in [first, *times[:2], *checks, *times[2:]]:
        yield name, _tried(check, min(ROW_LIMIT, deadline - time.monotonic()))


def _tried(check: Callable[[], Row], seconds: float) -> Row:
    try:
        if seconds > 1:
            with time_limit(seconds):
                return check()
    except TimedOut:
        pass
    except Exception as error:
        return {"result": f"FAILS: {type(error).__name__}: {error}".splitlines()[0]}
    return {"result": "OUT OF TIME"}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=SIZES, default="cuda", help="cpu rehearses")
    chosen, results = parser.parse_args().device, set()
    if chosen == "cuda" and (fault := gpu_fault()):
        sys.exit(f"torch cannot use a GPU: {fault}.")
    warnings.simplefilter("ignore", FlowGPWarning)
    graphs.Graph = Counted
    card = torch.cuda.get_device_name() if chosen == "cuda" else "the CPU"
    system = f"Python {platform.python_version()}, torch {torch.__version__}"
    print(f"flowgp {__version__} on {card}, with {system} and {machine.cpus()} CPUs", flush=True)
    for name, row in report(chosen, SIZES[chosen]):
        results.add(result := row.pop("result"))
        shown = (f"{k}: {v:.3f}" if isinstance(v, float) else f"{k}: {v}" for k, v in row.items())
        print(f"{name:<36}{result}", *shown, sep="   ", flush=True)
    sys.exit(results != {"ok"})
