import functools

import pytest
import torch
from torch.autograd.functional import jacobian

from flowgp import registry
from flowgp.flows.sylvester import Sylvester
from flowgp.inference.family import Family
from flowgp.inference.last import Gaussians, Marginals, Softplus

FLOWS = {name: registry.load("flow", name) for name in ("sylvester", "planar", "radial", "iaf")}
LAYERS = FLOWS | {
    "low_rank": functools.partial(Sylvester, rank=2),
    "as_published": functools.partial(Sylvester, rank=None, reflections=5, init="uniform"),
    "gaussians": lambda dim: Gaussians(torch.zeros(dim)),
    "marginals": lambda dim: Marginals(torch.zeros(dim), slice(dim - 2, dim)),
    "softplus": lambda dim: Softplus(dim - 1),
}


def shaken(layer, size):
    with torch.no_grad():
        for weight in layer.parameters():
            weight += size * torch.randn_like(weight)
    return layer.double()


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("dim", [2, 3, 20])
@pytest.mark.parametrize("size", [0.3, 1.5])
def test_log_det_is_that_of_the_jacobian_whose_sign_never_flips(name, dim, size):
    torch.manual_seed(dim)
    layer, z = shaken(LAYERS[name](dim), size), 2 * torch.randn(6, dim, dtype=torch.float64)
    matrices = jacobian(lambda u: layer(u)[0].sum(0), z, vectorize=True).transpose(0, 1)
    sign, expected = torch.linalg.slogdet(matrices)
    assert (sign == 1).all()
    torch.testing.assert_close(layer(z)[1], expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", FLOWS)
def test_a_flow_starts_as_the_identity(name):
    z = torch.randn(5, 7)
    torch.testing.assert_close(FLOWS[name](7)(z), (z, torch.zeros(5)))


def test_softplus_stays_finite_far_to_the_left():
    u = torch.tensor([[-2000.0, -50.0, 0.0, 900.0]], dtype=torch.float64, requires_grad=True)
    z, log_det = Softplus(4)(u)
    (z.sum() + log_det.sum()).backward()
    assert u.grad.isfinite().all()
    torch.testing.assert_close(z[0, 1:].exp(), torch.nn.functional.softplus(u[0, 1:], beta=0.7))


def test_the_familys_density_counts_every_jacobian():
    torch.manual_seed(0)
    family = shaken(Family(3, [flow(3) for flow in FLOWS.values()], LAYERS["marginals"](3)), 0.3)
    noise = torch.randn(1, 3, dtype=torch.float64)
    volume = jacobian(lambda u: family(u)[0], noise).view(3, 3).logdet()
    base = torch.distributions.Normal(0.0, 1.0).log_prob(noise).sum()
    torch.testing.assert_close(family(noise)[1][0], base - volume)
