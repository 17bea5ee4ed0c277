"""Fits that train as one computation get the numbers that they would get alone."""

import time
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import NotFittedError
from torch import nn

from flowgp import FlowGPClassifier, FlowGPError, FlowGPRegressor, FlowGPWarning, batching, fit_many
from flowgp.config.recipes import settings_for
from flowgp.data.simulated import simulate
from flowgp.data.targets import Known
from flowgp.errors import NumericalError
from flowgp.flows.iaf import InverseAutoregressive
from flowgp.flows.planar import Planar
from flowgp.gp.exact import Exact
from flowgp.inference.elbo import Elbo
from flowgp.model.base import Batch
from flowgp.model.fit import fitting

SETS = [simulate(30, 4, 0.5, 0.5, 20, seed) for seed in range(3)]
PAIRS = [(data.x_train, data.y_train) for data in SETS]
BRIEF = {"train.steps": 12, "model.draws": 32}


def work(k, options, recipe="default", **arguments):
    return fitting(*PAIRS[k], settings_for(recipe, BRIEF | options), **arguments)


def together(works):
    return [outcome for _, outcome in sorted(batching.together(works), key=lambda pair: pair[0])]


def assert_same(one, other):
    np.testing.assert_allclose(one.curve, other.curve, rtol=1e-7)
    torch.testing.assert_close(one.z, other.z, rtol=1e-6, atol=1e-6)
    assert one.summary["elbo"] == pytest.approx(other.summary["elbo"], rel=1e-7)
    np.testing.assert_allclose(one.importance, other.importance, atol=1e-7)


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that has trained, and whether its layers were looped over."""
    seen = []

    def note(module):
        seen.append((len(module.runs), module.phase and module.objective.fits.looped))

    monkeypatch.setattr(Elbo, "on_train_end", note)
    return seen


class Reading(Planar):
    def forward(self, z):
        return super().forward(z if z.abs().max() < 1e9 else z.tanh())


class Shuffling(InverseAutoregressive):
    """Its order depends on the seed, and is no buffer."""

    def __init__(self, dim):
        super().__init__(dim)
        self.order = torch.randperm(dim).tolist()

    def forward(self, z):
        return super().forward(z[:, self.order])


class Dropping(InverseAutoregressive):
    def __init__(self, dim):
        super().__init__(dim)
        self.dropout = nn.Dropout()

    def forward(self, z):
        return super().forward(self.dropout(z))


@pytest.mark.parametrize(
    ("options", "recipe", "looped"),
    [
        ({}, "default", False),
        ({"flow.layers": 2}, "paper", False),
        ({"method": "mean_field"}, "default", False),
        ({"method": "mean_field"}, "paper", False),
        ({"flow": "planar", "kernel": "periodic"}, "default", False),
        ({"flow": "radial", "model.process": "student_t"}, "default", False),
        ({"flow": "iaf", "model.amplitude": "tied"}, "default", False),
        ({"flow": "nsf"}, "default", False),
        ({"flow": Reading}, "default", True),
        ({"flow": Shuffling}, "default", True),
        ({"flow": Dropping}, "default", False),
    ],
)
def test_data_seeds_rates_and_shapes_of_the_prior_may_differ(options, recipe, looped, batches):
    own = [{}, {"prior": "horseshoe", "train.lr": 0.003}, {"prior.a": 0.3, "prior.c": 1.0}]
    each = [options | own[k] | {"seed": k} for k in range(3)]
    found = together(work(k, each[k], recipe) for k in range(3))
    assert batches == [(3, looped)]
    assert_same(found[1], batching.alone(work(1, each[1], recipe)))
    assert_same(found[2], batching.alone(work(2, each[2], recipe)))


def test_units_known_noise_a_linear_mean_and_a_plugins_prior_go_in_batches_too(batches):
    def own(k):
        rng = np.random.default_rng(k)
        groups = np.unique(rng.integers(8 + k, size=30), return_inverse=True)[1]
        known = Known("noise_sd", pd.Series(rng.uniform(0, 0.3, 30)))
        return work(k, {"prior": "saas", "model.mean": "linear"}, groups=groups, known=known)

    found = together(map(own, range(3)))
    assert batches == [(3, False)]
    assert_same(found[2], batching.alone(own(2)))


def test_a_kernel_that_draws_a_constant_stays_each_fits_own():
    class Drawn:
        def __init__(self):
            self.scale = 0.2 + 3 * float(torch.rand(()))

        def __call__(self, r2):
            return (-self.scale * r2).exp()

    def works():
        estimators = (FlowGPRegressor(kernel=Drawn, steps=12, random_state=k) for k in (1, 2))
        return [each._fitting(Batch(lambda _: False, 2), *PAIRS[0]) for each in estimators]

    for one, other in zip(together(works()), map(batching.alone, works()), strict=True):
        assert_same(one.posterior_, other.posterior_)


def test_a_priors_parameters_are_not_trained():
    class Exponential(nn.Module):
        hyperparameters = ()

        def __init__(self):
            super().__init__()
            self.rate = nn.Parameter(torch.tensor(10.0))

        def log_density(self, log_theta):
            return self.rate.log() - self.rate * log_theta.exp()

        def log_hyperprior(self):
            return torch.zeros(())

    for model in fit_many(FlowGPRegressor(prior=Exponential, steps=12), PAIRS):
        assert model.posterior_.joint.prior.rate == 10 and np.isfinite(model.summary_["elbo"])


def test_whole_fits_in_float32_agree_and_end_at_their_own_steps(batches):
    sets = [simulate(100, 50, 0.9, 0.5, 300, seed) for seed in range(2)]

    def own(k):
        settings = settings_for("default", {"train.lr": [0.005, 0.0015][k], "train.swaps": False})
        return fitting(sets[k].x_train, sets[k].y_train, settings)

    found, alone = together(map(own, range(2))), batching.alone(own(0))
    assert batches[0] == (2, True)  # the second went on alone
    assert alone.summary["steps"] == found[0].summary["steps"] < found[1].summary["steps"]
    assert found[0].summary["fit_seconds"] < found[1].summary["fit_seconds"]
    rows = (model.held_out(sets[0].x_test, sets[0].y_test) for model in (found[0], alone))
    assert np.ptp([each["log_density"].mean() for each in rows]) < 0.002


def test_one_that_diverges_stops_or_raises_leaves_the_others_alone(batches):
    def refuse(progress, model):
        raise KeyError("pruned")

    long = {"train.steps": 50, "method": "mean_field"}
    broken, stopped, raised, calm = together(
        [
            work(0, long | {"train.lr": 1e4}),
            work(0, long, on_progress=lambda progress, _: progress.step == 20),
            work(1, long, on_progress=refuse),
            work(2, long),
        ]
    )
    assert [size for size, _ in batches] == [4]
    assert isinstance(broken, NumericalError) and isinstance(raised, KeyError)
    assert (stopped.summary["steps"], stopped.summary["stopped"]) == (20, True)
    assert_same(calm, batching.alone(work(2, long)))


def test_a_time_limit_and_fit_seconds_count_a_fits_own_share():
    limited, started = {"train.steps": 10**6, "train.max_time": 0.2}, time.perf_counter()
    shares = [
        model.summary["fit_seconds"] for model in together(work(k, limited) for k in range(3))
    ]
    assert min(shares) >= 0.2 and sum(shares) <= time.perf_counter() - started


def test_a_fit_resumes_in_any_batch(batches):
    saved, options = {}, {"train.steps": 30}

    def saving(k):
        def save(progress, _):
            saved.setdefault((k, progress.step), progress.checkpoint and progress.checkpoint())

        return work(k, options, on_progress=save)

    whole = together(map(saving, range(3)))
    starts = [(2, 10), (0, 10), (1, 20), (1, 30)]
    again = together(work(k, options, checkpoint=saved[k, step]) for k, step in starts)
    assert sorted(size for size, _ in batches) == [1, 2, 3]  # one had no step left
    for (k, _), model in zip(starts, again, strict=True):
        assert_same(model, whole[k])


def test_running_out_of_memory_halves_the_batch(batches, monkeypatch):
    expected, differentiate = batching.alone(work(2, {})), Exact.differentiate

    def scarce(solver, x, inputs, weigh):
        if len(inputs.theta) > 24:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return differentiate(solver, x, inputs, weigh)

    monkeypatch.setattr(Exact, "differentiate", scarce)
    assert_same(together(work(k % 3, {}) for k in range(4))[2], expected)
    assert [size for size, _ in batches] == [1, 2, 2]


def test_the_final_elbo_and_the_test_scores_are_shared_too(monkeypatch):
    fits, condition = [], Exact.condition

    def recorded(solver, x, inputs):
        fits.append(x.shape[:-2].numel())
        return condition(solver, x, inputs)

    def scored(k):
        model = yield from work(
            k, {"train.pilot_start": False, "model.warp": "none"}, x_test=SETS[k].x_test
        )
        return model.held_out(SETS[k].x_test, SETS[k].y_test)["log_density"]

    expected = batching.alone(scored(1))
    monkeypatch.setattr(Exact, "condition", recorded)
    np.testing.assert_allclose(together(map(scored, range(3)))[1], expected, rtol=1e-6)
    assert fits[0] == fits[-1] == 3


def test_fit_many_returns_fitted_clones_in_order_whatever_their_shapes(batches):
    pairs = [PAIRS[0], (PAIRS[1][0][:20].to_numpy(), PAIRS[1][1][:20].to_numpy()), PAIRS[2]]
    estimator = FlowGPRegressor(steps=12)
    with pytest.warns(FlowGPWarning, match="Pair 1: The fit has not converged"):
        models = fit_many(estimator, iter(pairs))
    assert sorted(size for size, _ in batches) == [1, 2] and not hasattr(estimator, "summary_")
    for model, (x, y) in zip(models, pairs, strict=True):
        np.testing.assert_allclose(model.predict(x), estimator.fit(x, y).predict(x), atol=1e-6)
    assert fit_many(estimator, []) == []


def test_fit_many_takes_classifiers_and_other_methods():
    x, labels = PAIRS[0][0], [pd.qcut(y, 2 + k, False) for k, (_, y) in enumerate(PAIRS[:2])]
    models = fit_many(FlowGPClassifier(steps=2), [(x, y) for y in labels])
    assert [model.predict_proba(x).shape[1] for model in models] == [2, 3]
    point = FlowGPRegressor(method="max_likelihood", options={"train.restarts": 1})
    found = fit_many(point, PAIRS[:2])[1].summary_["log_likelihood"]
    assert found == pytest.approx(point.fit(*PAIRS[1]).summary_["log_likelihood"])


def test_fit_many_names_a_bad_pair_and_keeps_the_rest_when_one_breaks_down():
    with pytest.raises(FlowGPError, match=r"Pair 1: .*inconsistent"):
        fit_many(FlowGPRegressor(), [PAIRS[0], (PAIRS[1][0], PAIRS[1][1][:5])])
    with pytest.raises(FlowGPError, match="list of pairs"):
        fit_many(FlowGPRegressor(), PAIRS[0])

    class Fussy(Planar):
        def forward(self, z):
            moved, log_det = super().forward(z)
            return moved, log_det + (torch.nan if z.shape[1] == 5 else 0)

    narrow, estimator = (PAIRS[1][0].iloc[:, :2], PAIRS[1][1]), FlowGPRegressor(flow=Fussy, steps=4)
    with warnings.catch_warnings(record=True, action="always") as notes:
        good, bad = fit_many(estimator, [PAIRS[0], narrow])
    assert str(notes[-1].message).startswith("Pair 1 is left unfitted. The fit broke down")
    assert np.isfinite(good.predict(PAIRS[0][0])).all()
    with pytest.raises(NotFittedError):
        bad.predict(narrow[0])
    with pytest.raises(NumericalError):
        fit_many(estimator, [narrow])


def test_a_layer_with_dropout_draws_a_posterior_without_chance():
    model = FlowGPRegressor(flow=Dropping, steps=12).fit(*PAIRS[0])
    assert model.sample_posterior(5).equals(model.sample_posterior(5))
