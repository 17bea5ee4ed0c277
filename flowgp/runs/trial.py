"""Run a batch of configured fits and score them. It writes no file: a worker may share no disk."""

import contextlib
import dataclasses
import functools
import math
import os
import platform
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from flowgp import batching
from flowgp.config.passwords import redact
from flowgp.config.plugin import Generated
from flowgp.config.run import RunConfig
from flowgp.config.search import OWN_FIGURES
from flowgp.data import replicates, splits, tabular, targets, units
from flowgp.data.columns import label
from flowgp.data.dataset import Dataset
from flowgp.data.export import to_csv
from flowgp.data.sources import Source, digest, for_fit
from flowgp.errors import FlowGPError, MachineError, NumericalError, warn
from flowgp.inference.result import Progress
from flowgp.model import oracle, storage
from flowgp.model.devices import is_device_error
from flowgp.model.fit import fitting
from flowgp.model.posterior import Posterior
from flowgp.outcomes.several import suffixes
from flowgp.plots import theta_png
from flowgp.runs import blame, chosen, metrics
from flowgp.runs.checks import Check, Rungs, recent_elbo
from flowgp.runs.payload import CHOICES, FIELDS, Cause, Curve, FitResult, Info, Payload, downsampled
from flowgp.runs.ranking import Ranking


@dataclass
class TrialCallbacks:
    """The callbacks through which a fit reports to its caller: a single run or a sweep's worker."""

    save: Callable[[bytes, Curve], None]
    """Gets a checkpoint and the ELBO curve every `train.checkpoint_seconds`."""
    stop: Callable[[Progress], bool] = lambda progress: False
    """Gets the progress of training. True stops the fit early."""
    check: Callable[[Check], None] | None = None
    """Gets the fit's scores at each of ASHA's checks."""
    note: Callable[[str], None] = lambda message: None
    """Gets each distinct warning."""
    lightning: Callable[[RunConfig], list[Any]] = lambda config: []
    """Builds the config's Lightning callbacks."""


class Job(NamedTuple):
    """One fit to run, from its `checkpoint` if it has one."""

    config: RunConfig
    source: Source
    reporting: TrialCallbacks
    checkpoint: bytes | None = None


class _Batch(NamedTuple):
    """What a fit knows of its batch."""

    fits: int
    gpu_share: float
    timeout: float


class _TimedOut(FlowGPError):
    pass


def execute(
    config: RunConfig,
    source: Source,
    reporting: TrialCallbacks,
    checkpoint: bytes | None,
    threads: int | None,
    gpus: float | None = None,
) -> Payload:
    """`execute_batch`, for a batch of one."""
    ((_, payload),) = execute_batch([Job(config, source, reporting, checkpoint)], threads, gpus)
    return payload


def execute_batch(
    jobs: Sequence[Job],
    threads: int | None,
    gpus: float | None = None,
    timeout: float | None = None,
) -> Iterator[tuple[int, Payload]]:
    """Make the data, fit together and score. Yields each job's index and payload as it ends.

    Any error gives a failed payload, not an exception. `threads` and `gpus` are what has been
    reserved for the batch, or None for all that it sees. A fit fails once its share of the time has
    passed `timeout`; ending one that hangs is up to the caller.
    """
    batch = _Batch(len(jobs), min(gpus or 1, 1), timeout or math.inf)
    infos = [Info(host=platform.node(), pid=os.getpid()) for _ in jobs]

    secrets = functools.cache(lambda index: jobs[index].config.variables())

    def clean(index: int, text: str) -> str:
        """An error or a warning may quote a URI with its password, or a secret of the config."""
        return redact(text, variables=secrets(index))

    def note(index: int, warning: Warning) -> None:
        if (message := clean(index, str(warning))) not in infos[index].notes:
            infos[index].notes.append(message)
            jobs[index].reporting.note(message)

    works = (_trial(job, batch, info) for job, info in zip(jobs, infos, strict=True))
    outcomes = batching.together(works, note)
    for _ in jobs:
        with _threads(threads):
            index, outcome = next(outcomes)
        info = infos[index]
        if isinstance(outcome, Exception):
            outcome = _payload_of(outcome, jobs[index].config, info)
        if error := outcome.result.error:
            outcome.result = outcome.result._replace(error=clean(index, error))
        outcome.info, info.ended = info, time.time()
        info.traceback = info.traceback and clean(index, info.traceback)
        yield index, outcome


def _payload_of(error: BaseException, config: RunConfig, info: Info) -> Payload:
    if isinstance(error, _TimedOut):
        return Payload.failed(config, blame.with_plugins(str(error), config), "timeout")
    error = error.__cause__ or error if isinstance(error, batching.Exited) else error
    info.traceback = "".join(traceback.format_exception(error))
    return Payload.failed(config, blame.described(error, config), _cause(error))


def _cause(error: BaseException) -> Cause:
    if isinstance(error, MachineError | torch.OutOfMemoryError):
        return "lost"
    return "device" if is_device_error(error) else "error"


def _trial(job: Job, batch: _Batch, info: Info) -> batching.Work[Payload]:
    config, source, reporting, checkpoint = job
    info.started, info.resumed = time.time(), checkpoint is not None
    info.gpus, info.threads = os.environ.get("CUDA_VISIBLE_DEVICES"), torch.get_num_threads()
    config, data = for_fit(config, source)
    info.data_digest = digest(data, isinstance(config.data, Generated))
    config = config.completed()
    inner = _with_validation_rows(data, config) if config.search.holds_out else None
    rows = inner or data
    due, info.rows = time.monotonic() + config.train.checkpoint_seconds, len(rows.y_train)
    rungs = Rungs(config.search.grace_steps, info.resumed)

    def require_time(seconds: float) -> None:
        if seconds > batch.timeout:
            raise _TimedOut(blame.timed_out(batch.timeout))

    def on_progress(progress: Progress, model: Callable[[], Posterior]) -> bool:
        nonlocal due
        require_time(progress.seconds)
        stop, now = reporting.stop(progress), time.monotonic()
        if progress.checkpoint and (stop or now >= due):
            reporting.save(progress.checkpoint(), downsampled(progress.curve, config))
            took = time.monotonic() - now  # large checkpoints come less often
            due = now + max(config.train.checkpoint_seconds, 20 * took * batch.fits)
        if reporting.check and (rung := rungs.reached(progress)):
            ranking = Ranking.of_search(config.search)[0].steering
            scores = {"elbo": recent_elbo(progress.curve)}
            if inner:
                scores = _validation_scores(_for_scoring(model()), inner, config)
            if (score := scores[ranking.metric]) is not None:  # an ELBO so far is not the fit's
                reporting.check(
                    Check(rung, progress.step, ranking.merit(score), scores if inner else {})
                )
        return stop

    info.row_noun = "line" if rows.y_train.index.name == "line" else "row"
    model = yield from fitting(
        rows.x_train,
        rows.y_train,
        config.fit_settings(),
        on_progress,
        checkpoint,
        batch.gpu_share,
        reporting.lightning(config),
        groups=_units(rows),
        conventions=source.conventions,
        fits=batch.fits,
        x_test=data.x_test,
    )
    require_time(batching.spent())
    return _scored(_for_scoring(model), config, data, inner, info)


def _scored(
    model: Posterior, config: RunConfig, data: Dataset, inner: Dataset | None, info: Info
) -> Payload:
    """The payload of a fitted model. `inner` has the validation rows of a search.

    A large fit that was stopped is not scored, so that it ends within seconds.
    """
    relevance = model.relevance()
    values = {name: model.summary.get(name) for name in FIELDS}
    if hurried := model.summary["stopped"] and model.joint.process.size.is_large:
        data = dataclasses.replace(data, x_test=data.x_test[:0], y_test=data.y_test[:0])
    values["lpds_oracle"] = oracle.lpds(data) if data.truth else data.lpds_oracle
    if bad := [k for k, x in values.items() if isinstance(x, float) and not math.isfinite(x)]:
        raise NumericalError(f"The fit's {bad[0]} is not finite. Try a lower train.lr.")
    values |= metrics.built_in(model, data)
    values["chosen"] = chosen.described(model.summary)
    values["status"] = "stopped" if model.summary["stopped"] else "finished"
    files = _files(model, relevance, data, config, info)
    files["model.flowgp"] = storage.dumps(model)
    try:
        values |= {} if hurried else metrics.from_plugins(model, data, config, values)
        values |= _validation_scores(model, inner, config) if inner and not hurried else {}
    except FlowGPError as error:  # the model and its other scores are kept
        values |= {"status": "failed", "error": str(error)}
        info.traceback = traceback.format_exc()
    payload = Payload.of(config, FitResult.of(values))
    payload.files |= files
    payload.cause = "error" if payload.result.error else None
    return payload


def _files(
    model: Posterior, relevance: pd.DataFrame, data: Dataset, config: RunConfig, info: Info
) -> dict[str, bytes]:
    """The fit's tables and `theta.png`, by file name. Records in `info` how to read them."""
    tables, truth = {"posterior.csv": model.draws(), "relevance.csv": relevance}, None
    names = model.joint.outcome.names
    if len(data.y_test):
        tables["predictions.csv"] = pd.DataFrame(model.held_out(data.x_test, data.y_test))
    if (outliers := model.summary.get("outliers")) is not None:
        tables["outliers.csv"] = pd.DataFrame(outliers)
    if correlation := model.summary.get("correlation"):
        matrix = pd.DataFrame(correlation, list(names), list(names))
        tables["correlation.csv"] = matrix.reset_index(names="output", allow_duplicates=True)
    if config.model.mean == "linear":
        tables["coefficients.csv"] = model.coefficients()
    if curve := downsampled(model.curve.tolist(), config):
        tables["elbo.csv"] = pd.DataFrame(curve, columns=["step", "elbo"])
    if data.true_theta is not None:  # on the covariates as the kernel sees them
        encoding = model.preprocessor
        spread = encoding.unscaled(model.x).std(0) if encoding.warps else encoding.scale
        truth = data.true_theta[encoding.names] * spread**2
        tables["true_theta.csv"] = truth.rename_axis("name").reset_index(name="theta")
    files = {name: to_csv(table) for name, table in tables.items()}
    try:
        files["theta.png"] = theta_png.draw(relevance, model.threshold, truth)
    except OSError as error:  # a font that this machine lacks must not cost the fit
        warn(f"theta.png could not be drawn: {error}")
    info.device, info.signal = model.summary["device"], model.summary["signal"]
    if config.model.likelihood == "bernoulli":
        info.classes = [*map(label, names)]
    else:
        info.outputs = dict(zip(suffixes(names), names, strict=True))
    for name in CHOICES:
        setattr(info, name, model.summary[name])
    info.recoveries, info.threshold = model.summary["recoveries"], model.threshold
    index = {name: j for j, name in enumerate(model.preprocessor.covariates)}
    info.places = [index[name] for name in relevance["name"]]
    return files


def _for_scoring(model: Posterior) -> Posterior:
    """A copy of the model that caches its last prediction, which all metrics then share."""
    summary = model.summary or {"signal": True}  # one that is still training has none
    return dataclasses.replace(model, summary=summary, last_prediction=model.last_prediction or {})


def _validation_scores(model: Posterior, rows: Dataset, config: RunConfig) -> metrics.Scores:
    """The LPDS of the validation rows, and the metrics of theirs that the search optimises."""
    scores = metrics.built_in(model, rows)
    wanted = [name for name in config.search.metrics if name not in OWN_FIGURES]
    if not scores.keys() >= set(wanted):
        scores |= metrics.from_plugins(model, rows, config, scores)
    for name in (name for name in wanted if name not in scores):
        raise FlowGPError(
            f"search.metric={name} is not known. The choices are: {', '.join(scores)}."
        )
    return {f"validation_{name}": scores[name] for name in ["lpds", *wanted]}


def _with_validation_rows(data: Dataset, config: RunConfig) -> Dataset:
    """Split validation rows off the training rows, so that a search never sees the test rows."""
    is_classes = config.model.likelihood == "bernoulli"
    classes = targets.checked(data.y_train, config.model).values if is_classes else None
    covariates = tabular.telling(data.x_train, data.groups_train, config.data)
    train, validation = splits.for_validation(
        replicates.sources(covariates, data.y_train),
        config.search.validation_fraction,
        config.data.seed,
        _units(data),
        classes,
    )
    x, y = data.x_train.iloc, data.y_train.iloc
    groups = None if data.groups_train is None else data.groups_train.iloc[train]
    parts = x[train], y[train], x[validation], y[validation]
    return Dataset(*parts, from_arrays=data.from_arrays, groups_train=groups)


def _units(data: Dataset) -> np.ndarray | None:
    return None if data.groups_train is None else units.numbered(data.groups_train)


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
