"""What holds for each kind of outcome alike."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from benchmarks.fits import RELEASED_PRIORS
from flowgp import FlowGPClassifier, FlowGPError, FlowGPRegressor, load
from flowgp.config.recipes import settings_for
from flowgp.data.simulated import simulate
from flowgp.model.fit import fit
from tests.support import ROOT

BY_SITES = ["bernoulli", "poisson", "negative_binomial", "student_t"]
KINDS = [*BY_SITES, "noise_sd", "several"]
PLUGINS = [
    {"flow": "planar", "prior": "horseshoe", "kernel": "matern12", "inducing_points": 6},
    {"flow": "radial", "prior": "triple_gamma", "kernel": "periodic", "mean": "linear"},
    {"flow": "iaf", "kernel": "rational_quadratic", "recipe": "paper", "draws": 2},
    {"flow": "nsf", "prior": "saas", "kernel": "matern52"},
]


def fitted(kind, data=None, groups=None, **arguments):
    likelihood = kind if kind in BY_SITES else "gaussian"
    data = data or simulate(30, 3, 0.4, 0.5, 10, 0, likelihood, 1 + (kind == "several"))
    given = {"noise_sd": np.linspace(0, 0.5, 30)} if kind == "noise_sd" else {}
    model = FlowGPClassifier() if kind == "bernoulli" else FlowGPRegressor(likelihood=likelihood)
    arguments |= {"mean": None} if kind == "several" else {}
    return model.set_params(**arguments).fit(data.x_train, data.y_train, groups, **given), data


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("plugins", PLUGINS, ids=lambda plugins: plugins["flow"])
def test_it_fits_with_any_plugins_and_loads_as_it_was_saved(kind, plugins, tmp_path):
    groups = np.arange(30) // 3 if plugins["flow"] in ("planar", "nsf") else None
    options = {"model.draws": 32, "model.predictive_draws": 4}
    saved, data = fitted(kind, None, groups, steps=6, options=options, **plugins)
    saved.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert np.isfinite(loaded.log_predictive_density(data.x_test, data.y_test)).all()
    for read in (lambda m: m.predict_table(data.x_test), lambda m: m.relevance_):
        pd.testing.assert_frame_equal(read(loaded), read(saved), check_exact=True)
    assert type(clone(loaded)) is type(saved)
    assert loaded.plot_effect(0, output=0).lines


@pytest.mark.parametrize(("likelihood", "inducing"), [("bernoulli", None), ("poisson", 8)])
def test_a_resumed_fit_ends_where_an_unbroken_one_does(likelihood, inducing):
    data = simulate(30, 3, 0.4, 0.5, 0, 0, likelihood)
    keys = {"train.steps": 60, "model.likelihood": likelihood, "model.inducing_points": inducing}
    given, saved = (data.x_train, data.y_train, settings_for("default", keys)), []
    whole = fit(*given, lambda progress, _: saved.append(progress.checkpoint()))
    for checkpoint in (saved[0], saved[3]):
        assert fit(*given, checkpoint=checkpoint).draws().equals(whole.draws())


@pytest.mark.slow
def test_two_ranks_share_their_sites():
    one, two = (
        fitted("poisson", steps=20, draws=4, options={"train.devices": devices})[0]
        for devices in (1, 2)
    )
    np.testing.assert_allclose(*(each.posterior_.joint.process.sites for each in (one, two)), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", BY_SITES)
def test_the_posterior_of_theta_is_near_that_of_nuts_on_the_latent_model(likelihood):
    answers = map(json.loads, (ROOT / "benchmarks/answers/latent_nuts.jsonl").open())
    reference = next(answer for answer in answers if answer["problem"] == likelihood)
    data = simulate(100, 10, 0.7, 0.5, 0, reference["seed"], likelihood)
    model, _ = fitted(likelihood, data, options=RELEASED_PRIORS | {"model.warp_covariates": False})
    logs = np.log(model.sample_posterior(4000).filter(like="theta"))
    errors = logs.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).to_numpy() - reference["quantiles"]
    assert np.abs(errors / reference["sd"]).mean() < 0.25
    assert model.summary_["evidence_is_lower_bound"]


UNSUPPORTED = [{"method": "nuts"}, {"method": "max_likelihood"}, {"process": "student_t"}]


@pytest.mark.parametrize(("kind", "setting"), [*itertools.product(BY_SITES[1:], UNSUPPORTED)])
def test_what_needs_a_gaussian_likelihood_is_refused_by_name(kind, setting):
    ((key, value),) = setting.items()
    with pytest.raises(FlowGPError, match=f"likelihood={kind} does not support .*{key}={value}"):
        fitted(kind, **setting)
