"""Training with a user's Lightning callbacks, for which a batch is one step and an epoch is ten."""

import math
import statistics
from collections.abc import Sequence
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.core.optimizer import LightningOptimizer
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch import Tensor

from flowgp.inference.callbacks import can_be_stored, require_monitored
from flowgp.inference.elbo import Elbo
from flowgp.inference.family import Family
from flowgp.inference.joint import Joint
from flowgp.inference.result import Progress
from flowgp.inference.step_plan import StepPlan

EPOCH = 10


class StepwiseElbo(Elbo):
    """An `Elbo` that calls Lightning's hooks at every step, and stops if a callback asks to.

    It logs `elbo`, less `to_user_units`. A skipped step logs NaN, and is left out of its epoch's
    mean. Faults, the schedule and `on_progress` are still handled once a block, so the results
    equal those of `Elbo`. A block must divide an epoch.
    """

    def __init__(
        self,
        joint: Joint,
        family: Family,
        step_plan: StepPlan,
        seed: int,
        callbacks: Sequence[Callback],
        to_user_units: float,
    ) -> None:
        super().__init__(joint, family, step_plan, seed)
        self.callbacks, self.to_user_units = list(callbacks), to_user_units
        self.finite_in_epoch: list[float] = []
        self._block_start = 0
        self._resumed: dict[str, Any] = {}

    def setup(self, stage: str) -> None:
        """Restore a checkpoint's callback states when Lightning would: after their own `setup`."""
        if not self._resumed:
            return
        for callback, state in zip(self.callbacks, self._resumed["states"], strict=True):
            if state:
                callback.load_state_dict(state)
        for counter, state in zip(self._counters(), self._resumed["counters"], strict=True):
            counter.load_state_dict(state)

    def on_fit_start(self) -> None:
        self.trainer.callback_metrics.update(self._resumed.get("metrics", {}))
        self._agree()

    def on_train_start(self) -> None:
        super().on_train_start()
        self._agree()

    def on_train_epoch_start(self) -> None:
        self.finite_in_epoch = []
        self._agree()

    def training_step(self, batch: int) -> None:
        self.curve.append(self._step(len(self.curve)).item())
        if math.isfinite(elbo := self.curve[-1] - self.to_user_units):
            self.finite_in_epoch.append(elbo)
        self.log("elbo", self._tensor(elbo), prog_bar=True)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._agree()
        last = self.trainer.should_stop or self.trainer.is_last_batch
        if not last and len(self.curve) % self.block == 0:
            self._end_block(self._block_start)
        if last or self.trainer.should_stop:
            mean = self._tensor(statistics.fmean(self.finite_in_epoch or [math.nan]))
            self.log("elbo", mean, prog_bar=True, on_step=False, on_epoch=True, sync_dist=True)

    def on_train_epoch_end(self) -> None:
        if self.finite_in_epoch:
            require_monitored(self.callbacks, self.trainer.callback_metrics)

    def after_epoch(self) -> None:
        """For the trainer to call once all of an epoch's hooks have run."""
        self._agree()
        if len(self.curve) > self._block_start:
            self._end_block(self._block_start)

    def converged(self) -> bool:
        """A plateau of the ELBO means nothing during annealing, or while the subsets grow."""
        too_early = self.ended_by_callback and self.schedule.grown(len(self.curve)) < 1
        return super().converged() and not too_early

    def _agree(self) -> None:
        """Have all ranks stop if one is asked to. No callback can take a decided stop back."""
        asked = self.trainer.strategy.reduce_boolean_decision(
            bool(self.trainer.should_stop), all=False
        )
        over = self.stopped or self.schedule.done(len(self.curve))
        self.ended_by_callback |= asked and not over
        self.trainer.should_stop = over or self.ended_by_callback

    def _update(self) -> None:
        """Lightning's wrapper counts `global_step` and calls `on_before_optimizer_step`."""
        optimizer = self.optimizers()
        assert isinstance(optimizer, LightningOptimizer)
        optimizer.step()

    def _end_block(self, first: int) -> None:
        terminated = self.trainer._signal_connector.received_sigterm
        super()._end_block(first)
        self._block_start = len(self.curve)
        self.stopped &= not self.ended_by_callback
        self.trainer.should_stop |= self.ended_by_callback
        if terminated and not self.trainer.should_stop:
            raise SIGTERMException

    def progress(self) -> Progress:
        progress = super().progress()
        between_epochs = progress.step % EPOCH == 0 and not self.trainer.should_stop
        if between_epochs and can_be_stored(self.callbacks):
            return progress
        return progress._replace(checkpoint=None)

    def _state(self) -> dict[str, Any]:
        ours = {
            "keys": [callback.state_key for callback in self.callbacks],
            "states": [callback.state_dict() for callback in self.callbacks],
            "counters": [counter.state_dict() for counter in self._counters()],
            "metrics": dict(self.trainer.callback_metrics),
        }
        return super()._state() | {"callbacks": ours}

    def _load(self, state: dict[str, Any]) -> None:
        """Load a checkpoint only if it has the same callbacks. Otherwise the fit starts afresh."""
        if state.get("callbacks", {}).get("keys") == [c.state_key for c in self.callbacks]:
            super()._load(state)
            self._resumed, self._block_start = state["callbacks"], len(self.curve)

    def _counters(self) -> list[Any]:
        """Lightning's progress trackers of epochs, batches and optimiser steps."""
        epochs, batches = self.trainer.fit_loop, self.trainer.fit_loop.epoch_loop
        steps = batches.manual_optimization.optim_step_progress
        return [epochs.epoch_progress, batches.batch_progress, steps]

    def _tensor(self, value: float) -> Tensor:
        """Lightning would log a plain number in float32."""
        return torch.tensor(value, dtype=torch.float64, device=self.device)
