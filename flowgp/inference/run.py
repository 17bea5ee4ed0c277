"""One fit's part in a batch's training: what it asks for, and its state on the host."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning import Callback
from torch import Tensor

from flowgp.config.fit import Train
from flowgp.inference.diagnostics import breakdown
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.result import Progress, ProgressCallback
from flowgp.inference.step_plan import StepPlan

FLOAT32_ERROR = 0.06
"""The typical rounding error, in nats, from which a fit gives float32 up."""
PATIENCE = 30
"""A fit gives up when most of this many steps in a row were not finite."""
_SAVED = "curve", "frozen", "float32", "by_path"


@dataclass(eq=False)
class Task:
    """A family that is to be fitted to a joint density."""

    joint: Joint
    family: Family
    train: Train
    seed: int
    on_progress: ProgressCallback
    checkpoint: dict[str, Any] | None = None
    """A Lightning checkpoint of this fit alone, to resume from."""
    callbacks: Sequence[Callback] = ()
    log_jacobian: float = 0.0
    """Added to the ELBO, it gives that in the user's units."""
    context: str = ""
    """Text for the checkpoints to keep."""
    seconds: float = 0.0
    """The time that the fit has taken before training."""


class Run:
    """The training of one `Task`, on a copy of its family.

    With `train.warm_start`, layers that start as the identity are `frozen` at first, and the last
    layer trains alone. `float32` and `by_path` are reviewed after each epoch.
    """

    def __init__(self, task: Task) -> None:
        self.joint, self.family, self.train = task.joint, copy.deepcopy(task.family), task.train
        self.seed, self.log_jacobian, self.context = task.seed, task.log_jacobian, task.context
        self.on_progress: ProgressCallback | None = task.on_progress
        process, is_identity = self.joint.process, self.family.layers_are_identity()
        self.plan = StepPlan(process.size, task.train, process.has_float32)
        self.schedule = self.plan.schedule()
        self.curve: list[float] = []
        """The ELBO of each step in the user's units, or NaN if the step was skipped."""
        last_trains = task.train.warm_start and bool(list(self.family.last.parameters()))
        self.frozen = is_identity and last_trains
        wants_path, self.float32 = task.train.gradient == "path", self.plan.allows_float32
        self.by_path = wants_path and self.plan.uses_subsets
        self.inverse_jacobian = process.y[:0]
        """That of the layers at the start, unless it is the identity or is not needed."""
        if wants_path and not is_identity:
            self.inverse_jacobian = self.family.inverse_jacobian()
        if self.float32:
            start = self.joint.unpack(self.joint.start()[None])
            self.check_float32(float(process.float32_error(start, self.plan.initial_rows)))
        self.gain, self.seconds, self.seconds_before = -math.inf, 0.0, task.seconds
        self.stopped = self.ended_by_callback = False
        self.error: Exception | None = None
        self.checkpoint: Callable[[], bytes] | None = None
        if task.checkpoint:
            self._load(task.checkpoint["run"])

    @property
    def is_over(self) -> bool:
        ended = self.stopped or self.ended_by_callback or self.error is not None
        return ended or self.schedule.done(len(self.curve))

    def converged(self) -> bool:
        """A plateau of the ELBO means nothing during annealing, or while the subsets grow."""
        too_early = self.ended_by_callback and self.schedule.grown(len(self.curve)) < 1
        return self.schedule.converged(self.curve) and not too_early

    def check_float32(self, error: float) -> None:
        self.float32 &= error < FLOAT32_ERROR

    def record(self, elbos: list[float]) -> None:
        """Add steps to the curve. After a skipped one, the fit goes on in float64."""
        self.curve += [elbo + self.log_jacobian for elbo in elbos]
        if skipped := sum(map(math.isnan, elbos)):
            self.joint.process.recoveries["skipped"] += skipped
            self.float32 = False

    def has_broken_down(self) -> bool:
        return sum(map(math.isnan, self.curve[-PATIENCE:])) > 0.8 * PATIENCE

    def breakdown(self) -> Exception:
        return breakdown(self.joint, self.family, self.train.lr)

    def progress(self, refresh: Callable[[], None] = lambda: None) -> Progress:
        """`refresh` brings the family's weights up to date."""
        step, total = len(self.curve), self.schedule.total(len(self.curve))

        def draws(count: int) -> Tensor:
            refresh()
            return self.family.sample(count, self.seed)[0]

        def share_done() -> float:
            done = self.plan.work(self.schedule, step, 0, step)
            return done / (done + self.plan.work(self.schedule, step, step, total))

        seconds = self.seconds_before + self.seconds
        settled = self.schedule.settled()
        return Progress(
            step, total, self.curve, draws, self.checkpoint, share_done, seconds, settled
        )

    def state(self) -> dict[str, Any]:
        """What a checkpoint needs beside Lightning's own contents."""
        return {name: getattr(self, name) for name in _SAVED} | {
            "context": self.context,
            "schedule": [self.schedule.end, self.schedule.plateaued, self.schedule.seconds],
            "recoveries": dict(self.joint.process.recoveries),
            "joint": self.joint.state_dict(),
            "family": dict(self.family.named_buffers()),
        }

    @torch.no_grad()
    def _load(self, state: dict[str, Any]) -> None:
        vars(self).update({name: copy.copy(state[name]) for name in _SAVED})
        self.schedule = self.plan.schedule(*state["schedule"])
        self.joint.process.recoveries |= state["recoveries"]
        self.joint.load_state_dict(state["joint"])
        for name, buffer in self.family.named_buffers():
            buffer.copy_(state["family"][name])

    def __getstate__(self) -> dict[str, Any]:
        """For the other ranks, which report to nobody."""
        return vars(self) | {"on_progress": None}
