import copy
import logging
import os
import pickle
import signal
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.callbacks import Callback, EarlyStopping, LambdaCallback, ModelCheckpoint

from flowgp import FlowGPError, FlowGPWarning
from flowgp.config.recipes import settings_for
from flowgp.data.simulated import simulate
from flowgp.environment import catching
from flowgp.flows.planar import Planar
from flowgp.gp.size import Size
from flowgp.model import fit as fitting

DATA = simulate(40, 5, 0.6, 0.5, 50, seed=1)
X, Y = pd.DataFrame(DATA.x_train).rename(columns=str), 7 * np.asarray(DATA.y_train)
MEAN_FIELD = {"method": "mean_field"}


def fit(*callbacks, steps=30, options=MEAN_FIELD, **arguments):
    settings = settings_for("default", {"train.steps": steps} | options)
    return fitting.fit(X, Y, settings, callbacks=callbacks, **arguments)


def stopper(patience=2):
    """Only the first epoch counts as an improvement."""
    return EarlyStopping(monitor="elbo", mode="max", patience=patience, min_delta=1e6)


def skipping(*steps):
    class Skipping(Planar):
        calls = -1

        def forward(self, z):
            self.calls += len(z) == 6
            z, log_det = super().forward(z)
            return z, log_det + (torch.nan if len(z) == 6 and self.calls in steps else 0)

    return {"flow": Skipping, "train.draws": 6, "train.warm_start": False}


def assert_same(one, other):
    np.testing.assert_array_equal(one.curve, other.curve)
    assert one.draws().equals(other.draws())
    assert one.summary | {"fit_seconds": 0} == other.summary | {"fit_seconds": 0}


class Recorder(Callback):
    def __init__(self):
        self.steps, self.epochs = {}, {}

    def on_train_batch_end(self, trainer, *_):
        self.steps[trainer.global_step] = trainer.callback_metrics["elbo"].item()

    def on_train_epoch_end(self, trainer, _):
        self.epochs[trainer.current_epoch] = trainer.callback_metrics["elbo"].item()


class StopAt(Callback):
    def __init__(self, hook, step):
        self.step = step
        setattr(self, hook, self.stop)

    def stop(self, trainer, *_, **__):
        if trainer.is_global_zero:
            trainer.should_stop = trainer.global_step >= self.step


@pytest.fixture
def costly(monkeypatch):
    """A problem so large that `on_progress` is called after every step."""
    monkeypatch.setattr(Size, "cost", 1e9)


@pytest.mark.parametrize(
    ("steps", "options"),
    [(25, skipping(3, 22)), (None, MEAN_FIELD | {"train.max_steps": 403, "train.lr": 1e-4})],
    ids=["skipped steps", "open end"],
)
def test_a_callback_changes_no_number_and_leaves_no_trace(
    steps, options, tmp_path, monkeypatch, capfd, caplog
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    with warnings.catch_warnings(record=True) as caught:
        model = fit(seen := Recorder(), steps=steps, options=options)
    assert not (caught or caplog.records or any(capfd.readouterr()) or any(tmp_path.iterdir()))
    assert_same(model, fit(steps=steps, options=options))

    curve = model.curve
    np.testing.assert_equal(seen.steps, dict(enumerate(curve, 1)))
    means = [np.nanmean(curve[first : first + 10]) for first in range(0, len(curve), 10)]
    assert seen.epochs == pytest.approx(dict(enumerate(means)), rel=1e-12)


@pytest.mark.parametrize(
    ("hook", "step", "steps"),
    [
        ("on_fit_start", 0, 0),
        ("on_train_start", 0, 0),
        ("on_train_epoch_start", 5, 10),
        ("on_train_batch_start", 12, 13),
        ("on_before_optimizer_step", 12, 13),
        ("on_train_batch_end", 12, 12),
        ("on_train_epoch_end", 12, 20),
    ],
)
def test_any_hook_can_finish_the_fit(hook, step, steps):
    with pytest.warns(FlowGPWarning) as caught:
        model = fit(StopAt(hook, step), stopper(patience=9))
    (said,) = (str(warning.message) for warning in caught if " after " in str(warning.message))
    assert said.startswith(f"A callback ended the fit after {steps} steps")
    assert [model.summary[key] for key in ("steps", "stopped", "converged")] == [steps, 0, 0]
    assert np.isfinite(model.draws().to_numpy()).all()


def test_a_callback_cannot_prolong_a_fit():
    never = StopAt("on_train_epoch_end", 10**6)
    assert fit(never, steps=10**6, options=MEAN_FIELD | {"train.max_time": 0.05}).curve.size < 1000


def test_a_fit_that_ends_while_annealing_has_not_converged():
    frozen = MEAN_FIELD | {"train.lr": 1e-9}
    ended = [fit(StopAt("on_train_batch_end", 100), steps=n, options=frozen) for n in (150, 900)]
    assert [model.summary["converged"] for model in ended] == [True, False]


def test_skipped_steps_do_not_stop_early_stopping():
    early = EarlyStopping(monitor="elbo", mode="max")
    model = fit(early, options=skipping(*range(10), 19))
    assert np.isnan(model.curve[:10]).all() and model.summary["steps"] == 30
    assert early.best_score.isfinite()


def test_stock_callbacks_start_each_fit_afresh(tmp_path):
    early, best = stopper(), ModelCheckpoint(tmp_path, monitor="elbo", mode="max")
    assert fit(early, best, steps=90).summary["steps"] == 30 and early.stopped_epoch == 2
    first = best.best_model_path
    with pytest.warns(UserWarning, match="is not empty"):
        assert fit(early, best, steps=90).summary["steps"] == 30
    assert best.best_model_path != first and torch.load(best.best_model_path)["global_step"] == 30
    assert fit(copy.deepcopy(early), steps=90).summary["steps"] == 30
    assert b"flowgp" not in pickle.dumps(early)

    timer = stock.Timer({"milliseconds": 200})
    for _ in range(2):
        assert 0 < fit(timer, steps=3000).summary["steps"] < 3000


@pytest.mark.parametrize("kind", [stock.TQDMProgressBar, stock.RichProgressBar])
def test_a_progress_bar_shows_the_elbo(kind, capfd):
    fit(bar := kind())
    assert "elbo" in "".join(capfd.readouterr())
    assert b"flowgp" not in pickle.dumps(bar)
    fit(copy.deepcopy(bar))
    assert "elbo" in "".join(capfd.readouterr())


def test_a_callback_may_log_a_name_for_another_to_monitor():
    own = LambdaCallback(on_train_batch_end=lambda _, m, *__: m.log("one", 1.0, on_epoch=True))
    assert fit(own, EarlyStopping("one", patience=1)).summary["steps"] == 20


def test_a_callbacks_messages_are_not_silenced(caplog, monkeypatch):
    def complain(*_):
        for level in (1, 2, 3):
            warnings.warn(f"level {level}", stacklevel=level)

    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    verbose = EarlyStopping("elbo", mode="max", verbose=True)
    with pytest.warns() as caught:
        fit(LambdaCallback(on_train_epoch_end=complain), verbose)
    assert {"level 1", "level 2", "level 3"} <= {str(warning.message) for warning in caught}
    fit(stock.Timer({"seconds": 0}))
    assert "elbo improved" in caplog.text and "Time limit reached" in caplog.text


@pytest.mark.parametrize(
    ("callbacks", "message"),
    [
        ([print], "not an instance of lightning.Callback"),
        ([EarlyStopping], "not an instance of lightning.Callback"),
        ([stock.LearningRateMonitor()], "needs a Lightning logger"),
        ([stock.LearningRateFinder()], "its own batches and learning rates"),
        ([stock.OnExceptionCheckpoint(".")], "flowgp's own checkpoints"),
        ([EarlyStopping("val_loss")], "'val_loss', which is not logged.*elbo"),
        ([ModelCheckpoint(monitor="val_loss")], "'val_loss', which is not logged.*elbo"),
        ([EarlyStopping("elbo", check_on_train_epoch_end=False)], "no validation loop"),
        ([ModelCheckpoint(save_on_train_epoch_end=False)], "no validation loop"),
        ([ModelCheckpoint(train_time_interval=pd.Timedelta("1s"))], "every_n_train_steps"),
        ([LambdaCallback(on_validation_end=print)], "never calls on_validation_end"),
        ([stock.TQDMProgressBar(), stock.TQDMProgressBar()], "only one progress bar"),
    ],
)
def test_a_callback_that_cannot_work_is_refused(callbacks, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FlowGPError, match=message):
        fit(*callbacks)


@pytest.mark.parametrize("method", ["max_likelihood", "nuts"])
def test_methods_without_lightning_say_so(method):
    with pytest.warns(FlowGPWarning, match="callbacks are not called"):
        fit(Recorder(), options={"method": method, "train.max_time": 0.2})


def checkpoints(*callbacks, **arguments):
    saved = {}

    def on_progress(progress, model):
        saved[progress.step] = progress.checkpoint and progress.checkpoint()
        return False

    return fit(*callbacks, on_progress=on_progress, **arguments), saved


def test_a_resumed_fit_ends_as_an_undisturbed_one(costly):
    whole, saved = checkpoints(stopper(3), everything := Recorder(), steps=90)
    assert list(saved) == list(range(1, 41))
    assert [step for step in saved if saved[step]] == [10, 20, 30]
    assert_same(whole, fit(stopper(3), rest := Recorder(), steps=90, checkpoint=saved[20]))
    assert list(rest.steps.items()) == list(everything.steps.items())[20:]
    assert list(rest.epochs.items()) == list(everything.epochs.items())[2:]


def test_callbacks_that_a_checkpoint_does_not_know_start_afresh():
    whole, saved = checkpoints()
    assert_same(whole, fit(seen := Recorder(), checkpoint=saved[20]))
    assert len(seen.steps) == 30


@pytest.mark.parametrize("state", [np.zeros(2), lambda: 0], ids=["cannot load", "cannot save"])
def test_no_checkpoint_is_offered_for_a_state_that_cannot_be_stored(state):
    class Odd(Callback):
        def state_dict(self):
            return {"state": state}

    assert checkpoints(Odd())[1] == {10: None, 20: None, 30: None}


@pytest.mark.parametrize(("step", "stopped"), [(15, True), (20, False)])
def test_an_interruption_counts_unless_a_callback_has_finished_the_fit(costly, step, stopped):
    model = fit(stopper(1), on_progress=lambda progress, model: progress.step == step)
    assert (model.summary["steps"], model.summary["stopped"]) == (step, stopped)


def test_sigterm_waits_for_the_end_of_the_epoch():
    def terminate(trainer, *_):
        if trainer.global_step == 13:
            os.kill(os.getpid(), signal.SIGTERM)

    with catching(signal.SIGTERM) as caught:
        model = fit(
            LambdaCallback(on_train_batch_end=terminate), on_progress=lambda *_: bool(caught)
        )
    assert model.summary["stopped"] and model.summary["steps"] == 20
    with catching(signal.SIGTERM), pytest.raises(SystemExit, match="143"):
        fit(LambdaCallback(on_train_batch_end=terminate))


def test_ranks_need_callbacks_that_can_be_pickled():
    with pytest.raises(FlowGPError, match="picklable callbacks"):
        fit(LambdaCallback(on_train_end=lambda *_: None), options={"train.devices": 2})


@pytest.mark.slow
def test_two_ranks_stop_when_only_the_first_asks(tmp_path):
    options = MEAN_FIELD | {"train.accelerator": "cpu"}
    stop, best = StopAt("on_train_batch_end", 23), ModelCheckpoint(tmp_path, monitor="elbo")
    one = fit(stop, options=options)
    two = fit(stop, stopper(9), best, seen := Recorder(), options=options | {"train.devices": 2})
    assert list(seen.steps.values()) == pytest.approx(one.curve) and len(one.curve) == 23
    assert not two.summary["stopped"] and len(list(tmp_path.iterdir())) == 1
