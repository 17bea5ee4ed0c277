"""What runs in a Tune trial: one fit after another, for as long as the driver has any.

It needs no shared disk: the data come through Ray, and jobs and payloads through the mailbox.
"""

import contextlib
import dataclasses
import os
import shutil
import signal
import time
import uuid
from pathlib import Path

import ray

from flowgp import deferral
from flowgp.config.callbacks import build
from flowgp.config.run import RunConfig
from flowgp.data.sources import source_key
from flowgp.environment import USER_HOME, importing
from flowgp.errors import FlowGPError
from flowgp.runs.folder import FitFolder
from flowgp.runs.payload import Curve, Payload
from flowgp.sweep.mailbox import Disconnected, Line
from flowgp.sweep.messages import Briefing, Checkpoint, Done, Job, Ready, Stop, Validated

WAIT = 0.5


def serve(number: int, briefing: Briefing) -> None:
    line, ready = Line(briefing.driver, number), _prepare(briefing)
    with contextlib.suppress(Disconnected):
        reply = line.ask(ready)
        while not isinstance(reply, Stop):
            if isinstance(reply, Job):
                reply = line.ask(_deliver(_fit(reply, briefing, line), briefing.staging))
            else:
                time.sleep(WAIT)
                reply = line.ask(ready)


def _prepare(briefing: Briefing) -> Ready:
    """Make this process like the driver's, and raise if it cannot run the sweep's trials."""
    if USER_HOME in os.environ:  # only Ray's own processes need the private one
        os.environ["HOME"] = os.environ[USER_HOME]
    os.environ.update(briefing.variables)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])  # see deploy/shielded.py
    with contextlib.suppress(OSError):  # where a plugin's relative paths point in a single fit
        os.chdir(briefing.directory)
    gpus = tuple(map(str, ray.get_gpu_ids()))
    if not gpus:  # Ray would leave it all the node's GPUs, which others have reserved
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    deferral.install()
    with importing():
        briefing.code.load()
        import flowgp.runs.trial  # noqa: F401  (so that no trial's time limit pays for it)
        from flowgp.model.devices import gpu_fault

    faults = map(gpu_fault, range(len(gpus) * briefing.needs_gpu))
    return Ready(gpus, next(filter(None, faults), None))


def _deliver(payload: Payload, staging: Path) -> Done:
    """Write the files where the driver need only rename them, or else send them.

    Only the driver puts them in their place, since it may have given up on this worker.
    """
    folder = FitFolder(staging / uuid.uuid4().hex)
    with contextlib.suppress(OSError, FlowGPError):
        if payload.cause is None:
            folder.path.mkdir()
            folder.write_files(payload)
            return Done(dataclasses.replace(payload, files={}), folder.path)
    shutil.rmtree(folder.path, ignore_errors=True)
    return Done(payload)


def _fit(job: Job, briefing: Briefing, line: Line) -> Payload:
    import torch

    from flowgp.runs.trial import Contact, execute

    def save(state: bytes, curve: Curve) -> None:
        line.ask(Checkpoint(state, curve))

    config = RunConfig.model_validate_json(job.config)
    contact = Contact(save, lightning=lambda config: build(config.callbacks))
    if config.search.asha:
        contact.prune = lambda step, score: isinstance(line.ask(Validated(step, score)), Stop)
    source = briefing.sources[source_key(config.data)]
    payload = execute(config, source, contact, job.checkpoint, job.cpus, job.gpus)
    with contextlib.suppress(RuntimeError):  # a GPU that has failed; the payload says so
        torch.cuda.empty_cache()  # others may share it
    return payload
