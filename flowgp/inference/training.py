"""The request of a fit to be trained, which fits of one shape have answered together."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import torch

from flowgp.batching import Request
from flowgp.gp.effort import suitable_threads
from flowgp.inference import checkpoints, ranks
from flowgp.inference.elbo import Elbo
from flowgp.inference.run import Run, Task


@dataclass(eq=False)
class Training(Request):
    """Its answer is the finished `Run`. At most `most` fits train as one."""

    stage = 1
    task: Task
    most: int

    def shape(self) -> Hashable:
        task, family = self.task, self.task.family
        if task.callbacks or task.train.devices > 1 or not task.joint.shape:
            return id(self)
        sizes = tuple(weight.shape for weight in family.parameters())
        state = task.checkpoint["run"] if task.checkpoint else None
        # Under a time limit, the schedule goes by the seconds as well as by the step.
        place = state and (len(state["curve"]), task.train.max_time and state["schedule"][-1])
        return task.joint.shape, family.order.device, sizes, family.layers_are_identity(), place

    def capacity(self) -> int:
        return self.most

    @classmethod
    def answer(cls, requests: Sequence[Self]) -> Sequence[Run | Exception]:
        tasks, process = [each.task for each in requests], requests[0].task.joint.process
        runs, saved = [Run(task) for task in tasks], [t.checkpoint for t in tasks if t.checkpoint]
        module = Elbo(runs, tasks[0].callbacks)
        try:
            with torch.enable_grad(), suitable_threads(process.cost):
                ranks.train(module, process.y.device, checkpoints.joined(saved) if saved else None)
        finally:
            module.release()
        for k, (request, run) in enumerate(zip(requests, runs, strict=True)):
            module.write_back(k)
            run.gain, request.share = float(module.usual_gain[k]), run.seconds + 1e-9
        return [run.error or run for run in runs]
