"""What a step computes by hand, against autograd and torch's own Adam."""

import copy

import pytest
import torch

from benchmarks import steps
from flowgp import FlowGPRegressor
from flowgp.data.simulated import simulate
from flowgp.flows.sylvester import Sylvester
from flowgp.inference import last, layers, prior_slopes
from flowgp.inference.adam import FlatAdam
from flowgp.inference.family import Family
from tests.flows.test_layers import shaken

SCALARS = [
    {},
    {"prior": "horseshoe", "process": "student_t"},
    {"prior": "triple_gamma", "options": {"prior.tau": 0.1}},
    {"recipe": "paper"},
    {"likelihood": "negative_binomial"},
    {"likelihood": "student_t"},
]


@pytest.mark.parametrize("weight", [0, 0.7])
def test_the_last_layer_has_autograds_gradient(weight):
    torch.manual_seed(0)
    layer = shaken(last.Marginals(torch.zeros(7), slice(4, 6)), 0.5)
    u, d_z = 2 * torch.randn(2, 5, 7, dtype=torch.float64)
    found, expected = layer.pullback(u), last.AutogradPullback(layer, u)
    for method in ("to_input", "to_weights"):
        torch.testing.assert_close(*(getattr(p, method)(d_z, weight) for p in (found, expected)))


@pytest.mark.parametrize("options", [{}, {"rank": 3, "reflections": 3}, {"reflections": None}])
@pytest.mark.parametrize("weight", [0, -0.7])
def test_sylvester_layers_have_autograds_gradient(options, weight):
    torch.manual_seed(0)
    both = [shaken(Sylvester(7, **options), 0.5) for _ in range(2)]
    family = Family(7, both, last.Gaussians(torch.zeros(7))).double()
    noise, d_u = torch.randn(2, 5, 7, dtype=torch.float64)
    found = layers.passes(family)(noise)
    expected = layers.AutogradPass(family, list(family.layers.parameters()), noise)
    assert isinstance(found, layers.ClosedFormPass)
    torch.testing.assert_close(*(p.back(d_u, weight, True) for p in (found, expected)))


def test_a_subclass_of_a_layer_goes_through_autograd():
    class Doubled(Sylvester):
        def forward(self, z):
            return super().forward(2 * z)

    family = Family(3, [Doubled(3)], last.Gaussians(torch.zeros(3))).double()
    noise = torch.ones(2, 3, dtype=torch.float64)
    torch.testing.assert_close(layers.passes(family)(noise).u, 2 * noise)


@pytest.mark.parametrize("arguments", SCALARS)
def test_the_priors_table_has_the_density_and_its_gradient(arguments):
    data = simulate(20, 4, 0.5, 0.5, 0, 0, arguments.get("likelihood", "gaussian"))
    joint = FlowGPRegressor(steps=1, **arguments).fit(data.x_train, data.y_train).posterior_.joint
    z = 3 * torch.randn(200, joint.dim, generator=torch.Generator().manual_seed(0)).double()
    table = prior_slopes.of(joint)
    assert isinstance(table, prior_slopes.Tabulated)
    expected = prior_slopes.by_autograd(joint.log_prior, z)
    torch.testing.assert_close(table(z), expected, rtol=1e-5, atol=1e-5)
    z[:, :2] -= 100  # beyond the table, where only the horseshoe's line still bends
    expected = prior_slopes.by_autograd(joint.log_prior, z)
    torch.testing.assert_close(table(z), expected, rtol=0.01, atol=0.02)


@pytest.mark.parametrize("decay", [0, 0.01])
def test_adam_is_torchs_and_goes_on_from_its_state(decay):
    def groups(weights):
        return [{"params": weights[:2], "lr": 0.01}, {"params": weights[2:], "lr": 0.1}]

    def train(adam, weights):
        for _ in range(5):
            adam.zero_grad(set_to_none=False)
            sum(weight.sin().square().sum() for weight in weights).backward()
            adam.step()

    torch.manual_seed(0)
    theirs = [torch.randn(shape).double().requires_grad_() for shape in [(2, 3), (4,), (1,)]]
    torchs = torch.optim.Adam(groups(theirs), betas=(0.9, 0.99), weight_decay=decay)
    train(torchs, theirs)
    ours, state = copy.deepcopy(theirs), copy.deepcopy(torchs.state_dict())
    train(FlatAdam(groups(ours), state, betas=(0.9, 0.99), weight_decay=decay), ours)
    train(torchs, theirs)
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-12)


def test_a_step_takes_few_operations():
    assert steps.per_step(60)["others"] < 400
