"""The path derivative and the warm start."""

import pytest
import torch
from torch import nn
from torch.autograd.functional import jacobian

from flowgp import FlowGPRegressor
from flowgp.data.simulated import simulate
from flowgp.flows.iaf import InverseAutoregressive
from flowgp.inference.elbo import Elbo
from flowgp.inference.family import Family
from flowgp.inference.last import Gaussians, Marginals, Softplus
from tests.flows.test_layers import shaken

DATA = simulate(60, 20, 0.8, 0.9, 0, seed=2)


class Shuffling(InverseAutoregressive):
    def __init__(self, dim):
        super().__init__(dim)
        self.register_buffer("order", torch.randperm(dim))

    def forward(self, z):
        return super().forward(z[:, self.order])


class Swirl(nn.Module):
    """Rotates each pair of entries by an angle that grows with its length."""

    def __init__(self, dim):
        super().__init__()

    def forward(self, z):
        pairs = torch.view_as_complex(z.reshape(len(z), -1, 2))
        turned = pairs * (3j * pairs.abs() ** 2).exp()
        return torch.view_as_real(turned).flatten(1), z.new_zeros(len(z))


def fit(**arguments):
    return FlowGPRegressor(**arguments).fit(DATA.x_train, DATA.y_train)


@pytest.mark.parametrize(
    "last", [Marginals(torch.zeros(5), slice(2, 4)), Gaussians(torch.zeros(5)), Softplus(3)]
)
def test_a_last_layer_solves_with_its_jacobian(last):
    torch.manual_seed(0)
    last, (u, vector) = shaken(last, 0.5), torch.randn(2, 1, 5, dtype=torch.float64)
    matrix = jacobian(lambda u: last(u)[0], u).view(5, 5)
    with torch.no_grad():
        torch.testing.assert_close(last.solve(vector, *last.transform(u)[1:]) @ matrix, vector)


def test_layers_that_permute_get_their_jacobian():
    torch.manual_seed(0)
    probes, layer = torch.randn(16, 12, dtype=torch.float64), Shuffling(12).double()
    inverse = Family(12, [layer], Gaussians(torch.zeros(12))).inverse_jacobian()
    torch.testing.assert_close(probes @ inverse, probes[:, layer.order])


@pytest.mark.parametrize(("flow", "by_path"), [(Shuffling, True), (Swirl, False)])
def test_wild_layers_go_over_to_the_total_derivative(flow, by_path, monkeypatch):
    seen = []
    monkeypatch.setattr(Elbo, "on_train_end", lambda module: seen.append(module.runs[0].by_path))
    fit(flow=flow, steps=200, options={"prior.tau": 0.1})
    assert seen == [by_path]


@pytest.mark.slow
@pytest.mark.parametrize("flow", ["sylvester", "planar", "radial", "iaf", Shuffling])
def test_every_flow_comes_closer_than_by_the_total_derivative(flow):
    before = fit(flow=flow, options={"train.gradient": "total", "train.warm_start": False})
    now = fit(flow=flow).summary_
    assert now["elbo"] > before.summary_["elbo"] + 2 * now["elbo_se"]


@pytest.mark.slow
def test_the_default_layers_remove_a_third_of_the_kl_that_no_layers_leave():
    default = fit(options={"train.evidence_steps": 50}).summary_
    bare = default["log_evidence"] - fit(options={"flow.layers": 0}).summary_["elbo"]
    assert 0 < default["kl"] < 2 / 3 * bare


def test_the_layers_see_the_global_parameters_and_the_largest_theta_first():
    model = fit(steps=100)
    order = model.posterior_.family.order.argsort().tolist()
    assert order[:3] == [20, 21, 22]
    assert model.preprocessor_.names[order[3]] == model.relevance_["name"][0]


@pytest.mark.slow
def test_a_layer_may_work_in_place():
    class Shift(nn.Module):
        def __init__(self, dim, in_place=False):
            super().__init__()
            self.shift, self.in_place = nn.Parameter(torch.zeros(dim)), in_place

        def forward(self, z):
            return z.add_(self.shift) if self.in_place else z + self.shift, z.new_zeros(len(z))

    one, other = (fit(flow=Shift, steps=80, options={"flow.in_place": b}) for b in (True, False))
    assert one.summary_["elbo"] == other.summary_["elbo"]


def test_layers_do_not_wait_for_a_last_layer_that_learns_nothing():
    options = {"train.last_layer": "softplus", "train.gradient": "total", "train.draws": 4}
    warm, cold = (fit(steps=20, options=options | {"train.warm_start": w}) for w in (True, False))
    assert warm.summary_["elbo"] == cold.summary_["elbo"]
