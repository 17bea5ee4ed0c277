import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from benchmarks.problems import friedman, hidden
from flowgp import FlowGPRegressor
from flowgp.config.recipes import settings_for
from flowgp.gp.kernels import Periodic, SquaredExponential
from flowgp.model import preparation
from flowgp.model.fit import fit
from flowgp.pilot.climb import Climber, Point


def problem(function, n, d, noise, low=0, high=1):
    rng = np.random.default_rng(100)
    x = rng.uniform(low, high, (n + 300, d))
    y = function(*x.T) + noise * rng.standard_normal(len(x))
    return x[:n], y[:n], x[n:], y[n:]


def rmse(data, **arguments):
    model = FlowGPRegressor(**arguments).fit(*data[:2])
    return np.sqrt(np.mean((model.predict(data[2]) - data[3]) ** 2)), model


def pilots_start(x, y):
    x, settings = pd.DataFrame(x).add_prefix("x"), settings_for("default", {})
    return preparation.prepare(x, pd.Series(y), None, None, settings, None).plan.start


FAST = problem(lambda x: np.sin(30 * np.pi * x), 150, 1, 0.1)
FINE = problem(lambda x: np.sin(2 * np.pi * x) + 0.3 * np.sin(30 * np.pi * x), 200, 1, 0.05)


def test_the_climbs_gradient_is_that_of_its_loss():
    rng = np.random.default_rng(0)
    x, y, vector = rng.standard_normal((30, 4)), rng.standard_normal(30), rng.uniform(0.5, 2, 6)
    climber = Climber(x, np.array([0, 1, 1, 2]), Periodic(), np.arange(30) // 3)
    expected = approx_fprime(vector, lambda v: climber._loss(v, y, 0.5)[0], 1e-7)
    np.testing.assert_allclose(climber._loss(vector, y, 0.5)[1], expected, atol=1e-4)


def test_leaving_one_out_equals_fitting_without_it():
    x, y, *_ = problem(np.add, 12, 2, 0.3)
    kernel, total = 2 * kernels.RBF(0.5) + kernels.WhiteKernel(0.1), 0
    for row, others in enumerate(~np.eye(12, dtype=bool)):
        peer = GaussianProcessRegressor(kernel, optimizer=None).fit(x[others], y[others])
        mean, std = peer.predict(x[[row]], return_std=True)
        total -= np.log(std[0]) + ((y[row] - mean[0]) / std[0]) ** 2 / 2
    climber = Climber(x, np.arange(2), SquaredExponential(), None)
    assert climber.leave_one_out(y, Point(np.full(2, 4.0), 2, 0.1, 0)) == pytest.approx(total)


@pytest.mark.parametrize(
    ("data", "most", "active"),
    [
        (FAST, 0.14, 1),
        (FINE, 0.065, 1),
        (problem(lambda a, b, *_: np.sin(16 * a) + 1.2 * b, 150, 10, 0.1, -1), 0.14, 2),
        (problem(lambda a, b, *_: np.sin(7 * a) * np.sin(7 * b), 220, 5, 0.1, -1), 0.18, 2),
    ],
    ids=["fast", "fine part", "among ten", "interaction"],
)
def test_short_lengthscales_are_found(data, most, active):
    error, model = rmse(data)
    assert error < most
    assert np.flatnonzero(model.feature_importances_ > 0.5).tolist() == list(range(active))


def test_short_lengthscales_are_missed_without_the_pilots_start():
    assert rmse(FINE, options={"train.pilot_start": False})[0] > 0.2


@pytest.mark.parametrize(("n", "d"), [(150, 1), (60, 3), (100, 10), (40, 100)])
def test_noise_is_given_no_warp_and_no_start(n, d):
    for rng in map(np.random.default_rng, range(5)):
        x, y = pd.DataFrame(rng.random((n, d))).add_prefix("x"), rng.standard_normal(n)
        plan = preparation.prepare(
            x, pd.Series(y), None, None, settings_for("default", {}), None
        ).plan
        assert plan.start is None and plan.warps == [None]


@pytest.mark.parametrize(("noise", "variances"), [(0.01, {"amplitude", "sigma2"}), (0.4, set())])
def test_a_straight_function_starts_at_the_pilots_variances_only_with_little_noise(
    noise, variances
):
    x, y, *_ = problem(lambda *x: sum(x), 150, 10, noise)
    assert set(pilots_start(x, y).log_variances) == variances


@pytest.mark.parametrize(("n", "starts"), [(400, True), (600, False)])
def test_a_pilot_that_has_seen_only_some_noisy_rows_gives_no_head_start(n, starts):
    x, y, *_ = problem(lambda *x: sum(x), n, 10, 0.4)
    assert bool(pilots_start(x, y)) == starts


@pytest.mark.parametrize("seed", [8, 30, 36])
def test_a_covariate_without_a_linear_effect_is_not_lost_among_a_hundred(seed):
    data = hidden(friedman, 5, 100, 100, 1.0, seed)
    model = FlowGPRegressor().fit(data.x_train, data.y_train)
    assert model.feature_importances_[data.true_theta > 0].min() > 0.5


def test_a_smooth_function_is_learnt_from_few_rows():
    data = problem(lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2, 20, 2, 0, -2, 2)
    error, model = rmse(data)
    assert error < 1.5 * rmse(data, method="max_likelihood", warp="none")[0] < 0.2 * data[3].std()
    assert model.summary_["warp"] is None


def test_a_resumed_fit_keeps_the_plan_that_it_has_trained_under(monkeypatch):
    x, y, saved = pd.DataFrame(np.exp(6 * FAST[0])).add_prefix("x"), np.exp(2 * FAST[1]), []
    settings = settings_for("default", {"train.steps": 30})
    whole = fit(x, y, settings, lambda progress, _: bool(saved.append(progress.checkpoint())))
    assert whole.summary["warp"] and whole.summary["warped_covariates"] and whole.joint.pilot_start
    monkeypatch.delattr(preparation, "choose")  # another machine's pilot might choose otherwise
    resumed = fit(x, y, settings, checkpoint=saved[0])
    assert resumed.z.equal(whole.z) and resumed.summary["elbo"] == whole.summary["elbo"]
