"""Two covariates are few enough to integrate the hierarchical model by brute force."""

import functools
import itertools
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

from benchmarks.fits import RELEASED_PRIORS
from flowgp import FlowGPError, FlowGPRegressor
from flowgp.config.recipes import settings_for
from flowgp.data.simulated import simulate
from flowgp.inference.evidence import Evidence
from flowgp.model.fit import fit
from tests.support import ROOT

RNG = np.random.default_rng(3)
X = RNG.standard_normal((20, 2)) * [3.0, 0.2] + 5
Y = 4 * (np.sin(X[:, 0] / 2) + 0.3 * RNG.standard_normal(20)) + 10


@functools.cache
def brute_force(a, c, tied, y_scale, released=False, draws=200_000):
    """The log evidence in Y's units, and the posterior's quartiles of log θ, from prior draws."""
    rng = np.random.default_rng(0)
    tau = rng.f(2 * c, 2 * a, draws)
    theta = rng.gamma(0.5, 2 * tau[:, None] * rng.f(2 * a, 2 * c, (draws, 2)))
    if released:
        noise, log_v = rng.exponential(1 / 10, draws), rng.standard_normal(draws)
    else:
        noise = np.where(
            rng.random(draws) < 0.7, rng.exponential(0.1, draws), rng.gamma(0.1, 1, draws)
        )
        heights = stats.t.pdf(0, 2, scale=1.5), stats.norm.pdf(0, scale=1.2)
        halves = -1.2 * abs(rng.standard_normal(draws)), 1.5 * abs(rng.standard_t(2, draws))
        log_v = 0.5 + np.where(rng.random(draws) < heights[0] / sum(heights), *halves)
    amplitude = 1 / tau if tied else np.exp(log_v.clip(max=50))
    x, y = (X - X.mean(0)) / X.std(0), torch.tensor((Y - Y.mean()) / y_scale)[:, None]
    squares, values = torch.tensor((x[:, None] - x) ** 2), []
    for part in torch.tensor(np.c_[theta, amplitude, noise]).split(5000):
        k = torch.exp(-0.5 * torch.einsum("abj,sj->sab", squares, part[:, :2]))
        k = k * part[:, 2, None, None] + torch.eye(20) * part[:, 3, None, None]
        lower, failed = torch.linalg.cholesky_ex(k)
        white = torch.linalg.solve_triangular(lower, y, upper=False)
        value = -0.5 * white.square().sum((1, 2)) - lower.diagonal(0, 1, 2).log().sum(1)
        values.append(value.masked_fill(failed > 0, -torch.inf).nan_to_num(-torch.inf))
    log_weights = torch.cat(values).numpy() - 10 * np.log(2 * np.pi) - 20 * np.log(y_scale)
    weights = special.softmax(log_weights)
    assert 1 / (weights**2).sum() > 500  # so the evidence is right to about 0.04
    quartiles = np.quantile(
        np.log(theta), [0.25, 0.5, 0.75], 0, weights=weights, method="inverted_cdf"
    )
    return special.logsumexp(log_weights) - np.log(draws), quartiles


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "prior"),
    [
        ({}, (0.25, 2, False, Y.std())),
        ({"options": RELEASED_PRIORS}, (0.25, 2, False, Y.std(), True)),
        (
            {"prior": "horseshoe", "flow": "iaf", "options": {"model.amplitude": "tied"}},
            (0.5, 0.5, True, Y.std()),
        ),
    ],
)
def test_the_elbo_lies_just_below_the_evidence(arguments, prior):
    evidence, _ = brute_force(*prior)
    elbo = FlowGPRegressor(**arguments).fit(X, Y).summary_["elbo"]
    assert evidence - 0.5 < elbo < evidence


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        {"options": RELEASED_PRIORS},
        {"options": {"train.evidence_steps": 60}},
        {"method": "mean_field", "options": {"train.evidence_steps": 150}},
        {"steps": 20, "options": {"train.evidence_steps": 300}},
    ],
)
def test_the_evidence_is_that_of_brute_force(arguments):
    released = arguments["options"].items() >= RELEASED_PRIORS.items()
    evidence, _ = brute_force(0.25, 2, False, Y.std(), *[True] * released)
    found = FlowGPRegressor(**arguments).fit(X, Y).summary_
    assert abs(found["log_evidence"] - evidence) < 0.2 and found["log_evidence_se"] is None
    assert found["kl"] == pytest.approx(found["log_evidence"] - found["elbo"])
    assert not found["evidence_is_lower_bound"]


@pytest.mark.parametrize("arguments", [{"steps": 20}, {"inducing_points": 3}])
def test_an_estimate_that_falls_short_is_called_a_lower_bound(arguments):
    found = FlowGPRegressor(**arguments).fit(X, Y).summary_
    assert found["log_evidence"] < brute_force(0.25, 2, False, Y.std())[0]
    assert found["evidence_is_lower_bound"]


def test_the_standard_errors_are_the_spread_of_repeated_estimates():
    log_weights = np.random.default_rng(0).normal(-3, 0.8, (400, 1000))
    found = pd.DataFrame(map(Evidence.sampled, log_weights))
    assert (found["log_evidence"] - found["elbo"]).mean() == pytest.approx(0.8**2 / 2, abs=0.01)
    for name, error in {"elbo": "elbo_se", "log_evidence": "roughness"}.items():
        assert found[error].mean() == pytest.approx(found[name].std(), rel=0.15)
    assert found["evidence_is_lower_bound"].mean() < 0.1
    assert all(Evidence.sampled(4 * each).evidence_is_lower_bound for each in log_weights[:20])


def test_a_few_uneven_weights_give_a_lower_bound_and_a_few_even_ones_do_not():
    for spread in np.random.default_rng(0).standard_normal((200, 64)):
        assert Evidence.sampled(3 * spread).evidence_is_lower_bound
    tame = stats.norm.ppf(np.linspace(0.05, 0.95, 32))
    assert Evidence.sampled(2 * tame).evidence_is_lower_bound
    assert not Evidence.sampled(tame / 2).evidence_is_lower_bound


def test_a_heavy_tail_counts_only_once_it_holds_some_weight():
    tail = stats.genpareto(0.8).ppf(np.linspace(0, 0.999, 1000))
    slight, large = (Evidence.sampled(np.log1p(scale * tail)) for scale in (0.01, 0.1))
    assert slight.log_evidence == pytest.approx(np.log1p(0.01 / (1 - 0.8)), abs=0.02)
    assert large.evidence_is_lower_bound and not slight.evidence_is_lower_bound


def test_annealing_that_agrees_lifts_the_flag_from_a_more_precise_estimate():
    flagged, spread = Evidence(-1, 0.01, 0, 0.01, True), np.linspace(-1, 1, 32)
    assert flagged.annealed(spread / 2 - 0.1) == flagged._replace(evidence_is_lower_bound=False)
    assert flagged.annealed(3 * spread - 1.5) == flagged == flagged.annealed(spread - 2)


@pytest.mark.slow
def test_the_evidence_of_fifty_covariates_is_that_of_long_annealing_from_the_prior():
    reference = stored_answer("long_annealing", seed=101)
    data = simulate(100, 50, 0.9, 0.9, 300, seed=101)
    quick, slow = (
        FlowGPRegressor(options=RELEASED_PRIORS | more).fit(data.x_train, data.y_train)
        for more in ({}, {"train.evidence_steps": 60})
    )
    for found in (quick.summary_, slow.summary_):
        assert abs(found["log_evidence"] - reference["log_evidence"]) < 0.4
    assert not slow.summary_["evidence_is_lower_bound"]
    assert slow.sample_posterior(5).equals(quick.sample_posterior(5))


def stored_answer(method, seed):
    lines = (ROOT / f"benchmarks/answers/{method}.jsonl").read_text().splitlines()
    return next(answer for answer in map(json.loads, lines) if answer["seed"] == seed)


def test_annealing_can_be_stopped_and_resumed():
    settings = settings_for("default", {"train.steps": 30, "train.evidence_steps": 20})
    frame, calls, saved = pd.DataFrame(X).add_prefix("x"), itertools.count(), []

    def on_progress(progress, model):
        saved.append(progress.checkpoint())
        return next(calls) == 10

    stopped, whole = fit(frame, Y, settings, on_progress), fit(frame, Y, settings)
    resumed = fit(frame, Y, settings, checkpoint=saved[-1])
    assert stopped.summary["stopped"] and stopped.summary["steps"] == 30 and len(saved) == 11
    assert resumed.summary["log_evidence"] == whole.summary["log_evidence"]


def test_brief_annealing_does_not_replace_a_better_estimate():
    sampled = Evidence.sampled(np.random.default_rng(0).normal(0, 0.5, 1000))
    chains = np.random.default_rng(1).normal(0, 0.5, 32)
    assert sampled.annealed(chains - 0.5) == sampled
    assert sampled.annealed(chains + 1).kl > 1


def test_only_a_variational_fit_anneals():
    with pytest.raises(FlowGPError, match=r"nuts does not support train\.evidence_steps"):
        FlowGPRegressor(method="nuts", options={"train.evidence_steps": 5}).fit(X, Y)


@pytest.mark.slow
def test_the_flow_is_closer_to_the_posterior_than_mean_field():
    evidence, quartiles = brute_force(0.25, 2, False, Y.std())
    flow, field = (FlowGPRegressor(method=name).fit(X, Y) for name in ("flow", "mean_field"))
    assert evidence - 2 < field.summary_["elbo"] < flow.summary_["elbo"]
    found = np.log(flow.sample_posterior(4000).iloc[:, :2]).quantile([0.25, 0.5, 0.75])
    assert (np.abs(found - quartiles) < 0.25 * (quartiles[2] - quartiles[0])).all(axis=None)


@pytest.mark.slow
def test_nuts_finds_the_posterior_and_reports_on_its_chains():
    _, quartiles = brute_force(0.25, 2, False, Y.std())
    model = FlowGPRegressor(method="nuts", steps=150, options={"train.warmup": 100}).fit(X, Y)
    found = np.log(model.sample_posterior(300).iloc[:, :2]).median()
    assert (np.abs(found - quartiles[1]) < 0.35 * (quartiles[2] - quartiles[0])).all()
    assert model.summary_["r_hat"] < 1.15 and model.summary_["ess"] > 20
    assert model.summary_["divergences"] < 15
    assert dict(model.to_arviz().posterior.sizes) == {"chain": 2, "draw": 150, "covariate": 2}
