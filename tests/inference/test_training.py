import warnings

import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from torch.nn.parallel import DistributedDataParallel

from flowgp import FlowGPError, FlowGPRegressor, FlowGPWarning, registry
from flowgp.config.fit import Train
from flowgp.data.simulated import simulate
from flowgp.flows.planar import Planar
from flowgp.inference.diagnostics import central_variance, pareto_k
from flowgp.inference.elbo import Elbo
from flowgp.inference.schedule import Schedule

DATA = simulate(40, 5, 0.6, 0.5, 50, seed=1)


def fit(data=DATA, **arguments):
    return FlowGPRegressor(**arguments).fit(data.x_train, data.y_train)


def lpds(model, data=DATA):
    return model.log_predictive_density(data.x_test, data.y_test).mean()


def played(train, elbo):
    """The schedule's length and verdict for a made-up ELBO curve with unit noise."""
    schedule, curve, rng = Schedule(train), [], np.random.default_rng(0)
    while not schedule.done(len(curve)):
        curve.append(elbo(len(curve)) + rng.standard_normal())
        schedule.observe(curve)
    assert schedule.weight(len(curve)) == 1 and schedule.rate(len(curve)) == 0
    return len(curve), schedule.converged(curve)


def test_training_goes_on_for_as_long_as_the_elbo_rises():
    assert played(Train(), lambda step: 0) == (310, True)
    assert played(Train(gradient="total"), lambda step: 0) == (400, True)
    assert played(Train(), lambda step: 0.1 * min(step, 600)) == (810, True)
    assert played(Train(max_steps=1005), lambda step: 0.1 * step) == (1005, False)
    assert played(Train(steps=300), lambda step: 0.1 * step) == (300, False)
    assert played(Train(steps=300), lambda step: 0) == (300, True)


def test_too_few_steps_are_warned_of():
    with pytest.warns(FlowGPWarning, match="not converged after 13 steps"):
        assert not fit(steps=13).summary_["converged"]


@pytest.mark.parametrize("method", ["flow", "max_likelihood", "nuts"])
def test_a_time_limit_returns_a_usable_model(method):
    endless = {"train.max_time": 0.5, "train.restarts": 10**6, "train.warmup": 10**6}
    model = fit(method=method, steps=10**6, options=endless)
    assert 0 < model.summary_["steps"] < 10**5 and np.isfinite(lpds(model))


@pytest.mark.slow
def test_pure_noise_has_no_relevant_covariate():
    rng = np.random.default_rng(5)
    with pytest.warns(FlowGPWarning, match="no signal"):
        model = FlowGPRegressor().fit(rng.standard_normal((60, 30)), rng.standard_normal(60))
    assert not model.relevance_["probability"].any()


@pytest.mark.slow
def test_a_weak_signal_counts_among_covariates_that_are_much_alike():
    data = simulate(100, 200, 0.9, 0.9, 300, seed=7)
    model, mean_alone = fit(data), -0.5 * np.log(2 * np.pi * np.e * data.y_test.var())
    assert model.summary_["signal"] and lpds(model, data) > mean_alone + 0.1


@pytest.mark.slow
def test_the_sparsity_penalty_keeps_a_weak_signal_out_of_the_noise_mode():
    data = simulate(100, 50, 0.9, 0.5, 300, seed=28)
    mean_alone = -0.5 * np.log(2 * np.pi * np.e * data.y_test.var())
    assert lpds(fit(data), data) > mean_alone + 0.1


@pytest.mark.slow
def test_float32_gives_the_score_of_float64():
    single, double = (fit(steps=150, options={"train.precision": bits}) for bits in (32, 64))
    assert 0 < abs(lpds(single) - lpds(double)) < 0.01


def test_maximum_likelihood_climbs_as_high_as_scikit_learn():
    data = simulate(80, 5, 0.6, 0.5, 0, seed=0)  # enough rows for one clear maximum
    kernel = ConstantKernel() * RBF(np.ones(5), (1e-2, 1e5)) + WhiteKernel()
    peer = GaussianProcessRegressor(kernel, n_restarts_optimizer=9, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        peer.fit(data.x_train, data.y_train - data.y_train.mean())
    found = fit(data, method="max_likelihood").summary_["log_likelihood"]
    assert -1e-3 < found - peer.log_marginal_likelihood_value_ < 2


@pytest.mark.parametrize("spread", [0.3, 1.0, 3.0])
def test_pareto_k_equals_arvizs(spread):
    import arviz

    log_weights = spread * np.random.default_rng(0).standard_normal(1000)
    assert pareto_k(log_weights) == pytest.approx(
        float(arviz.psislw(log_weights.copy())[1]), abs=1e-6
    )
    assert pareto_k(np.zeros(100)) is None


def test_the_spread_of_the_weights_is_not_ruled_by_one_draw():
    log_weights = 3 * np.random.default_rng(0).standard_normal(20_000)
    assert central_variance(np.append(log_weights, -1e6)) == pytest.approx(9, rel=0.05)


def failing(when):
    class Failing(Planar):
        calls = 0

        def forward(self, z):
            self.calls += z.requires_grad  # in a step
            z, log_det = super().forward(z)
            return z, log_det + (torch.nan if when(self.calls) else 0)

    return Failing


@pytest.mark.slow
def test_a_few_bad_steps_are_skipped_and_counted():
    with pytest.warns(FlowGPWarning, match="3 steps skipped"):
        model = fit(flow=failing(lambda call: call in (5, 6, 30)), steps=100)
    assert lpds(model) == pytest.approx(lpds(fit(flow="planar", steps=100)), abs=0.03)


@pytest.mark.parametrize("steps", [15, 10**6])
def test_lasting_faults_end_in_an_error_that_names_the_part(steps):
    with pytest.raises(FlowGPError, match="flow's draws or log-determinants"):
        fit(flow=failing(lambda call: call > 5), steps=steps)
    with pytest.raises(FlowGPError, match="kernel matrix"):
        fit(kernel=lambda r2: torch.where(r2 > 0, 50 + r2, 1), steps=steps)


@pytest.mark.slow
def test_inducing_points_find_a_covariate_that_has_no_linear_effect():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (1000, 40))
    y = 4 * x[:, 3] + 3 * np.sin(2 * x[:, 7]) + 2 * x[:, 11] ** 2 + rng.standard_normal(len(x))
    model = FlowGPRegressor(inducing_points=20, steps=200).fit(x, y)
    assert np.flatnonzero(model.feature_importances_ > 0.5).tolist() == [3, 7, 11]


@pytest.mark.parametrize("kind", ["flow", "prior", "kernel"])
def test_the_extensions_work_with_every_plugin(kind):
    extensions = {"mean": "linear", "process": "student_t", "inducing_points": 8}
    for name in registry.installed(kind):
        model = fit(steps=12, **{kind: name}, **extensions)
        assert np.isfinite(lpds(model)) and not model.summary_["recoveries"], name
        assert len(model.coefficients_) == 5 and model.sample_posterior(9)["nu"].min() > 2


def test_a_problem_that_cannot_fit_in_memory_is_refused_with_the_way_out():
    x = np.random.default_rng(0).standard_normal((1_000_000, 1))
    with pytest.raises(FlowGPError, match=r"about 16,0\d\d.\d GB.*model.inducing_points"):
        FlowGPRegressor(options={"model.inducing_points": None}).fit(x, x[:, 0])


VARIANTS = [
    {"flow": "sylvester", "kernel": "matern12", "options": {"train.precision": 32}},
    {"flow": "iaf", "kernel": "periodic", "mean": "linear", "process": "student_t"},
    {"flow": "radial", "recipe": "paper", "inducing_points": 7},
    {"flow": "planar", "prior": "horseshoe", "options": {"prior.tau": 0.1}},
    {"method": "mean_field"},
]


@pytest.mark.parametrize("arguments", [*VARIANTS, {"method": "max_likelihood"}])
def test_no_tensor_is_made_on_the_default_device(arguments):
    expected = fit(steps=3, **arguments)
    with torch.device("meta"):
        model = fit(steps=3, **arguments)
        assert lpds(model) == lpds(expected)
        assert model.sample_posterior(2).equals(expected.sample_posterior(2))


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["gaussian", "student_t"])
def test_two_ranks_give_the_gradient_of_one_process_on_the_same_draws(likelihood, monkeypatch):
    gradients, shares, forward = {1: [], 2: []}, [], Planar.forward

    def recorded(module, optimizer):
        gradients[module.trainer.world_size].append(module.weights.grad.clone())
        wrapped = isinstance(module.trainer.model, DistributedDataParallel)
        assert wrapped == (module.trainer.world_size == 2)

    monkeypatch.setattr(Elbo, "on_before_optimizer_step", recorded)
    arguments = {"flow": "planar", "steps": 25, "draws": 5, "likelihood": likelihood}
    one = fit(**arguments)
    monkeypatch.setattr(
        Planar, "forward", lambda self, z: shares.append(len(z)) or forward(self, z)
    )
    two = fit(**arguments, options={"train.devices": 2})
    assert len(gradients[2]) == 25 and shares.count(3) == 12 * 2  # after the warm start
    torch.testing.assert_close(gradients[2], gradients[1], rtol=1e-6, atol=1e-8)
    assert lpds(two) == pytest.approx(lpds(one)) and not torch.distributed.is_initialized()


@pytest.mark.slow
def test_a_linear_mean_recovers_sparse_coefficients_and_extrapolates():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((100, 8)) * np.arange(1, 9)
    beta = np.array([0, 1.5, 0, 0, -0.4, 0, 0, 0])
    y = x @ beta + np.sin(3 * x[:, 0]) + 0.2 * rng.standard_normal(100)
    linear, zero = (FlowGPRegressor(mean=mean).fit(x, y) for mean in ("linear", "zero"))
    found = linear.coefficients_.set_index("name")["median"]
    np.testing.assert_allclose(found[1:], beta[1:], atol=0.03)
    assert linear.relevance_["name"][0] == "x0"
    far = x[:20] + 25 * np.eye(8)[1]
    errors = [np.abs(m.predict(far) - y[:20] - 37.5).mean() for m in (linear, zero)]
    assert errors[0] < 1 and errors[0] < errors[1] / 5

    named = fit(mean="linear", steps=2, options={"model.mean_columns": ["x2"]})
    assert named.coefficients_["name"].tolist() == ["x2"]
    with pytest.raises(FlowGPError, match="'x9'"):
        fit(mean="linear", options={"model.mean_columns": "x9"})
