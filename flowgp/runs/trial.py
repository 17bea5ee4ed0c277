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
import torch
from threadpoolctl import threadpool_limits

from flowgp import batching
from flowgp.config.keys import Tree
from flowgp.config.passwords import redact
from flowgp.config.plugin import Generated
from flowgp.config.run import RunConfig
from flowgp.config.search import OWN_FIGURES
from flowgp.data import replicates, splits, tabular, targets, units
from flowgp.data.dataset import Dataset
from flowgp.data.sources import Source, digest, for_fit, unsplit_digest
from flowgp.errors import FlowGPError, MachineError
from flowgp.inference.result import Progress
from flowgp.model.devices import is_device_error
from flowgp.model.fit import fitting
from flowgp.model.posterior import Posterior
from flowgp.runs import blame, fit_files, metrics, provenance
from flowgp.runs.checks import Check, Rungs, recent_elbo
from flowgp.runs.payload import Cause, Curve, FitResult, Info, Payload, downsampled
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
    failed: Callable[[BaseException], None] = lambda error: None
    """Gets the exception that has failed the fit."""
    title: str = ""
    """What its picture calls the fit."""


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
            outcome = _payload_of(outcome, jobs[index], info)
        if error := outcome.result.error:
            outcome.result = outcome.result._replace(error=clean(index, error))
        outcome.info, info.ended = info, time.time()
        info.traceback = info.traceback and clean(index, info.traceback)
        yield index, outcome


def _payload_of(error: BaseException, job: Job, info: Info) -> Payload:
    config = job.config
    if isinstance(error, _TimedOut):
        return Payload.failed(config, blame.with_plugins(str(error), config), "timeout")
    error = error.__cause__ or error if isinstance(error, batching.Exited) else error
    _record_failure(error, job.reporting, info)
    return Payload.failed(config, blame.described(error, config), _cause(error))


def _record_failure(error: BaseException, reporting: TrialCallbacks, info: Info) -> None:
    info.traceback = "".join(traceback.format_exception(error))
    reporting.failed(error)


def _cause(error: BaseException) -> Cause:
    if isinstance(error, MachineError | torch.OutOfMemoryError):
        return "lost"
    return "device" if is_device_error(error) else "error"


def _trial(job: Job, batch: _Batch, info: Info) -> batching.Work[Payload]:
    config, source, reporting, checkpoint = job
    info.started, info.resumed = time.time(), checkpoint is not None
    info.gpus, info.threads = os.environ.get("CUDA_VISIBLE_DEVICES"), torch.get_num_threads()
    info.versions = provenance.versions(config)
    config, data = for_fit(config, source)
    info.data_digest = digest(data, isinstance(config.data, Generated))
    config = config.completed()
    inner = _with_validation_rows(data, config) if config.search.holds_out else None
    rows = inner or data
    info.rows, info.test_rows = len(rows.y_train), len(data.y_test)
    if isinstance(config.data, Generated) or source.test_table is not None:  # else the config tells
        info.table_digest = unsplit_digest(data)

    def scored(model: Any, values: Tree, files: dict[str, bytes], hurried: bool = False) -> Payload:
        """A large fit that was stopped is `hurried`: it goes unscored, to end within seconds."""
        fit_files.describe_target(model.outcome, rows, info)
        values |= metrics.built_in(model, data)
        try:
            values |= {} if hurried else metrics.from_plugins(model, data, config, values)
            values |= _validation_scores(model, inner, config) if inner and not hurried else {}
        except FlowGPError as error:  # the model and its other scores are kept
            values |= {"status": "failed", "error": str(error)}
            _record_failure(error, reporting, info)
        payload = Payload.of(config, FitResult.of(values))
        payload.files |= files
        payload.cause = "error" if payload.result.error else None
        return payload

    if config.is_baseline:
        from flowgp.runs.baseline import Baseline

        began = batching.spent()
        baseline = Baseline.fit(config, rows, source.conventions)
        return scored(
            baseline, *fit_files.of_baseline(baseline, data, batching.spent() - began, info)
        )
    due = time.monotonic() + config.train.checkpoint_seconds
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
    if hurried := model.summary["stopped"] and model.joint.process.size.is_large:
        data = dataclasses.replace(data, x_test=data.x_test[:0], y_test=data.y_test[:0])
    model = _for_scoring(model)
    values, files = fit_files.of_posterior(model, data, reporting.title, info)
    return scored(model, values, files, hurried)


def _for_scoring(model: Posterior) -> Posterior:
    """A copy of the model that caches its last prediction, which all metrics then share."""
    summary = model.summary or {"signal": True}  # one that is still training has none
    return dataclasses.replace(model, summary=summary, last_prediction=model.last_prediction or {})


def _validation_scores(model: Any, rows: Dataset, config: RunConfig) -> metrics.Scores:
    """The LPDS of the validation rows, and the metrics of theirs that the search optimises."""
    scores = metrics.built_in(model, rows)
    wanted = [name for name in config.search.metrics if name not in OWN_FIGURES]
    if not scores.keys() >= set(wanted):
        scores |= metrics.from_plugins(model, rows, config, scores)
    for name in (name for name in wanted if name not in scores):
        raise FlowGPError(
            f"search.metric={name} is not known. The choices are: {', '.join(scores)}."
        )
    return {f"validation_{name}": scores[name] for name in ["lpds", *wanted] if name in scores}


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
    sides = dict(zip(("x_train", "y_train", "x_test", "y_test"), parts, strict=True))
    return dataclasses.replace(data, **sides, groups_train=groups)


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
