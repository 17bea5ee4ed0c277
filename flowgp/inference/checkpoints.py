"""Lightning's checkpoints, in memory and cut by fit, so that fits can resume in any batch."""

import io
from collections.abc import Callable, Sequence
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from flowgp.inference.callbacks import can_be_stored
from flowgp.inference.run import Run

Checkpoint = dict[str, Any]
IN_MEMORY = "flowgp-in-memory"


class MemoryIO(TorchCheckpointIO):
    """Holds the checkpoint at the path `IN_MEMORY`. A user's checkpoints go to their files."""

    def __init__(self, held: Checkpoint | None) -> None:
        self.held = held

    def save_checkpoint(self, checkpoint: Checkpoint, path: Any, *args: Any, **named: Any) -> None:
        if path == IN_MEMORY:
            self.held = checkpoint
        else:
            super().save_checkpoint(checkpoint, path, *args, **named)

    def load_checkpoint(self, path: Any, *args: Any, **named: Any) -> Checkpoint:
        assert path == IN_MEMORY and self.held
        return self.held


def of_batch(
    trainer: lightning.Trainer, callbacks: Sequence[lightning.Callback]
) -> Checkpoint | None:
    """The trainer's checkpoint, on rank 0. It holds the live tensors, so it costs no copy."""
    trainer.save_checkpoint(IN_MEMORY)
    store = trainer.strategy.checkpoint_io
    assert isinstance(store, MemoryIO)
    if not (trainer.is_global_zero and store.held and can_be_stored(callbacks)):
        return None
    return store.held | {"callback_keys": [callback.state_key for callback in callbacks]}


def rows(whole: Checkpoint, k: int) -> Checkpoint:
    """A copy of the checkpoint, as that of a batch with fit k alone."""
    return _mapped([whole], lambda tensors: tensors[0][k : k + 1].clone())


def joined(each: Sequence[Checkpoint]) -> Checkpoint:
    """The checkpoint of a batch, from those of its fits, which are at the same step."""
    return _mapped(each, torch.cat)


def dumps(whole: Checkpoint, k: int, run: Run) -> bytes:
    torch.save(rows(whole, k) | {"run": run.state()}, buffer := io.BytesIO())
    return buffer.getvalue()


def loads(stored: bytes, callbacks: Sequence[lightning.Callback]) -> Checkpoint | None:
    """The checkpoint, unless it was made with other callbacks. The fit then starts afresh."""
    checkpoint = torch.load(io.BytesIO(stored), map_location="cpu", weights_only=True)
    keys = [callback.state_key for callback in callbacks]
    return checkpoint if checkpoint.get("callback_keys") == keys else None


def _mapped(each: Sequence[Checkpoint], combine: Callable[[list[Tensor]], Tensor]) -> Checkpoint:
    """The first checkpoint, with all tensors that have an axis of fits combined."""

    def combined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
        return {
            name: combine([part[name] for part in parts]) if first.ndim else first.clone()
            for name, first in parts[0].items()
        }

    adams = [checkpoint["optimizer_states"][0] for checkpoint in each]
    return each[0] | {
        "state_dict": combined([checkpoint["state_dict"] for checkpoint in each]),
        "optimizer_states": [adams[0] | {"state": {0: combined([a["state"][0] for a in adams])}}],
    }
