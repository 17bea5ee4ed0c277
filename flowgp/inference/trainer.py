"""A Lightning Trainer that writes nothing, says nothing and ignores Slurm."""

import contextlib
import itertools
import logging
import warnings
from collections.abc import Iterator

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy, Strategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from flowgp.inference.elbo import Elbo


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
        """Lightning's own would save the random state of every GPU, also for a fit on the CPU."""
        self.strategy.barrier("run-stage")
        self.fit_loop.run()


def train(module: Elbo, device: torch.device, rank: int = 0) -> None:
    """Train as one rank of `train.devices`. For several, the process group must be open."""
    count = module.settings.devices
    strategy: Strategy = SingleDeviceStrategy(device)
    if count > 1:
        strategy = DDPStrategy(broadcast_buffers=False)
    trainer = _Trainer(
        accelerator=device.type,
        devices=count,
        strategy=strategy,
        plugins=[_Ranks(rank)],
        max_epochs=1,
        barebones=True,
    )
    try:
        trainer.fit(module, itertools.count())
    except SIGTERMException:
        if not trainer.should_stop:  # nobody was there to ask for a graceful stop
            raise SystemExit(143) from None
    module.to(device)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
