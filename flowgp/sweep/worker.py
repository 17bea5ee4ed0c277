"""A worker process: it makes itself like the driver, and then fits what it is given.

It needs no shared disk: data, configs, checkpoints and results all travel through Ray.
"""

import contextlib
import os
import signal
from typing import Any, Protocol

from flowgp import machine
from flowgp.config.callbacks import build
from flowgp.config.run import RunConfig
from flowgp.data.sources import source_key
from flowgp.environment import USER_HOME
from flowgp.sweep.messages import Assigned, Checked, Checkpoint, Done, Order, Ready, WorkerContext


class Outbox(Protocol):
    """Where a worker's events go. Each method raises once its batch has been stopped."""

    def send(self, event: Any) -> None: ...
    def ask(self, event: Any, **metrics: float) -> None: ...
    def require_open(self) -> None: ...


class Worker:
    """Raises if this process cannot run the sweep's trials."""

    def __init__(self, context: WorkerContext, gpus: tuple[str, ...]) -> None:
        self.context, self.gpus, self.has_fitted = context, gpus, False
        if USER_HOME in os.environ:  # only Ray's own processes need the private one
            os.environ["HOME"] = os.environ[USER_HOME]
        os.environ.update(context.variables)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])  # see deploy/shielded.py
        if not gpus:  # Ray would leave it all the node's GPUs, which others have reserved
            os.environ["CUDA_VISIBLE_DEVICES"] = ""
        self._enter_directory()
        context.code.load()
        import flowgp.runs.trial  # noqa: F401  (so that no trial's time limit pays for it)

    def ready(self) -> Ready:
        from flowgp.model.devices import gpu_fault

        faults = map(gpu_fault, range(len(self.gpus) * self.context.needs_gpu))
        return Ready(self.gpus, next(filter(None, faults), None), self.has_fitted)

    def fit(self, order: Order, outbox: Outbox) -> None:
        """Fit the order's trials together, and send each one's payload as it ends."""
        import torch

        from flowgp.runs.trial import Job, TrialCallbacks, execute_batch

        def job(assigned: Assigned) -> Job:
            trial, config = assigned.trial, RunConfig.model_validate_json(assigned.config)
            reporting = TrialCallbacks(
                save=lambda state, curve: outbox.send(Checkpoint(trial, state, curve)),
                stop=lambda progress: bool(outbox.require_open()),  # type: ignore[func-returns-value]
                lightning=lambda config: build(config.callbacks),
                title=assigned.title,
            )
            if assigned.is_checked:
                reporting.check = lambda check: outbox.ask(
                    Checked(trial, check.step, check.scores), rung=check.rung, merit=check.merit
                )
            source = self.context.sources[source_key(config.data)]
            return Job(config, source, reporting, assigned.checkpoint)

        self.has_fitted = True
        self._enter_directory()
        jobs = list(map(job, order.trials))
        try:
            # So a fit that eats the memory fails by itself. CUDA maps far more than it uses.
            with contextlib.nullcontext() if self.gpus else machine.memory_capped():
                for index, payload in execute_batch(jobs, order.cpus, order.gpus, order.timeout):
                    outbox.send(Done(order.trials[index].trial, payload))
        finally:
            with contextlib.suppress(RuntimeError):  # a GPU that has failed; the payloads say so
                torch.cuda.empty_cache()  # others may share it

    def _enter_directory(self) -> None:
        with contextlib.suppress(OSError):  # where a plugin's relative paths point in a single fit
            os.chdir(self.context.directory)
