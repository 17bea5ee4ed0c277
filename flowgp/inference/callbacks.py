"""Validate a user's Lightning callbacks, and reset them so that one instance serves many fits."""

import contextlib
import io
from collections.abc import Collection, Iterator, Sequence

import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint, ProgressBar, Timer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from flowgp.errors import FlowGPError

_NEED_A_LOGGER = stock.DeviceStatsMonitor, stock.LearningRateMonitor, stock.ThroughputMonitor
_TAKE_OVER = (
    stock.BatchSizeFinder,
    stock.GradientAccumulationScheduler,
    stock.LearningRateFinder,
    stock.StochasticWeightAveraging,
)
_NEVER_RUN = "validation", "sanity_check", "test", "predict", "zero_grad"


def require_usable(callbacks: Sequence[Callback]) -> None:
    """Raise a `FlowGPError` for a callback that cannot work in a fit."""
    for callback in callbacks:
        if not isinstance(callback, Callback):
            raise FlowGPError(f"{callback!r} is not an instance of lightning.Callback.")
        if obstacle := _why_unusable(callback):
            raise FlowGPError(f"The callback {type(callback).__name__} cannot work: {obstacle}.")


def require_monitored(callbacks: Sequence[Callback], logged: Collection[str]) -> None:
    """Raise if a callback monitors a metric that is not `logged`.

    Callbacks may log metrics of their own, so this can only be checked after an epoch.
    """
    for callback in callbacks:
        if isinstance(callback, EarlyStopping) and callback.strict:
            known: list[str | None] = [*logged]
        elif isinstance(callback, ModelCheckpoint):
            known = [*logged, "epoch", "step", None]
        else:
            continue
        if callback.monitor not in known:
            raise FlowGPError(
                f"The callback {type(callback).__name__} monitors {callback.monitor!r}, which is "
                f"not logged. The choices are: {', '.join(logged)}."
            )


@contextlib.contextmanager
def reset_and_released(callbacks: Sequence[Callback]) -> Iterator[None]:
    """Reset the callbacks before a fit, and afterwards drop their references to it."""
    for callback in callbacks:
        _reset(callback)
    try:
        yield
    except MisconfigurationException as error:
        raise FlowGPError(f"A callback cannot work: {error}") from error
    finally:
        for callback in callbacks:
            for method in ("log", "log_dict"):  # the module's, which Lightning has attached
                vars(callback).pop(method, None)
            if isinstance(callback, ProgressBar):
                callback._trainer = None
            if isinstance(callback, stock.RichProgressBar):
                callback.progress = callback._metric_component = None


def can_be_stored(callbacks: Sequence[Callback]) -> bool:
    """Whether their states would load with `weights_only`."""
    if states := [state for callback in callbacks if (state := callback.state_dict())]:
        try:
            torch.save(states, buffer := io.BytesIO())
            torch.load(io.BytesIO(buffer.getvalue()), map_location="cpu", weights_only=True)
        except Exception:  # pickling runs an object's own code, which may raise anything
            return False
    return True


def _why_unusable(callback: Callback) -> str | None:
    """The reason why this callback cannot work, or None."""
    if isinstance(callback, _NEED_A_LOGGER):
        return "it needs a Lightning logger, and a fit has none"
    if isinstance(callback, _TAKE_OVER):
        return "a fit sets its own batches and learning rates"
    if isinstance(callback, stock.OnExceptionCheckpoint):
        return "a fit resumes from flowgp's own checkpoints only"
    if isinstance(callback, EarlyStopping) and callback._check_on_train_epoch_end is False:
        return "a fit has no validation loop, so leave check_on_train_epoch_end unset"
    if isinstance(callback, ModelCheckpoint):
        if callback._train_time_interval is not None:
            return "Lightning ignores train_time_interval here, so use every_n_train_steps"
        if callback._save_on_train_epoch_end is False and callback.every_n_epochs:
            return "a fit has no validation loop, so leave save_on_train_epoch_end unset"
    hooks = [
        name
        for name, default in vars(Callback).items()
        if name.startswith(("on_", "setup", "teardown"))
        and getattr(getattr(callback, name), "__func__", None) is not default
    ]
    if hooks and all(any(word in hook for word in _NEVER_RUN) for hook in hooks):
        return f"a fit never calls {' or '.join(hooks)}"
    return None


def _reset(callback: Callback) -> None:
    """Clear the state that Lightning's own callbacks would carry over from an earlier fit."""
    if isinstance(callback, EarlyStopping):
        new = EarlyStopping(callback.monitor, patience=callback.patience, mode=callback.mode)
        EarlyStopping.load_state_dict(callback, new.state_dict())
    elif isinstance(callback, ModelCheckpoint):
        unused = ModelCheckpoint(mode=callback.mode).state_dict() | {"dirpath": callback.dirpath}
        ModelCheckpoint.load_state_dict(callback, unused)
        callback._last_global_step_saved, callback._last_checkpoint_saved = 0, ""
    elif isinstance(callback, Timer):
        callback._start_time = dict.fromkeys(callback._start_time)
        callback._end_time = dict.fromkeys(callback._end_time)
        callback._offset = 0
