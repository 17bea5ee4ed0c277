"""Subsets and float32 in the early steps."""

import math

import numpy as np
import pytest
import torch

from flowgp import FlowGPRegressor
from flowgp.config.fit import Train
from flowgp.config.recipes import settings_for
from flowgp.data.simulated import simulate
from flowgp.gp.effort import Effort, random_rows
from flowgp.gp.exact import Exact
from flowgp.gp.size import Size
from flowgp.inference.step_plan import StepPlan
from flowgp.model.fit import fit
from tests.gp.plain import problem

DATA = simulate(400, 12, 0.75, 0.5, 300, seed=3)
PLAIN = {"train.subsets": False, "train.precision": 64}


def planned(size, seconds_a_step=0.0, **settings):
    """The size of each step, for an ELBO that is level."""
    step_plan = StepPlan(size, Train(**settings), has_float32=True)
    schedule, found = step_plan.schedule(), []
    while not schedule.done(step := len(found)):
        found.append(step_plan.size_at(schedule, step))
        schedule.observe([0.0] * len(found))
        schedule.seconds += seconds_a_step
    return found


@pytest.fixture
def computed(monkeypatch):
    """The rows and the precision of each exact gradient."""
    seen, differentiate = [], Exact.differentiate

    def recorded(solver, x, inputs, weigh):
        seen.append((x.shape[-2], inputs.theta.dtype))
        return differentiate(solver, x, inputs, weigh)

    monkeypatch.setattr(Exact, "differentiate", recorded)
    return seen


@pytest.mark.parametrize("size", [Size(1200, 100), Size(20_000, 50, 100), Size(10**6, 20, 100)])
@pytest.mark.parametrize(
    "settings",
    [{}, {"steps": 100}, {"steps": 24}, {"max_steps": 300}, {"max_time": 10}, {"max_time": 50}],
)
def test_the_rows_only_grow_and_the_last_steps_have_all(size, settings):
    steps = planned(size, 0.1, **settings)
    rows = [each.rows for each in steps]
    assert rows == sorted(rows) and rows[0] <= 1000 and not steps[0].inducing
    assert steps[-9:] == [size] * 9


@pytest.mark.parametrize("size", [Size(1200, 100), Size(20_000, 50, 100)])
def test_without_subsets_every_step_has_all_rows(size):
    assert set(planned(size, subsets=False)) == {size}


@pytest.mark.slow
def test_the_savings_cost_neither_elbo_nor_predictions(computed):
    quick = FlowGPRegressor().fit(DATA.x_train, DATA.y_train)
    assert (256, torch.float32) in computed and set(computed[-10:]) == {(400, torch.float32)}
    computed.clear()
    plain = FlowGPRegressor(options=PLAIN).fit(DATA.x_train, DATA.y_train)
    assert set(computed) == {(400, torch.float64)}
    assert quick.summary_["elbo"] > plain.summary_["elbo"] - 0.5
    lpds = [m.log_predictive_density(DATA.x_test, DATA.y_test).mean() for m in (quick, plain)]
    assert lpds[0] == pytest.approx(lpds[1], abs=0.01)
    active = DATA.true_theta.to_numpy() > 0
    ours, theirs = (
        np.log(m.posterior_.draws().to_numpy()[:, :12][:, active]) for m in (quick, plain)
    )
    np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.2)
    assert (np.abs(ours.mean(0) - theirs.mean(0)) < 0.4 * theirs.std(0)).all()


def test_a_nearly_noise_free_fit_gives_float32_up(computed):
    x = np.random.default_rng(0).uniform(-1, 1, (150, 3))
    model = FlowGPRegressor().fit(x, np.sin(2 * x[:, 0]) + x[:, 1] ** 2)
    assert {dtype for _, dtype in computed[-150:]} == {torch.float64}
    assert (
        np.abs(model.predict(0.9 * x) - np.sin(1.8 * x[:, 0]) - (0.9 * x[:, 1]) ** 2).max() < 1e-3
    )


def test_a_plugins_kernel_never_gets_float32():
    seen = set()
    model = FlowGPRegressor(kernel=lambda r2: seen.add(r2.dtype) or (-r2).exp(), steps=30)
    model.fit(DATA.x_train[:150], DATA.y_train[:150])
    assert seen == {torch.float64}


@pytest.mark.parametrize("noise", [1.0, 0.01])
def test_float32_errs_by_no_more_than_foreseen(noise):
    process, p, _ = problem(300, draws=8)
    p = p._replace(noise=noise * p.noise)
    process.y.copy_(process.x[:, 0].sin() + math.sqrt(0.1 * noise) * process.y)
    rounded = process.log_likelihood(p, Effort(float32=True))
    assert (
        0 < (rounded - process.log_likelihood(p)).abs().max() < process.float32_error(p, 300).max()
    )


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"model.inducing_points": 20}])
def test_a_fit_resumes_to_the_same_draws_from_each_of_its_stages(keys):
    given, saved = (
        (DATA.x_train, DATA.y_train, settings_for("default", {"train.steps": 50} | keys)),
        [],
    )
    whole = fit(*given, lambda progress, _: saved.append(progress.checkpoint()))
    for checkpoint in saved[1:4]:
        assert fit(*given, checkpoint=checkpoint).draws().equals(whole.draws())


@pytest.mark.slow
def test_progress_counts_the_work_and_not_the_steps():
    shares, settings = {}, settings_for("default", {"train.steps": 100, "train.draws": 2})
    fit(DATA.x_train, DATA.y_train, settings, lambda p, _: shares.update({p.step: p.share_done()}))
    assert shares[50] < 0.25 and shares[100] == 1


@pytest.mark.parametrize("n", [50, 10**6])
def test_random_rows_are_distinct_and_follow_the_seed(n):
    rows = random_rows(40, n, 1)
    assert len(rows.unique()) == 40 and n / 2 < rows.max() < n
    assert rows.equal(random_rows(40, n, 1)) and not rows.equal(random_rows(40, n, 2))
