import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

from flowgp.gp import exact
from flowgp.gp.outputs import DOF, SeveralOutputs
from tests.gp.plain import (
    D,
    plain_covariance,
    plain_kernel,
    plain_noise,
    plain_units,
    problem,
    value_and_gradient,
)


def several(n, outputs=3, **options):
    base, p, x = problem(n, **options)
    y = np.random.default_rng(1).standard_normal((n, outputs)).cumsum(1)
    y = torch.tensor(stats.zscore(y))
    parts = None, None, base.basis, base.drivers
    return SeveralOutputs(x, y, torch.arange(D), base.solver, *parts), p, x


def plain_log_likelihood(process, x, p):
    """The matrix-t density, with the inducing points' trace penalty for each output."""
    (n, m), y, values = process.y.shape, process.y, []
    for s in range(len(p.theta)):
        k, unexplained = plain_kernel("se", process, x, p, s)
        noise = plain_noise(process, x, p, s)
        a = k + noise.diag() + plain_units(process, p, s)
        nu = torch.tensor(DOF).double() if p.dof is None else p.dof[s]
        psi, degrees = (nu - 2) * y.T.corrcoef(), nu + m - 1
        value = ((degrees + n) / 2).mvlgamma(m) - (degrees / 2).mvlgamma(m)
        value += degrees / 2 * psi.logdet() - n * m / 2 * np.log(np.pi)
        value -= (degrees + n) / 2 * (psi + y.T @ torch.linalg.solve(a, y)).logdet()
        values.append(value - m / 2 * (a.logdet() + (unexplained / noise).sum()))
    return torch.stack(values)


@pytest.mark.parametrize(("n", "inducing"), [(9, None), (203, None), (300, 11)])
@pytest.mark.parametrize("extras", [False, True], ids=["plain", "every_part"])
def test_closed_form_gradient_equals_autograd(n, inducing, extras, monkeypatch):
    monkeypatch.setattr(exact, "LARGEST_TABLE", 150**2 * D / 2)
    process, p, x = several(n, inducing=inducing, units=extras, parts=["curves", "noise"] * extras)
    process.solver.budget, p = 1, p._replace(dof=3 + 5 * p.noise if extras else None)
    found = value_and_gradient(process.log_likelihood, p)
    expected = value_and_gradient(lambda q: plain_log_likelihood(process, x, q), p)
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(process.log_likelihood(p), expected[0])


def test_the_likelihood_and_omega_are_those_of_sampling_omega():
    process, p, x = several(6, outputs=2, draws=1)
    y = process.y.numpy()
    a = (plain_kernel("se", process, x, p, 0)[0] + p.noise * torch.eye(6)).numpy()
    omegas = stats.invwishart(DOF + 1, (DOF - 2) * np.corrcoef(y.T)).rvs(3000, random_state=0)
    logs = np.array([stats.matrix_normal.logpdf(y, rowcov=a, colcov=omega) for omega in omegas])
    assert float(process.log_likelihood(p)) == pytest.approx(logsumexp(logs, b=1 / 3000), abs=0.1)
    mean = np.average(omegas, 0, np.exp(logs - logs.max()))
    np.testing.assert_allclose(process.between(p)[0], mean, atol=0.1 * mean.max())


@pytest.mark.parametrize("inducing", [None, 20])
def test_a_new_row_has_the_ratio_of_two_matrix_t_densities(inducing):
    process, p, x = several(20, inducing=inducing, draws=1)
    new, target, y = x[:1] + 0.4, np.array([0.3, -0.2, 1.0]), process.y.numpy()

    def joint(rows, values):
        a = p.amplitude * plain_covariance("se", rows, rows, p.theta[0])
        a = (a + p.noise * torch.eye(len(rows))).numpy()
        psi = (DOF - 2) * np.corrcoef(y.T)
        return stats.matrix_t.logpdf(values, row_spread=a, col_spread=psi, df=DOF)

    mean, variance, dof, between = (part[0].numpy() for part in process.predict(p, new))
    found = stats.multivariate_t.logpdf(target, mean[:, 0], variance * between * (1 - 2 / dof), dof)
    ratio = joint(torch.cat([x, new]), np.vstack([y, target])) - joint(x, y)
    assert found == pytest.approx(ratio, abs=1e-4)


def test_the_likelihood_of_mere_noise_is_the_maximum_over_its_variance():
    process, p, x = several(30, draws=1)
    silent = [p._replace(amplitude=0 * p.noise, noise=s[None]) for s in torch.arange(1, 6, 0.1)]
    best = max(plain_log_likelihood(process, x, q) for q in silent)
    assert float(process.baseline(p)) == pytest.approx(float(best), abs=0.01)
