"""Run Lightning's Trainer without its Slurm detection, and without files or output of its own."""

import math
import signal
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy

from flowgp.inference import checkpoints
from flowgp.inference.callbacks import reset_and_released
from flowgp.inference.elbo import EPOCH, Elbo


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
    @property
    def received_sigterm(self) -> bool:
        """Hide SIGTERM from the loop, so that the fits first get to save and to stop themselves."""
        return False

    def exit_if_terminated(self) -> None:
        if super().received_sigterm and not self.should_stop:
            raise SystemExit(128 + signal.SIGTERM)

    def _run_stage(self) -> None:
        """As Lightning's, but without saving every GPU's random state, which initialises them."""
        self.strategy.barrier("run-stage")
        self.fit_loop.run()


class _Review(Checkpoint):
    """Reviews the fits at an epoch's end. As the last `Checkpoint`, it runs after all else."""

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        module.review(at_epoch_end=True)
        trainer.exit_if_terminated()


def train(
    module: Elbo, device: torch.device, checkpoint: checkpoints.Checkpoint | None, rank: int = 0
) -> None:
    """Train as one rank of `train.devices`. For several, the process group must be open."""
    count, own = module.settings.devices, module.callbacks
    steps = module.settings.steps or module.settings.max_steps
    with reset_and_released(own):
        trainer = _Trainer(
            accelerator=device.type,
            devices=count,
            strategy=DDPStrategy(broadcast_buffers=False)
            if count > 1
            else SingleDeviceStrategy(device),
            plugins=[_Ranks(rank), checkpoints.MemoryIO(checkpoint)],
            callbacks=[*own, _Review()],
            max_epochs=math.ceil(steps / (EPOCH if own else module.block)),
            logger=False,
            enable_progress_bar=any(isinstance(callback, ProgressBar) for callback in own),
            enable_model_summary=False,
        )
        batches = torch.arange(EPOCH if own else 1, device="cpu")
        trainer.fit(module, batches, ckpt_path=checkpoints.IN_MEMORY if checkpoint else None)
