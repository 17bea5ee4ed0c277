import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from benchmarks.problems import friedman, hidden
from flowgp import FlowGPRegressor
from flowgp.batching import alone, together
from flowgp.config.recipes import settings_for
from flowgp.gp.curves import Basis
from flowgp.gp.kernels import Periodic, SquaredExponential
from flowgp.model import choice, preparation
from flowgp.model.fit import fit
from flowgp.pilot.candidate import Allowed, Candidate, Sample, Table
from flowgp.pilot.climb import HEAD, Climb, Objective
from flowgp.pilot.climber import Backend, Climber, Point


def problem(function, n, d, noise, low=0, high=1):
    rng = np.random.default_rng(100)
    x = rng.uniform(low, high, (n + 300, d))
    y = function(*x.T) + noise * rng.standard_normal(len(x))
    return x[:n], y[:n], x[n:], y[n:]


def rmse(data, **arguments):
    model = FlowGPRegressor(**arguments).fit(*data[:2])
    return np.sqrt(np.mean((model.predict(data[2]) - data[3]) ** 2)), model


def preparing(x, y, options=None, groups=None):
    x, settings = pd.DataFrame(x).add_prefix("x"), settings_for("default", options or {})
    return preparation.prepare(x, pd.Series(y), groups, None, settings, None)


def pilots_start(x, y):
    return alone(preparing(x, y)).plan.start


def on_cpu(kernel):
    return Backend(kernel, None, torch.device("cpu"))


FAST = problem(lambda x: np.sin(30 * np.pi * x), 150, 1, 0.1)
FINE = problem(lambda x: np.sin(2 * np.pi * x) + 0.3 * np.sin(30 * np.pi * x), 200, 1, 0.05)


@pytest.mark.parametrize("parts", [False, True], ids=["plain", "curves_and_varying_noise"])
def test_the_climbs_gradient_is_that_of_its_loss(parts):
    rng = np.random.default_rng(0)
    x, y, index = rng.standard_normal((30, 4)), rng.standard_normal(30), np.array([0, 1, 1, 2])
    further, point = {}, Point(np.ones(3), 1, 1, 1)
    if parts:
        basis = Basis.fit(torch.tensor(x), torch.tensor(index))
        further = {"basis": basis, "design": x[:, :2], "known": rng.random(30)}
        point = point._replace(curves=(1, 1), slopes=(0.5, 0.5))
    climber = Climber(x, index, on_cpu(Periodic()), np.arange(30) // 3, **further)
    objective, vector = Objective([Climb(climber, point, y)]), rng.uniform(0.5, 2, HEAD + 3)

    def loss(vector):
        return [part[0].numpy() for part in objective(torch.tensor(vector)[None], torch.arange(1))]

    expected = approx_fprime(vector, lambda v: loss(v)[0], 1e-7)
    np.testing.assert_allclose(loss(vector)[1], expected, atol=1e-4)


def test_leaving_one_out_equals_fitting_without_it():
    x, y, *_ = problem(np.add, 12, 2, 0.3)
    table = Table(
        x, np.arange(2), on_cpu(SquaredExponential()), Allowed(*[False] * 5), np.ones(12, bool)
    )
    model = Candidate(Sample(table, y, lambda _: [None]), Point(np.full(2, 4.0), 2, 0.1, 1))
    y, kernel, total = model.y, 2 * kernels.RBF(0.5) + kernels.WhiteKernel(0.1), 0
    for row, others in enumerate(~np.eye(12, dtype=bool)):
        peer = GaussianProcessRegressor(kernel, optimizer=None).fit(x[others], y[others])
        mean, std = peer.predict(x[[row]], return_std=True)
        total -= np.log(std[0]) + ((y[row] - mean[0]) / std[0]) ** 2 / 2
    assert alone(model.assessed()).log_density == pytest.approx(total)


@pytest.mark.parametrize("groups", [None, np.arange(60) // 3])
def test_a_batch_gives_each_fit_the_plan_that_it_gets_alone(groups, monkeypatch):
    def works():
        for seed, kernel in enumerate(["se"] * 4 + ["matern32"] * 2):
            rng = np.random.default_rng(seed)
            x = rng.standard_normal((60, 4))
            y = np.sin((1 + seed) * x[:, 0]) + x[:, 1] + 0.1 * rng.standard_normal(60)
            x[:, : seed % 3] = np.exp(x[:, : seed % 3])  # so that the pilots' columns differ
            labels = None if groups is None else rng.permutation(groups) // (1 + seed % 2)
            yield preparing(x, np.exp(y) if seed % 2 else y, {"kernel.name": kernel}, labels)

    expected, sizes, answer = [alone(work).plan for work in works()], [], Climb.answer
    counted = staticmethod(lambda climbs: sizes.append(len(climbs)) or answer(climbs))
    monkeypatch.setattr(Climb, "answer", counted)
    found = dict(together(works()))
    assert [found[k].plan for k in range(6)] == expected
    assert sizes[:2] == [4, 2] and any(plan.start for plan in expected)


def test_a_kernel_that_raises_on_one_table_fails_only_that_fit():
    class Choosy(SquaredExponential):
        def __call__(self, r2):
            if r2.isnan().any():
                raise ValueError("no distance")
            return super().__call__(r2)

        def features(self, x):
            return x.where(x < 5, torch.nan)

    x, y, *_ = problem(np.add, 50, 2, 0.1)
    tables, options = [x, np.r_[[[9, 0]], x[1:]], x], {"kernel.factory": Choosy}
    options |= {"model.warp_covariates": False}
    found = dict(together(preparing(table, y, options) for table in tables))
    assert isinstance(found[1], ValueError)
    assert found[0].plan == found[2].plan == alone(preparing(x, y, options)).plan


@pytest.mark.slow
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


@pytest.mark.slow
def test_short_lengthscales_are_missed_without_the_pilots_start():
    assert rmse(FINE, options={"train.pilot_start": False})[0] > 0.2


@pytest.mark.parametrize(("n", "d"), [(150, 1), (60, 3), (100, 10), (40, 100)])
def test_noise_is_given_no_warp_and_no_start(n, d):
    for rng in map(np.random.default_rng, range(5)):
        plan = alone(preparing(rng.random((n, d)), rng.standard_normal(n))).plan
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


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8, 30, 36])
def test_a_covariate_without_a_linear_effect_is_not_lost_among_a_hundred(seed):
    data = hidden(friedman, 5, 100, 100, 1.0, seed)
    model = FlowGPRegressor().fit(data.x_train, data.y_train)
    assert model.feature_importances_[data.true_theta > 0].min() > 0.5


@pytest.mark.slow
def test_a_smooth_function_is_learnt_from_few_rows():
    data = problem(lambda a, b: 100 * (b - a**2) ** 2 + (1 - a) ** 2, 20, 2, 0, -2, 2)
    error, model = rmse(data)
    assert error < 1.5 * rmse(data, method="max_likelihood", warp="none")[0] < 0.2 * data[3].std()
    assert model.summary_["warp"] is None


@pytest.mark.slow
def test_a_resumed_fit_keeps_the_plan_that_it_has_trained_under(monkeypatch):
    x, y, saved = pd.DataFrame(np.exp(6 * FAST[0])).add_prefix("x"), np.exp(2 * FAST[1]), []
    settings = settings_for("default", {"train.steps": 30})
    whole = fit(x, y, settings, lambda progress, _: bool(saved.append(progress.checkpoint())))
    assert whole.summary["warp"] and whole.summary["warped_covariates"] and whole.joint.pilot_start
    monkeypatch.delattr(choice, "choose")  # another machine's pilot might choose otherwise
    resumed = fit(x, y, settings, checkpoint=saved[0])
    assert resumed.z.equal(whole.z) and resumed.summary["elbo"] == whole.summary["elbo"]
