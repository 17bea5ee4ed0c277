"""A worker: one Tune trial that runs batch after batch, for as long as the driver has any.

It needs no shared disk: the data come through Ray, and configs and payloads through `rpc`.
"""

import contextlib
import dataclasses
import os
import shutil
import signal
import time
import uuid
from collections.abc import Generator
from pathlib import Path

import ray

from flowgp.config.callbacks import build
from flowgp.config.run import RunConfig
from flowgp.data.sources import source_key
from flowgp.environment import USER_HOME, gc_paused
from flowgp.errors import FlowGPError
from flowgp.runs.folder import FitFolder
from flowgp.runs.payload import Curve, Payload
from flowgp.sweep.messages import (
    Assigned,
    Checkpoint,
    Done,
    Proceed,
    Ready,
    RunBatch,
    Stop,
    Validated,
    WorkerContext,
)
from flowgp.sweep.rpc import Client, Disconnected

POLL_EVERY = 0.5
"""Seconds between the calls of a worker that is told to wait."""


def serve(number: int, context: WorkerContext) -> None:
    """Run the batches that the driver assigns, until it replies `Stop` or is gone."""
    client, ready = Client(context.driver, number), _prepare(context)
    with contextlib.suppress(Disconnected):
        reply = client.call(ready)
        while not isinstance(reply, Stop):
            if isinstance(reply, RunBatch):
                with contextlib.closing(_fit(reply, context, client)) as ended:
                    for trial, payload in ended:
                        reply = client.call(_stage_files(trial, payload, context.staging))
                        if not isinstance(reply, Proceed):
                            break
            else:
                time.sleep(POLL_EVERY)
                reply = client.call(ready)


def _prepare(context: WorkerContext) -> Ready:
    """Make this process like the driver's, and raise if it cannot run the sweep's trials."""
    if USER_HOME in os.environ:  # only Ray's own processes need the private one
        os.environ["HOME"] = os.environ[USER_HOME]
    os.environ.update(context.variables)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])  # see deploy/shielded.py
    with contextlib.suppress(OSError):  # where a plugin's relative paths point in a single fit
        os.chdir(context.directory)
    gpus = tuple(map(str, ray.get_gpu_ids()))
    if not gpus:  # Ray would leave it all the node's GPUs, which others have reserved
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    with gc_paused():
        context.code.load()
        import flowgp.runs.trial  # noqa: F401  (so that no trial's time limit pays for it)
        from flowgp.model.devices import gpu_fault

    faults = map(gpu_fault, range(len(gpus) * context.needs_gpu))
    return Ready(gpus, next(filter(None, faults), None))


def _stage_files(trial: int, payload: Payload, staging: Path) -> Done:
    """Write the payload's files to the driver's disk if it is shared, or else send them along.

    Only the driver moves them into the trial's folder, since it may have given up on this worker.
    """
    folder = FitFolder(staging / uuid.uuid4().hex)
    with contextlib.suppress(OSError, FlowGPError):
        if payload.cause is None:
            folder.path.mkdir()
            folder.write_files(payload)
            return Done(trial, dataclasses.replace(payload, files={}), folder.path)
    shutil.rmtree(folder.path, ignore_errors=True)
    return Done(trial, payload)


def _fit(
    batch: RunBatch, context: WorkerContext, client: Client
) -> Generator[tuple[int, Payload], None, None]:
    """Yield each trial's number and payload, as it ends."""
    import torch

    from flowgp.runs.trial import Job, TrialCallbacks, execute_batch

    def job(assigned: Assigned) -> Job:
        def save(state: bytes, curve: Curve) -> None:
            client.call(Checkpoint(assigned.trial, state, curve))

        def prune(step: int, score: float) -> bool:
            return isinstance(client.call(Validated(assigned.trial, step, score)), Stop)

        config = RunConfig.model_validate_json(assigned.config)
        reporting = TrialCallbacks(save, lightning=lambda config: build(config.callbacks))
        reporting.prune = prune if config.search.asha else None
        return Job(config, context.sources[source_key(config.data)], reporting, assigned.checkpoint)

    jobs = list(map(job, batch.trials))
    try:
        for index, payload in execute_batch(jobs, batch.cpus, batch.gpus, batch.timeout):
            yield batch.trials[index].trial, payload
    finally:
        with contextlib.suppress(RuntimeError):  # a GPU that has failed; the payloads say so
            torch.cuda.empty_cache()  # others may share it
