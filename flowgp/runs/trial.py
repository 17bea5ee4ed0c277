"""Run one configured fit and score it, without touching the disk: a worker may not share one."""

import contextlib
import math
import os
import platform
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from flowgp.config.run import RunConfig
from flowgp.data.dataset import Dataset
from flowgp.data.export import to_csv
from flowgp.data.sources import Source, digest, make_dataset
from flowgp.errors import FlowGPError, FlowGPWarning, MachineError, NumericalError, warn
from flowgp.inference.result import Progress
from flowgp.model import storage
from flowgp.model.devices import is_device_error
from flowgp.model.fit import fit
from flowgp.model.posterior import Posterior
from flowgp.plots import theta_png
from flowgp.runs.outcome import Cause, Curve, Info, Outcome, Result, thinned


@dataclass
class Callbacks:
    """How a fit keeps in touch with whoever runs it."""

    save: Callable[[bytes, Curve], None]
    """Gets a checkpoint and the ELBO curve every `train.checkpoint_seconds`."""
    stop: Callable[[Progress], bool] = lambda progress: False
    prune: Callable[[int, float], bool] | None = None
    """Gets the step and the validation LPDS every `search.grace_steps`. True drops the fit."""
    note: Callable[[str], None] = lambda message: None


class _Pruned(Exception):
    def __init__(self, step: int, score: float) -> None:
        self.result = Result("stopped", steps=step, validation_lpds=score)


def execute(
    config: RunConfig,
    source: Source,
    callbacks: Callbacks,
    checkpoint: bytes | None,
    threads: int | None,
    gpus: float | None = None,
) -> Outcome:
    """The outcome of the fit. Whatever goes wrong makes a failed outcome, not an exception.

    `threads` and `gpus` are what has been reserved for it, or None for all that it sees.
    """
    info = Info(time.time(), host=platform.node(), pid=os.getpid(), resumed=checkpoint is not None)
    info.gpus = os.environ.get("CUDA_VISIBLE_DEVICES")
    with _noted(callbacks.note) as info.notes, _threads(threads):
        info.threads = torch.get_num_threads()
        try:
            data = make_dataset(config.data, source)
            info.data_digest = digest(data)
            outcome = _fit(config.completed(), data, callbacks, checkpoint, gpus or 1, info)
        except _Pruned as pruned:
            outcome = Outcome.of(config, pruned.result)
        except Exception as error:
            kind = "" if isinstance(error, FlowGPError) else f"{type(error).__name__}: "
            outcome = Outcome.failed(config, f"{kind}{error}", _cause(error))
            info.traceback = traceback.format_exc()
    outcome.info, info.ended = info, time.time()
    return outcome


def _cause(error: Exception) -> Cause:
    if isinstance(error, MachineError | torch.OutOfMemoryError):
        return "lost"
    return "device" if is_device_error(error) else "error"


def _fit(
    config: RunConfig,
    data: Dataset,
    callbacks: Callbacks,
    checkpoint: bytes | None,
    gpus: float,
    info: Info,
) -> Outcome:
    inner = _with_validation_rows(data, config) if config.search.samples else None
    rows = inner or data
    due, rung, info.rows = time.monotonic() + config.train.checkpoint_seconds, 1, len(rows.y_train)

    def watch(progress: Progress, model: Callable[[], Posterior]) -> bool:
        nonlocal due, rung
        stop, now = callbacks.stop(progress), time.monotonic()
        if progress.checkpoint and (stop or now >= due):
            callbacks.save(progress.checkpoint(), thinned(progress.curve, config))
            took = time.monotonic() - now  # large checkpoints come less often
            due = now + max(config.train.checkpoint_seconds, 20 * took)
        grace = config.search.grace_steps
        if inner and callbacks.prune and progress.draws and progress.step >= rung * grace:
            rung = progress.step // grace + 1
            score = float(_predictions(model(), inner)["log_density"].mean())
            if callbacks.prune(progress.step, score):
                raise _Pruned(progress.step, score)
        return stop

    model = fit(rows.x_train, rows.y_train.to_numpy(), config, watch, checkpoint, min(gpus, 1))
    relevance, truth = model.relevance(), None
    tables = {"posterior.csv": model.draws(), "relevance.csv": relevance}
    scores = {"lpds_oracle": data.lpds_oracle}
    if len(data.y_test):
        test = tables["predictions.csv"] = _predictions(model, data)
        scores["lpds"] = test["log_density"].mean()
        scores["rmse"] = math.sqrt((test["mean"] - test["observed"]).pow(2).mean())
        scores["coverage_90"] = test["cdf"].between(0.05, 0.95).mean()
    if inner:
        scores["validation_lpds"] = _predictions(model, inner)["log_density"].mean()
    values = model.summary | {name: float(x) for name, x in scores.items() if x is not None}
    if bad := [k for k, x in values.items() if isinstance(x, float) and not math.isfinite(x)]:
        raise NumericalError(f"The fit's {bad[0]} is not finite. Try a lower train.lr.")

    if config.model.mean == "linear":
        tables["coefficients.csv"] = model.coefficients()
    if curve := thinned(model.curve.tolist(), config):
        tables["elbo.csv"] = pd.DataFrame(curve, columns=["step", "elbo"])
    if data.true_theta is not None:  # on the covariates as the kernel sees them
        truth = data.true_theta[model.preprocessor.names] * model.preprocessor.scale**2
        tables["true_theta.csv"] = truth.rename_axis("name").reset_index(name="theta")
    status = "stopped" if model.summary["stopped"] else "finished"
    outcome = Outcome.of(config, Result.among(values | {"status": status}))
    outcome.files |= {name: to_csv(table) for name, table in tables.items()}
    outcome.files["model.flowgp"] = storage.dumps(model)
    try:
        outcome.files["theta.png"] = theta_png.draw(relevance, model.threshold, truth)
    except OSError as error:  # a font that this machine lacks must not cost the fit
        warn(f"theta.png could not be drawn: {error}")
    info.device, info.signal = model.summary["device"], model.summary["signal"]
    info.recoveries, info.threshold = model.summary["recoveries"], model.threshold
    index = {name: j for j, name in enumerate(model.preprocessor.names)}
    info.places = [index[name] for name in relevance["name"]]
    return outcome


def _predictions(model: Posterior, data: Dataset) -> pd.DataFrame:
    y = data.y_test.to_numpy(np.float64)
    batches = [
        np.c_[y[rows], mix.mean(), mix.std(), mix.log_density(y[rows]), mix.cdf(y[rows])]
        for rows, mix in model.predictive(data.x_test)
    ]
    columns = ["observed", "mean", "std", "log_density", "cdf"]
    return pd.DataFrame(np.concatenate(batches), columns=columns)


def _with_validation_rows(data: Dataset, config: RunConfig) -> Dataset:
    """The training rows alone, split again. A search never sees the test rows."""
    order = np.random.default_rng(config.data.seed).permutation(len(data.y_train))
    held = math.ceil(config.search.validation_fraction * len(order))
    train, validation = np.sort(order[held:]), np.sort(order[:held])
    x, y = data.x_train.iloc, data.y_train.iloc
    return Dataset(x[train], y[train], x[validation], y[validation])


@contextlib.contextmanager
def _noted(note: Callable[[str], None]) -> Iterator[list[str]]:
    notes: list[str] = []

    def keep(message: Warning | str, *_: object) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            note(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", FlowGPWarning)
        warnings.showwarning = keep  # type: ignore[assignment]
        yield notes


@contextlib.contextmanager
def _threads(count: int | None) -> Iterator[None]:
    """Set the threads, and undo whatever a plugin does to them or to the default dtype."""
    before, dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(count or before)
    try:
        with threadpool_limits(count, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
        torch.set_default_dtype(dtype)
