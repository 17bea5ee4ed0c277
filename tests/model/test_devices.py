"""The GPU paths, without a GPU: with injected errors, and with the chunks of a GPU on the CPU."""

import os
import pickle
import signal
import threading
import time
import weakref

import numpy as np
import psutil
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from flowgp import FlowGPClassifier, FlowGPError, FlowGPRegressor, FlowGPWarning, machine
from flowgp.config.fit import FitSettings
from flowgp.config.recipes import settings_for
from flowgp.data.simulated import simulate
from flowgp.errors import MachineError
from flowgp.gp.covariance import Covariance
from flowgp.gp.exact import Exact
from flowgp.gp.kernels import Matern52
from flowgp.gp.process import Parameters, Process
from flowgp.gp.size import Size
from flowgp.inference.elbo import Elbo
from flowgp.model import devices, duration, memory
from flowgp.model.devices import CPU, GPU

DATA = simulate(40, 5, 0.6, 0.5, 50, seed=1)
TWO_RANKS = {"train.devices": 2, "train.accelerator": "cpu"}
without_gpu = pytest.mark.skipif(torch.cuda.is_available(), reason="needs a GPU that fails")


def fit(**arguments):
    return FlowGPRegressor(**{"steps": 10} | arguments).fit(DATA.x_train, DATA.y_train)


@pytest.fixture
def listed_gpu(monkeypatch):
    """A card that the driver lists, and that this torch cannot compute on."""
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)


def chosen(rows, columns=50, fits=1, **keys):
    return devices.choose(settings_for("default", keys), rows, columns, fits)


@pytest.fixture
def working_gpu(listed_gpu, monkeypatch):
    """A card with 4 GB, which multiplies a hundred times as fast as a core."""
    monkeypatch.setattr(devices, "gpu_fault", lambda: None)
    monkeypatch.setattr(devices, "free_gpu_bytes", lambda: 4e9 - memory.CUDA_CONTEXT)
    monkeypatch.setattr(duration, "product_rate", lambda on, _: 3e10 if on == CPU else 3e12)


@without_gpu
def test_a_gpu_that_cannot_compute_is_passed_over_with_the_reason(listed_gpu):
    reason = devices.gpu_fault()
    assert "CUDA" in reason or "NVIDIA" in reason
    with pytest.warns(FlowGPWarning) as notes:
        assert chosen(5000) == CPU
    assert f"Fitting on the CPU, since the GPU cannot be used: {reason}." == str(notes[0].message)
    with pytest.raises(FlowGPError, match="accelerator=cuda, but the GPU cannot be used"):
        fit(options={"train.accelerator": "cuda"})


@without_gpu
@pytest.mark.parametrize(("visible", "notes"), [("", 0), ("-1", 0), ("0", 1)])
def test_only_a_gpu_that_was_given_is_remarked_on(monkeypatch, recwarn, visible, notes):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert chosen(5000) == CPU and len(recwarn) == notes


def test_auto_takes_the_gpu_only_where_it_is_the_quicker(working_gpu, monkeypatch):
    assert chosen(100) == chosen(100, fits=256, method="nuts") == CPU
    assert chosen(100, fits=256) == chosen(2500) == GPU
    assert chosen(100, **{"train.accelerator": "cuda"}) == GPU
    settings, size = FitSettings(), Size(100, 50)
    assert not duration.gpu_is_quicker(size, settings, 64, cpus=64, gpu_rate=3e12)
    monkeypatch.setattr(duration, "product_rate", lambda on, _: 3e10 if on == CPU else 1e10)
    assert chosen(2500) == CPU


def test_a_fit_too_large_for_the_gpu_stays_on_the_cpu(working_gpu):
    exactly = {"model.inducing_points": None}
    assert chosen(5000, **exactly) == chosen(20_000) == GPU
    with pytest.warns(FlowGPWarning, match=r"needs about \d.\d GB, and 4.0 GB are free"):
        assert chosen(20_000, **exactly) == CPU


def test_a_batch_on_a_gpu_is_sized_by_its_free_memory():
    large, small, none = (
        memory.batch_size(Size(100, 50), 12_000, free) for free in (8e10, 5e8, -1)
    )
    assert large >= 256 > small > none == 1


def test_a_model_on_another_device_is_pickled_for_the_cpu(monkeypatch):
    model, moved = fit(), []
    expected = model.predict(DATA.x_test)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(torch.Tensor, "cpu", lambda self: moved.append(self.shape) or self)
    stored, posterior = pickle.dumps(model), model.posterior_
    monkeypatch.undo()
    assert {posterior.z.shape, posterior.joint.process.x.shape, (8, 8)} <= set(moved)
    np.testing.assert_array_equal(pickle.loads(stored).predict(DATA.x_test), expected)


def test_a_classifier_predicts_under_another_default_device():
    model = FlowGPClassifier(steps=2).fit(DATA.x_train, DATA.y_train > 0)
    expected, chances = model.predict_table(DATA.x_test), model.predict_proba(DATA.x_test)
    with torch.device("meta"):
        again = FlowGPClassifier(steps=2).fit(DATA.x_train, DATA.y_train > 0)
        assert again.predict_table(DATA.x_test).equals(expected)
        np.testing.assert_array_equal(again.predict_proba(DATA.x_test), chances)


@pytest.mark.parametrize("method", ["flow", "nuts", "max_likelihood"])
def test_a_fit_on_the_cpu_touches_no_gpu(listed_gpu, monkeypatch, method):
    touched = []
    for name in ("_lazy_init", "get_rng_state", "get_rng_state_all", "manual_seed_all"):
        monkeypatch.setattr(torch.cuda, name, lambda *_, name=name: touched.append(name))
    quick = {"train.warmup": 2, "train.chains": 1, "train.restarts": 1}
    fit(method=method, steps=2, options={"train.accelerator": "cpu", **quick})
    assert touched == []


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (RuntimeError("CUDA error: an illegal memory access was encountered"), True),
        (RuntimeError("CUBLAS_STATUS_NOT_INITIALIZED when calling cublasCreate"), True),
        (torch.AcceleratorError("launch failure"), True),
        (torch.OutOfMemoryError("CUDA out of memory"), False),
        (RuntimeError("mat1 and mat2 shapes cannot be multiplied"), False),
        (KeyError("CUDA error"), False),
    ],
)
def test_errors_of_the_device_are_told_from_others(error, expected):
    wrapped = FlowGPError("The plugin failed.")
    wrapped.__context__ = error
    assert devices.is_device_error(error) == devices.is_device_error(wrapped) == expected


def scarce(most):
    """A kernel on a device that holds this many entries."""

    def kernel(r2):
        if r2.numel() > most:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return torch.exp(-r2 / 2)

    return kernel


@pytest.mark.parametrize("inducing_points", [None, 20])
def test_chunks_shrink_until_they_fit_and_the_answer_stays(inducing_points):
    no_pilot = {"model.warp": "none", "model.warp_covariates": False, "train.pilot_start": False}
    no_pilot |= {"model.likelihood": "gaussian", "model.additive": False, "model.noise": "constant"}
    arguments = {"inducing_points": inducing_points, "options": no_pilot}  # which is on the host
    roomy, tight = (fit(kernel=scarce(n), **arguments) for n in (1e9, 2500))
    assert tight.summary_["recoveries"]["memory"] and not roomy.summary_["recoveries"]
    assert tight.summary_["elbo"] == pytest.approx(roomy.summary_["elbo"], rel=1e-7)
    np.testing.assert_allclose(tight.predict(DATA.x_test), roomy.predict(DATA.x_test), atol=1e-6)
    with pytest.raises(MachineError, match="even for one draw at a time"):
        fit(kernel=scarce(100), **arguments)


class Peak(TorchDispatchMode):
    """The most bytes that the tensors made within the block held at once."""

    def __init__(self):
        super().__init__()
        self.alive, self.most = weakref.WeakKeyDictionary(), 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        for value in filter(torch.is_tensor, tree_leaves(result)):
            self.alive[value.untyped_storage()] = value.untyped_storage().nbytes()
        self.most = max(self.most, sum(self.alive.values()))
        return result


@pytest.mark.slow
def test_the_peak_after_training_is_near_that_of_a_step_and_within_the_estimate(monkeypatch):
    monkeypatch.setattr("flowgp.gp.linalg.spans", lambda a: [(0, 500), (500, 1000)])  # as on a GPU
    n, d, kernel = 1000, 10, Matern52()
    x, y = torch.randn(n, d).double(), torch.randn(n).double()
    process = Process(x, y, torch.arange(d), Exact(Covariance(kernel)))
    process.solver.budget = memory.gpu_chunk(2 * n**2, spare_bytes=80e9)

    def draws(count):
        return Parameters(*(torch.full(s, 0.1).double() for s in [(count, d), (count,), (count,)]))

    with Peak() as step:
        process.log_likelihood(Parameters(*(value.requires_grad_() for value in draws(2)[:3])))
    with Peak() as after:
        process.log_likelihood(draws(12))
        process.predict(draws(4), torch.randn(3000, d).double())
    estimate = memory.needed_gpu_bytes(n, d, FitSettings()) - memory.CUDA_CONTEXT
    assert 2 * 8 * n**2 < step.most and after.most < 1.5 * step.most
    assert estimate / 3 < max(step.most, after.most) < estimate


def test_chunks_follow_the_share_of_the_gpu():
    needed, step = memory.needed_gpu_bytes(2500, 200, FitSettings()), 10 * 2500**2
    whole, eighth, none = (memory.gpu_chunk(step, size - needed) for size in (16e9, 2e9, 1e8))
    assert whole == step and 0 < none < eighth < whole
    assert needed + 8 * memory.COPIES * (eighth - memory.SMALL_CHUNK) <= 2e9


@pytest.mark.slow
def test_the_environments_node_rank_drops_no_draws(monkeypatch):
    for name in ("NODE_RANK", "GROUP_RANK"):
        monkeypatch.setenv(name, "1")
    two, one = fit(draws=6, options=TWO_RANKS), fit(draws=6)
    assert two.summary_["elbo"] == pytest.approx(one.summary_["elbo"], rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("backend_raises", [True, False], ids=["as under Gloo", "as under NCCL"])
def test_a_rank_that_dies_ends_the_fit(monkeypatch, backend_raises):
    step, never, killed = Elbo.training_step, threading.Event(), []

    def fatal(module, batch):
        if module.steps:
            (rank,) = (p for p in psutil.Process().children() if "ranks" in "".join(p.cmdline()))
            os.kill(rank.pid, signal.SIGKILL)
            killed.append(time.monotonic())
            if not backend_raises:
                never.wait()
        return step(module, batch)

    monkeypatch.setattr(Elbo, "training_step", fatal)
    with pytest.raises(MachineError, match="rank 1 was killed by signal 9"):
        fit(steps=20, options=TWO_RANKS)
    assert time.monotonic() - killed[0] < 30 and not torch.distributed.is_initialized()


@pytest.mark.slow
def test_a_first_rank_that_raises_aborts_the_others(monkeypatch):
    aborted = []
    monkeypatch.setattr(Elbo, "training_step", lambda module, batch: {}["first rank"])
    monkeypatch.setattr(torch.distributed.ProcessGroup, "abort", lambda group: aborted.append(1))
    with pytest.raises(KeyError, match="first rank"):
        fit(options=TWO_RANKS)
    assert aborted and not torch.distributed.is_initialized()
    assert not [p for p in psutil.Process().children() if "ranks" in "".join(p.cmdline())]


@pytest.mark.slow
def test_a_rank_that_cannot_start_spoils_no_later_fit(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(FlowGPError, match="A rank of"):
        patch.setattr(torch, "save", lambda job, path: path.write_text("damaged"))
        fit(options=TWO_RANKS)
    assert fit(options=TWO_RANKS).summary_["steps"] == 10


def test_the_limits_of_a_control_group_and_of_slurm_are_found(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.delenv("SLURM_MEM_PER_CPU", raising=False)
    (tmp_path / "membership").write_text("4:memory:/old\n3:cpuset:/\n0::/job/step\n")
    assert machine.memory_limit() is None
    for name, text, expected in [
        ("job/step/memory.max", "max", None),
        ("job/memory.max", "900000000", 9e8),
        ("memory/old/memory.limit_in_bytes", "800000000", 8e8),
    ]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        assert machine.memory_limit() == expected
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert machine.memory_limit() == 400 * 2**20
