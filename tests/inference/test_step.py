"""The training step: its maths against plain torch, and what a CUDA graph needs of it."""

import copy

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from benchmarks import gpu
from flowgp import FlowGPRegressor, fit_many
from flowgp.data.simulated import simulate
from flowgp.inference import elbo, graphs
from flowgp.inference.elbo import Elbo
from flowgp.inference.objective import Objective
from flowgp.inference.training import Training

DATA = simulate(30, 4, 0.5, 0.5, 0, seed=1)
QUICK = {"model.draws": 32, "train.swaps": False, "model.warp": "none", "train.pilot_start": False}
CASES = {name: case for name, case in gpu.CASES.items() if "captured" not in name}
CASES |= {"radial": {"flow": "radial"}, "planar": {"flow": "planar", "kernel": "periodic"}}
CASES["recipe=paper"] = {"recipe": "paper", "options": {"flow.layers": 2}}
CASES["float32"] = {"kernel": "matern12", "options": {"train.precision": 32}}


def fitted(case, steps):
    """Two fits, as a batch where they can be one. They anneal for half of the steps."""
    sets, case = [gpu.made(30, 6, seed, case) for seed in range(2)], dict(case)
    if "inducing_points" in case:
        case["inducing_points"] = 8
    options = QUICK | {"train.steps": steps} | case.pop("options", {})
    stacks = case.get("likelihood", "gaussian") == "gaussian" and "inducing_points" not in case
    return gpu.fitted("cpu", sets[: 1 + stacks], options, case)[0]


@pytest.fixture
def untrained(monkeypatch):
    """The joint density and a copy of the family, as each fit has them before training."""
    seen, answer = [], Training.answer

    def recorded(requests):
        seen.extend((each.task.joint, copy.deepcopy(each.task.family)) for each in requests)
        return answer(requests)

    monkeypatch.setattr(Training, "answer", staticmethod(recorded))
    return seen


def noises(family, steps, draws):
    epochs = [family.noise(10 * draws, 0, epoch) for epoch in range(steps // 10)]
    return torch.cat(epochs).view(steps, draws, -1)


def test_the_papers_recipe_is_plain_adam_on_the_elbo(untrained):
    estimator = FlowGPRegressor(recipe="paper", steps=20, options={"flow.layers": 2})
    models = fit_many(estimator, [(DATA.x_train, DATA.y_train), (DATA.x_train**2, DATA.y_train)])
    for model, (joint, family) in zip(models, untrained, strict=True):
        adam = torch.optim.Adam(family.parameters(), 0.001, weight_decay=0.001)
        for noise in noises(family, 20, 10):
            adam.zero_grad()
            z, log_q = family(noise)
            (log_q - joint.log_likelihood(z) - joint.log_prior(z)).mean().backward()
            adam.step()
        torch.testing.assert_close(model.posterior_.family.state_dict(), family.state_dict())


def test_the_path_derivative_holds_the_density_of_q_fixed(untrained, monkeypatch):
    """The first ten steps take the total derivative, since nothing shows yet that q is near."""
    monkeypatch.setattr(elbo, "NEAR", 1e6)
    plain = {"train.schedule": "constant", "train.anneal_from": 1, "train.guard": False}
    plain |= {"train.clip": None}
    model = FlowGPRegressor(method="mean_field", steps=20, draws=3, options=plain)
    model.fit(DATA.x_train, DATA.y_train)
    ((joint, family),) = untrained
    adam = torch.optim.Adam(family.parameters(), 0.1)
    for step, noise in enumerate(noises(family, 20, 3)):
        adam.zero_grad()
        (z, log_q), last = family(noise), family.last
        fixed = torch.distributions.Normal(last.location.detach(), last.log_scale.detach().exp())
        log_q = log_q if step < 10 else fixed.log_prob(z).sum(1)
        (log_q - joint.log_likelihood(z) - joint.log_prior(z)).mean().backward()
        adam.step()
    torch.testing.assert_close(model.posterior_.family.last.state_dict(), last.state_dict())


class Trace(TorchDispatchMode):
    """As a CUDA graph does: an eager call, a recorded one, and then the same operations again."""

    replays = 0

    def __init__(self, step, device):
        super().__init__()
        self.step, self.calls, self.operations = step, 0, []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.operations.append((operation, (args, kwargs or {}), result))
        return result

    def __call__(self, *inputs):
        self.calls += 1
        if self.calls == 1:
            return self.step(*inputs)
        if self.calls == 2:
            with self:
                self.inputs, self.outputs = inputs, self.step(*inputs)
            return self.outputs
        Trace.replays += 1
        new = dict(zip(map(id, self.inputs), inputs, strict=True))
        with torch.no_grad():
            for operation, given, result in self.operations:
                if operation.namespace == "aten":
                    args, kwargs = tree_map_only(torch.Tensor, lambda t: new.get(id(t), t), given)
                    again = tree_leaves(operation(*args, **kwargs))
                    new.update(zip(map(id, tree_leaves(result)), again, strict=True))
        return tuple(new[id(output)] for output in self.outputs)


def test_a_trace_follows_each_fits_choice_of_gradient(monkeypatch):
    """The fits of a batch go over to the path derivative one by one, with no new trace."""
    sets, chosen, review = [gpu.made(30, 6, seed, {}) for seed in range(4)], set(), Elbo.review

    def noted(module, **options):
        review(module, **options)
        chosen.add(int(module.by_path.sum()))

    expected = gpu.fitted("cpu", sets, QUICK | {"train.steps": 80}, {})[0]
    monkeypatch.setattr(graphs, "replayed", Trace)
    monkeypatch.setattr(Elbo, "review", noted)
    found = gpu.fitted("cpu", sets, QUICK | {"train.steps": 80}, {})[0]
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.posterior_.curve, other.posterior_.curve, rtol=1e-9)
    assert len(chosen - {0, 4}) > 1


@pytest.mark.parametrize("name", CASES)
def test_a_trace_of_the_step_replays_to_the_same_numbers(name, monkeypatch):
    expected = fitted(CASES[name], 10)
    monkeypatch.setattr(graphs, "replayed", Trace)
    monkeypatch.setattr(Trace, "replays", 0)
    for found, model in zip(fitted(CASES[name], 10), expected, strict=True):
        np.testing.assert_allclose(found.posterior_.curve, model.posterior_.curve, rtol=1e-9)
        torch.testing.assert_close(found.posterior_.z, model.posterior_.z)
    assert Trace.replays >= 4


@pytest.mark.parametrize("name", CASES)
def test_the_step_runs_on_a_device_that_has_no_values(name, monkeypatch):
    """The meta device raises on any read, and on a tensor that was left on the CPU."""

    class Done(BaseException):
        pass

    def on_meta(step, device):
        module = step.func.__self__
        if module.phase.frozen and module.runs[0].family.layers:
            return step
        for each in (module, *(part for run in module.runs for part in (run.joint, run.family))):
            each.to("meta")
        module.runs[0].by_path = module.settings.gradient == "path"  # so that both gradients run
        module.objective = Objective(module.runs, module.phase.draws)
        module.trainer.strategy.teardown = lambda: None  # it would copy the values back
        module.trainer.strategy.optimizers = [torch.optim.Adam(module.parameters())]

        def call(*inputs):
            try:
                assert all(out.is_meta for out in step(*(given.to("meta") for given in inputs)))
            except Exception as error:  # a batch would be tried again in halves
                pytest.fail(repr(error))
            assert module.objective.fits.looped == (len(module.runs) == 1)
            raise Done

        return call

    monkeypatch.setattr(graphs, "replayed", on_meta)
    with pytest.raises(Done):
        fitted(CASES[name], 2)


@pytest.mark.parametrize("setting", ["overall", "by backend"])
def test_tf32_does_not_reach_the_likelihood_and_stays_set(setting):
    matmul, seen = torch.backends.cuda.matmul, set()

    def kernel(r2):
        if r2.dtype == torch.float32:
            seen.update([matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision])
        return (-r2).exp()

    try:
        if setting == "overall":
            torch.set_float32_matmul_precision("medium")
        else:
            matmul.fp32_precision = "tf32"
        model = FlowGPRegressor(kernel=kernel, steps=2, options={"train.precision": 32})
        model.fit(DATA.x_train, DATA.y_train)
        assert seen == {"ieee"} and matmul.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")
