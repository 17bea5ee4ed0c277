"""Runs a sweep's batches in the test's own process. That needs no Ray, and takes no time to start.

All else is real: the planner, the dispatcher, the worker, the folder and MLflow.
"""

import itertools
import types
from pathlib import Path

from flowgp.environment import variables
from flowgp.sweep import execution
from flowgp.sweep.batches import Planner
from flowgp.sweep.dispatch import Dispatcher
from flowgp.sweep.health import Health
from flowgp.sweep.messages import WorkerContext
from flowgp.sweep.progress import live_progress
from flowgp.sweep.resources import Node
from flowgp.sweep.supply import Supply
from flowgp.sweep.worker import Worker

NODES = {"here": Node("here", "here", "127.0.0.1", {"CPU": 1, "memory": 2**34})}


class Trial:
    """Stands for a Tune trial, and collects its worker's events. ASHA is not there to prune."""

    def __init__(self, worker):
        self.worker, self.events = worker, [worker.ready()]
        self.send = self.events.append

    def assign(self, order):
        self.worker.fit(order, self)

    def ask(self, event, **metrics): ...

    def require_open(self): ...

    def finish(self): ...

    def kill(self): ...


def run(state, settings, workload, begin, caught):
    """In the place of `execution.run`."""
    state.output_dir.upgrade_format()
    code = types.SimpleNamespace(load=lambda: None)  # this process has it
    context = WorkerContext(workload.sources, code, False, Path.cwd(), state.jobs.variables)
    health, planner = Health(lambda: NODES), Planner(workload.sources, settings.batch_size)
    plan = execution.planned(state, settings, workload, planner, health)
    dispatcher = Dispatcher(Supply(state, settings, health, plan))
    begin()
    restored = variables({"CUDA_VISIBLE_DEVICES": "", **context.variables}, force=True)
    with restored, workload.code.activated(), live_progress(state):
        worker = Worker(context, gpus=())
        for key in map(str, itertools.count()):
            if caught or not dispatcher.supply.suggest(key):
                break
            dispatcher.started(key, trial := Trial(worker))
            while trial.events:
                dispatcher.heard(key, "here", [trial.events.pop(0)])
                state.poll()
            dispatcher.closed(key)
        state.flush()
