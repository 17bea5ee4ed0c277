import math

import numpy as np
import pytest
import torch
from scipy import optimize

from flowgp.gp.lbfgs import minimise


def rosenbrock(points, _=None):
    losses = [optimize.rosen(point) for point in points.numpy()]
    gradients = [optimize.rosen_der(point) for point in points.numpy()]
    return torch.tensor(losses), torch.tensor(np.array(gradients))


def never(problem, path):
    return False


def starts(count, dim):
    return torch.tensor(np.random.default_rng(0).uniform(0, 2, (count, dim)))


@pytest.mark.parametrize(
    ("dim", "low", "high"), [(2, -3, 3), (30, 0, 3), (30, 0, 0.7), (8, 1.2, 3)]
)
def test_it_finds_scipys_minimum_in_about_as_many_evaluations(dim, low, high):
    calls, first = [], starts(6, dim)
    found = minimise(lambda x, k: calls.extend(k) or rosenbrock(x), first, low, high, never)
    options = {"jac": optimize.rosen_der, "bounds": [(low, high)] * dim, "method": "L-BFGS-B"}
    peers = [optimize.minimize(optimize.rosen, start, **options) for start in first.numpy()]
    for minimum, peer in zip(found, peers, strict=True):
        assert minimum.converged and minimum.loss == pytest.approx(peer.fun, abs=1e-5)
        np.testing.assert_allclose(minimum.point, peer.x, atol=2e-3)
    assert len(calls) < 1.3 * sum(peer.nfev for peer in peers)


def test_each_problem_goes_its_own_way_and_stops_when_it_is_told():
    first = starts(5, 10)
    found = minimise(rosenbrock, first, 0, 1.5, lambda problem, path: len(path) > 3 + 4 * problem)
    for k, minimum in enumerate(found):
        (lone,) = minimise(rosenbrock, first[[k]], 0, 1.5, lambda _, p, k=k: len(p) > 3 + 4 * k)
        torch.testing.assert_close(minimum.point, lone.point)
        assert not minimum.converged


def test_a_loss_that_is_not_finite_is_stepped_back_from_and_spoils_no_neighbour():
    def barrier(x, _):
        return (30 * x - x.log()).sum(1), 30 - 1 / x

    good, bad = minimise(barrier, torch.tensor([[2.0, 1], [-1, 1]]).double(), -50, 50, never)
    np.testing.assert_allclose(good.point, 1 / 30, rtol=1e-3)
    assert bad.loss == math.inf
