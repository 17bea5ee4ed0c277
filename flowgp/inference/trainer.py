"""Run Lightning's Trainer without its Slurm detection, and without files or output of its own."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, cast

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ProgressBar
from lightning.pytorch.loops import _FitLoop
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy, Strategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from flowgp.inference.callbacks import reset_and_released
from flowgp.inference.elbo import Elbo
from flowgp.inference.stepwise import EPOCH, StepwiseElbo


class _Ranks(LightningEnvironment):
    """Ranks on one machine that are already running, whatever the environment variables say."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self._rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return self._rank

    def node_rank(self) -> int:
        return 0


class _Trainer(lightning.Trainer):
    def _run_stage(self) -> None:
        """As Lightning's, but without saving every GPU's random state, which initialises them."""
        self.strategy.barrier("run-stage")
        self.fit_loop.run()


class _EpochsLoop(_FitLoop):
    trainer: "_StepwiseTrainer"

    def on_advance_end(self) -> None:
        """Call `after_epoch`, since no module hook runs after EarlyStopping and ModelCheckpoint."""
        module, everyone = cast(StepwiseElbo, self.trainer.lightning_module), self.trainer.callbacks
        if not module.finite_in_epoch:  # skipped steps are no reason to stop
            self.trainer.callbacks = [c for c in everyone if not isinstance(c, EarlyStopping)]
        super().on_advance_end()
        self.trainer.callbacks = everyone
        module.after_epoch()


class _StepwiseTrainer(_Trainer):
    callbacks: list[lightning.Callback]

    def __init__(self, module: StepwiseElbo, **hardware: Any) -> None:
        steps = module.schedule.end or module.settings.max_steps
        super().__init__(
            **hardware,
            callbacks=list(module.callbacks),
            logger=False,
            enable_checkpointing=any(isinstance(c, Checkpoint) for c in module.callbacks),
            enable_progress_bar=any(isinstance(c, ProgressBar) for c in module.callbacks),
            enable_model_summary=False,
        )
        self.fit_loop = _EpochsLoop(self, max_epochs=math.ceil(steps / EPOCH))
        self.fit_loop.epoch_loop.max_steps = steps

    @property
    def received_sigterm(self) -> bool:
        """Hide SIGTERM from Lightning's loop. The module handles it after calling `on_progress`."""
        return False


def train(module: Elbo, device: torch.device, rank: int = 0) -> None:
    """Train as one rank of `train.devices`. For several, the process group must be open."""
    count = module.settings.devices
    strategy: Strategy = SingleDeviceStrategy(device)
    if count > 1:
        strategy = DDPStrategy(broadcast_buffers=False)
    hardware: dict[str, Any] = {
        "accelerator": device.type,
        "devices": count,
        "strategy": strategy,
        "plugins": [_Ranks(rank)],
    }
    if isinstance(module, StepwiseElbo):
        with reset_and_released(module.callbacks):
            _fit(_StepwiseTrainer(module, **hardware), module, torch.arange(EPOCH, device=device))
    else:
        _fit(_Trainer(**hardware, max_epochs=1, barebones=True), module, itertools.count())
    module.to(device)


def _fit(trainer: _Trainer, module: Elbo, batches: Iterable[Any]) -> None:
    try:
        trainer.fit(module, batches)
    except SIGTERMException:
        if not trainer.should_stop:  # `on_progress` did not ask for a graceful stop
            raise SystemExit(143) from None
