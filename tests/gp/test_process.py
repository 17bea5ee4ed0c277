import functools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as reference

from flowgp.gp import exact
from flowgp.gp.covariance import Covariance
from flowgp.gp.curves import Basis
from flowgp.gp.effort import Effort
from flowgp.gp.exact import Exact
from flowgp.gp.inducing import Inducing
from flowgp.gp.process import Parameters, Process
from flowgp.gp.stack import stacked
from flowgp.gp.units import Units
from tests.gp.plain import (
    KERNELS,
    D,
    plain_covariance,
    plain_kernel,
    plain_noise,
    plain_prior,
    plain_units,
    problem,
    value_and_gradient,
)

UNIT = {
    "se": reference.RBF(),
    "matern12": reference.Matern(nu=0.5),
    "matern32": reference.Matern(nu=1.5),
    "matern52": reference.Matern(nu=2.5),
    "rational_quadratic": reference.RationalQuadratic(alpha=1.7),
    "profile_only": reference.Matern(nu=0.5),
}


def plain_log_likelihood(name, process, x, p):
    values, n = [], len(x)
    for s in range(len(p.theta)):
        k, unexplained = plain_kernel(name, process, x, p, s)
        noise = plain_noise(process, x, p, s)
        a = k + noise.diag() + plain_units(process, p, s)
        r = process.y if p.coefficients is None else process.y - x[:, [0, 2]] @ p.coefficients[s]
        q = r @ torch.linalg.solve(a, r)
        value = -0.5 * (a.logdet() + (unexplained / noise).sum())
        if p.dof is None:
            values.append(value - 0.5 * (q + n * math.log(2 * math.pi)))
        else:
            nu = p.dof[s]
            value += torch.lgamma((nu + n) / 2) - torch.lgamma(nu / 2)
            value -= n / 2 * torch.log((nu - 2) * math.pi)
            values.append(value - (nu + n) / 2 * torch.log(1 + q / (nu - 2)))
    return torch.stack(values)


def mere_noise(y, units, known=None):
    base, p, x = problem(len(y))
    solver = Exact(base.solver.covariance, units)
    return Process(x, torch.tensor(y), torch.arange(D), solver, None, known).baseline(p)


@pytest.mark.parametrize("name", UNIT)
def test_likelihood_and_predictions_equal_scikit_learns(name):
    process, p, x = problem(150, name)
    new = torch.cat([x[:2], x[:9] + 0.3])
    marginal, joint = process.predict(p, new), process.predict(p, new, joint=True)
    for s in range(3):
        kernel = float(p.amplitude[s]) * UNIT[name] + reference.WhiteKernel(float(p.noise[s]))
        root = p.theta[s].sqrt()
        peer = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(x * root, process.y)
        mean, covariance = peer.predict(new * root, return_cov=True)
        expected = peer.log_marginal_likelihood_value_
        assert process.log_likelihood(p)[s] == pytest.approx(expected, rel=1e-9)
        np.testing.assert_allclose(marginal.mean[s], mean, atol=1e-8)
        np.testing.assert_allclose(marginal.variance[s], covariance.diagonal(), atol=1e-8)
        np.testing.assert_allclose(joint.variance[s], covariance, atol=1e-8)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("n", "inducing"), [(9, None), (110, None), (203, None), (60, 11)])
@pytest.mark.parametrize("extras", [False, True], ids=["plain", "linear_student_t"])
def test_closed_form_gradient_equals_autograd(name, n, inducing, extras, monkeypatch):
    monkeypatch.setattr(exact, "LARGEST_TABLE", 150**2 * D / 2)  # 203 rows take the other layout
    process, p, x = problem(n, name, inducing=inducing, extras=extras)
    found = value_and_gradient(process.log_likelihood, p)
    expected = value_and_gradient(lambda q: plain_log_likelihood(name, process, x, q), p)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("n", "inducing"), [(9, None), (110, None), (203, None), (600, 11)])
@pytest.mark.parametrize("extras", [False, True], ids=["plain", "linear_student_t"])
def test_the_gradient_equals_autograd_with_noise_that_units_share(n, inducing, extras, monkeypatch):
    monkeypatch.setattr(exact, "LARGEST_TABLE", 150**2 * D / 2)
    process, p, x = problem(n, inducing=inducing, extras=extras, units=True)
    process.solver.budget = 1  # so that a unit's rows lie in several batches
    found = value_and_gradient(process.log_likelihood, p)
    expected = value_and_gradient(lambda q: plain_log_likelihood("se", process, x, q), p)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(process.log_likelihood(p), expected[0])


@pytest.mark.parametrize(("n", "inducing"), [(9, None), (203, None), (600, 11)])
@pytest.mark.parametrize("units", [False, True])
def test_the_gradient_equals_autograd_with_known_noise(n, inducing, units, monkeypatch):
    monkeypatch.setattr(exact, "LARGEST_TABLE", 150**2 * D / 2)
    known = torch.linspace(0, 2, n).double()
    process, p, x = problem(n, inducing=inducing, extras=True, units=units, known=known)
    process.solver.budget, p = 1, p._replace(dof=None)
    found = value_and_gradient(process.log_likelihood, p)
    expected = value_and_gradient(lambda q: plain_log_likelihood("se", process, x, q), p)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(process.log_likelihood(p), expected[0])


@pytest.mark.parametrize(("n", "inducing"), [(9, None), (110, None), (203, None), (600, 11)])
@pytest.mark.parametrize("parts", [["curves"], ["noise"], ["curves", "noise"]], ids="+".join)
@pytest.mark.parametrize("extras", [False, True], ids=["plain", "periodic_units_linear_known"])
def test_the_gradient_equals_autograd_with_curves_and_varying_noise(
    n, inducing, parts, extras, monkeypatch
):
    monkeypatch.setattr(exact, "LARGEST_TABLE", 150**2 * D / 2)
    name, known = ("periodic", torch.linspace(0, 2, n).double()) if extras else ("se", None)
    process, p, x = problem(n, name, 3, inducing, extras, extras, parts=parts, known=known)
    process.solver.budget, p = 1 if extras else process.solver.budget, p._replace(dof=None)
    found = value_and_gradient(process.log_likelihood, p)
    expected = value_and_gradient(lambda q: plain_log_likelihood(name, process, x, q), p)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(process.log_likelihood(p), expected[0])


@pytest.mark.parametrize("inducing", [None, 30])
def test_predictions_with_curves_and_varying_noise_follow_from_the_matrices(inducing):
    process, p, x = problem(30, inducing=inducing, parts=["curves", "noise"])
    new = x + torch.tensor([0.3, 0, -0.2, 0])  # so that each has its training row's noise
    marginal, joint = process.predict(p, new), process.predict(p, new, joint=True)
    for s in range(3):
        pairs = (x, x), (x, new), (new, new)
        k, cross, prior = (plain_prior("se", process, a, b, p, s) for a, b in pairs)
        noise = plain_noise(process, x, p, s).diag()
        weights = torch.linalg.solve(k + noise, cross)
        np.testing.assert_allclose(marginal.mean[s], process.y @ weights, atol=1e-4)
        expected = prior + noise - cross.T @ weights
        np.testing.assert_allclose(joint.variance[s], expected, atol=1e-4)
        np.testing.assert_allclose(marginal.variance[s], expected.diagonal(), atol=1e-4)


def test_the_curves_functions_are_centred_and_orthonormal_with_falling_eigenvalues():
    rng = np.random.default_rng(0)
    x = torch.tensor(np.c_[rng.standard_normal(80), rng.integers(3, size=80), np.arange(80) % 2])
    basis = Basis.fit(x, torch.arange(3))
    assert basis.covariate.bincount().tolist() == [8, 2, 1]
    for j in range(3):
        own, logs = basis(x)[:, basis.covariate == j], basis.log_eigenvalues[basis.covariate == j]
        np.testing.assert_allclose(own.mean(0), 0, atol=1e-8)
        np.testing.assert_allclose(own.T @ own / 80, np.eye(len(logs)), atol=1e-6)
        assert logs[0] == 0 and (logs.diff() < 0).all()


@pytest.mark.parametrize("inducing", [None, 40])
def test_known_noise_is_scikit_learns_alpha(inducing):
    known = np.random.default_rng(0).exponential(size=40)
    process, p, x = problem(40, inducing=inducing, known=torch.tensor(known))
    found, values = process.predict(p, x + 0.3), process.log_likelihood(p)
    for s in range(3):
        kernel = float(p.amplitude[s]) * UNIT["se"] + reference.WhiteKernel(float(p.noise[s]))
        root = p.theta[s].sqrt()
        peer = GaussianProcessRegressor(kernel, alpha=known, optimizer=None)
        mean, std = peer.fit(x * root, process.y).predict((x + 0.3) * root, return_std=True)
        assert values[s] == pytest.approx(peer.log_marginal_likelihood_value_, abs=1e-5)
        np.testing.assert_allclose(found.mean[s], mean, atol=1e-5)
        np.testing.assert_allclose(found.variance[s], std**2, atol=1e-5)


@pytest.mark.parametrize("units", [False, True])
def test_the_best_noise_beside_known_noise_is_the_maximum(units):
    rng = np.random.default_rng(0)
    index, known = np.arange(50) % 12, rng.exponential(0.3, 50)
    y = units * rng.standard_normal(12)[index] + rng.normal(0, np.sqrt(0.5 + known))

    def loss(logs):
        a = np.diag(np.exp(logs[0]) + known) + units * np.exp(logs[1]) * (index[:, None] == index)
        return -stats.multivariate_normal.logpdf(y, cov=a)

    shared = Units(torch.tensor(index)) if units else None
    assert mere_noise(y, shared, torch.tensor(known)) == pytest.approx(
        -minimize(loss, [0, 0]).fun, abs=0.01
    )


@pytest.mark.parametrize("inducing", [None, 30])
def test_a_new_row_is_predicted_as_one_of_a_new_unit(inducing):
    process, p, x = problem(30, inducing=inducing, units=True)
    index, new, found = process.units.index, x[:5] + 0.2, process.predict(p, x[:5] + 0.2)
    for s in range(3):
        k, cross = (p.amplitude[s] * plain_covariance("se", x, b, p.theta[s]) for b in (x, new))
        a = k + p.noise[s] * torch.eye(30).double() + p.unit_noise[s] * (index[:, None] == index)
        weights, prior = torch.linalg.solve(a, cross), p.amplitude[s] + p.noise[s] + p.unit_noise[s]
        np.testing.assert_allclose(found.mean[s], process.y @ weights, atol=1e-4)
        np.testing.assert_allclose(found.variance[s], prior - (cross * weights).sum(0), atol=1e-4)


def test_the_best_noise_of_units_is_the_maximum_over_both_variances():
    rng = np.random.default_rng(0)
    index = np.unique(rng.integers(12, size=50), return_inverse=True)[1]
    y = rng.standard_normal(12)[index] + 0.4 * rng.standard_normal(50)

    def loss(logs):
        a = np.exp(logs[0]) * np.eye(50) + np.exp(logs[1]) * (index[:, None] == index)
        return -stats.multivariate_normal.logpdf(y, cov=a)

    assert mere_noise(y, Units(torch.tensor(index))) == pytest.approx(
        -minimize(loss, [0, 0]).fun, abs=0.01
    )


@pytest.mark.parametrize("inducing", [None, 600])
def test_chunks_of_draws_and_rows_change_nothing(inducing):
    process, p, _ = problem(600, draws=5, inducing=inducing)
    together = value_and_gradient(process.log_likelihood, p)
    exact = problem(600)[0]
    for s in range(5):
        value, theta, *_ = value_and_gradient(exact.log_likelihood, p.rows(slice(s, s + 1)))
        torch.testing.assert_close(together[0][s], value[0], rtol=1e-6, atol=0)
        torch.testing.assert_close(together[1][s], (s + 1) * theta[0], rtol=1e-3, atol=1e-3)


def test_columns_that_share_a_theta_add_their_gradients():
    process, p, x = problem(20)
    shared = Process(x, process.y, torch.tensor([0, 1, 1, 2]), process.solver)
    _, own, *_ = value_and_gradient(shared.log_likelihood, p._replace(theta=p.theta[:, :3]))
    spread = p._replace(theta=p.theta[:, [0, 1, 1, 2]])
    _, each, *_ = value_and_gradient(process.log_likelihood, spread)
    torch.testing.assert_close(own[:, 1], each[:, 1] + each[:, 2])


def test_float32_has_the_gradient_of_float64_to_rounding():
    process, p, _ = problem(120)
    found = value_and_gradient(lambda q: process.log_likelihood(q, Effort(float32=True)), p)
    expected = value_and_gradient(process.log_likelihood, p)
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=2e-3)
    assert found[0][0] != expected[0][0]


def test_a_matrix_that_jitter_cannot_mend_gives_nan_and_is_counted():
    process, p, _ = problem(40)
    process.solver = Exact(Covariance(lambda r2: torch.cos(3 * r2)))
    p = p._replace(noise=p.noise / 100)
    assert value_and_gradient(process.log_likelihood, p)[0].isnan().all()
    assert process.log_likelihood(p).isnan().all() and process.recoveries == {"jitter": 6}


@pytest.mark.parametrize("name", ["se", "periodic", "profile_only"])
@pytest.mark.parametrize("extras", [False, True], ids=["plain", "every_part"])
@pytest.mark.parametrize("table", [0, 2**20], ids=["panels", "pairs"])
def test_a_stack_gives_each_fit_its_own_likelihood_gradient_and_predictions(
    name, extras, table, monkeypatch
):
    monkeypatch.setattr(exact, "LARGEST_TABLE", table)
    options = {"extras": extras, "units": extras, "parts": ["curves", "noise"] * extras}
    each = [problem(70, name, 9, seed=seed, **options) for seed in range(2)]
    parameters = zip(*(p for _, p, _ in each), strict=True)
    both = Parameters(*(None if pair[0] is None else torch.cat(pair) for pair in parameters))
    stack, new = stacked([process for process, _, _ in each]), each[0][2][:10].view(2, 5, D) + 0.3

    def apart(p, effort):
        return torch.cat(
            [each[k][0].log_likelihood(p.rows(slice(9 * k, 9 * k + 9)), effort) for k in (0, 1)]
        )

    for effort in (Effort(), Effort(torch.arange(5, 40))):
        found = value_and_gradient(functools.partial(stack.log_likelihood, effort=effort), both)
        torch.testing.assert_close(
            found, value_and_gradient(functools.partial(apart, effort=effort), both)
        )
    expected = each[1][0].predict(each[1][1], new[1])
    torch.testing.assert_close([part[9:] for part in stack.predict(both, new)[:2]], [*expected[:2]])


def test_student_t_density_and_predictions_equal_scipys():
    process, p, x = problem(25, extras=True)
    new, target = x[:1] + 0.4, 0.7
    found = process.predict(p, new)

    def joint(s, rows, y):
        a = p.amplitude[s] * plain_covariance("se", rows, rows, p.theta[s])
        a, nu = a + p.noise[s] * torch.eye(len(rows)).double(), float(p.dof[s])
        mean = rows[:, [0, 2]] @ p.coefficients[s]
        return stats.multivariate_t.logpdf(y, mean.numpy(), a.numpy() * (nu - 2) / nu, nu)

    for s in range(3):
        alone = joint(s, x, process.y.numpy())
        assert process.log_likelihood(p)[s] == pytest.approx(alone, rel=1e-10)
        ratio = joint(s, torch.cat([x, new]), np.append(process.y, target)) - alone
        scale = (found.variance[s, 0] * (1 - 2 / found.dof[s])).sqrt()
        assert stats.t.logpdf(target, found.dof[s], found.mean[s, 0], scale) == pytest.approx(ratio)


def test_student_t_tends_to_the_gaussian():
    process, p, x = problem(25)
    wide = p._replace(dof=torch.full((3,), 1e9, dtype=torch.float64))
    torch.testing.assert_close(
        process.log_likelihood(wide), process.log_likelihood(p), atol=1e-4, rtol=0
    )
    torch.testing.assert_close(
        process.predict(wide, x)[:2], process.predict(p, x)[:2], atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("extras", [False, True])
def test_the_collapsed_bound_rises_to_the_exact_likelihood(name, extras):
    exact, p, x = problem(50, name, extras=extras)
    truth = exact.log_likelihood(p)
    for count in (1, 7, 30, 50):
        sparse = problem(50, name, inducing=count, extras=extras)[0]
        sparse.adapt(p)
        assert len(sparse.solver.rows.unique()) == count
        assert (sparse.log_likelihood(p) <= truth).all()
    torch.testing.assert_close(sparse.log_likelihood(p), truth, atol=1e-4, rtol=0)
    for joint in (False, True):
        found, expected = (each.predict(p, x + 0.1, joint)[:2] for each in (sparse, exact))
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_inducing_rows_spread_over_the_covariate_that_matters():
    process, p, _ = problem(400, inducing=20)
    p = p._replace(theta=torch.tensor([[2.0, 1e-9, 1e-9, 1e-9]] * 3, dtype=torch.float64))
    truth, blind = problem(400)[0].log_likelihood(p), process.log_likelihood(p)
    process.adapt(p)
    assert (truth - process.log_likelihood(p) < 0.2 * (truth - blind)).all()


def test_inducing_rows_reach_every_level_of_a_column_that_cycles():
    x = torch.arange(4000, dtype=torch.float64)[:, None] % 4
    solver = Inducing(Covariance(KERNELS["se"]), 5, len(x))
    solver.adapt(x, torch.ones(1).double())
    assert x[solver.rows].unique().tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("extras", [False, True], ids=["plain", "linear_student_t"])
def test_a_subset_has_the_exact_likelihood_of_half_the_rows_counted_twice(extras):
    process, p, x = problem(60, inducing=5, extras=extras)
    rows = torch.randperm(60, generator=torch.Generator().manual_seed(3))[:30]
    solver, index = Exact(Covariance(KERNELS["se"])), torch.arange(D)
    twice = Process(x[rows].repeat(2, 1), process.y[rows].repeat(2), index, solver)
    apart = x[rows].repeat(2, 1)
    apart[30:, 1] += 1000  # a column outside the linear mean, so that the halves are independent
    found = value_and_gradient(lambda q: process.log_likelihood(q, Effort(rows, exact=True)), p)
    expected = value_and_gradient(lambda q: plain_log_likelihood("se", twice, apart, q), p)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("units", [False, True])
def test_a_subset_that_holds_every_row_keeps_the_bound_of_the_inducing_rows(units):
    process, p, _ = problem(60, inducing=5, extras=True, units=units)
    found = value_and_gradient(lambda q: process.log_likelihood(q, Effort(torch.randperm(60))), p)
    torch.testing.assert_close(found, value_and_gradient(process.log_likelihood, p))
