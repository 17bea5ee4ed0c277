import pickle
import subprocess
import sys

import pytest
import torch
from flowgp_spline import NeuralSpline

from flowgp.checks import check_flow


@pytest.mark.parametrize("options", [{}, {"bins": 3, "hidden": 4, "bound": 2.0}])
def test_it_conforms(options):
    check_flow("nsf", **options)


def test_it_starts_as_the_identity():
    z = 3 * torch.randn(20, 7, dtype=torch.float64)
    torch.testing.assert_close(NeuralSpline(7).double()(z), (z, z.new_zeros(20)))


def test_it_bends_within_its_bound_alone_and_can_be_pickled():
    layer = NeuralSpline(2, bound=2.0)
    torch.nn.init.normal_(layer.bias)
    z = torch.tensor([[0.3, -0.7], [2.5, -40.0]])
    z_next, log_det = pickle.loads(pickle.dumps(layer))(z)
    assert (z_next[0] != z[0]).all()
    assert torch.equal(z_next[1], z[1]) and log_det[1] == 0


@pytest.mark.parametrize("options", [{"bins": 1}, {"hidden": 0}, {"bound": 0}])
def test_wrong_options_are_refused(options):
    with pytest.raises(ValueError, match="must be at least"):
        NeuralSpline(3, **options)


FRESH_PROCESS = """
import sys
import torch

def state():
    found = {
        "random": torch.get_rng_state().tolist(),
        "dtype": torch.get_default_dtype(),
        "threads": torch.get_num_threads(),
        "grad": torch.is_grad_enabled(),
    }
    classes = [torch.distributions.Distribution, torch.distributions.Transform, torch.nn.Module]
    for parent in classes:
        classes += [c for c in parent.__subclasses__() if c.__module__.startswith("torch.")]
    for owner in [torch, torch.Tensor, torch.nn.functional, torch.distributions, *classes]:
        found[id(owner)] = owner.__name__, {key: id(value) for key, value in vars(owner).items()}
    return found

before = state()
import flowgp_spline
assert state() == before, "the plugin changed torch"

import zuko
assert state() != before, "this test cannot see zuko's patches"
flow = zuko.flows.Flow(
    [zuko.lazy.UnconditionalTransform(torch.distributions.AffineTransform, 0.0, 2.0)],
    zuko.lazy.UnconditionalDistribution(zuko.distributions.DiagNormal, *torch.ones(2, 2)),
)
assert flow().log_prob(torch.zeros(2)).isfinite(), "zuko no longer works for others"
"""


def test_importing_it_leaves_torch_as_it_was_and_zuko_whole():
    done = subprocess.run([sys.executable, "-c", FRESH_PROCESS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
