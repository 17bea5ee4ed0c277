"""The estimate of a fit's time, and `model.inducing_points=auto`."""

import warnings

import numpy as np
import pandas as pd
import pytest

from benchmarks.problems import friedman, hidden
from flowgp import FlowGPError, FlowGPRegressor, FlowGPWarning, load
from flowgp.batching import alone
from flowgp.config.recipes import settings_for
from flowgp.gp import size
from flowgp.gp.size import Size, candidates
from flowgp.model import duration, preparation
from flowgp.model.fit import fit
from flowgp.pilot import inducing

AUTO = {"model.inducing_points": "auto", "model.warp": "none"}
EXACT = {"model.inducing_points": None}


def said(shape, **keys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        duration.announce(shape, settings_for("default", keys))
    return " ".join(str(each.message) for each in caught)


@pytest.fixture
def steady_machine(monkeypatch):
    monkeypatch.setattr(duration, "product_rate", lambda device, threads: 50e9)


@pytest.fixture
def fewer_rows(monkeypatch):
    """Scales the choice down, to keep these tests short."""
    monkeypatch.setattr(size, "ALWAYS_EXACT", 300)
    monkeypatch.setattr(size, "INDUCING_POINTS", (10, 20, 40, 80, 160))
    monkeypatch.setattr(inducing, "EXACT_ROWS", 300)


def chosen(function, rows=2000):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(-1, 1, (rows, 4))).add_prefix("x")
    y = function(x.to_numpy()) + 0.2 * rng.standard_normal(rows)
    settings = settings_for("default", AUTO).completed()
    work = preparation.prepare(x, pd.Series(y), None, None, settings, None)
    return alone(work).training.inducing_points


def test_a_long_fit_says_so_before_its_first_step():
    x = np.random.default_rng(0).standard_normal((12_000, 2))
    with warnings.catch_warnings(), pytest.raises(FlowGPWarning, match="inducing_points=auto"):
        warnings.filterwarnings("error", "Fitting 12,000 rows exactly will take about")
        FlowGPRegressor(options=EXACT).fit(x, x[:, 0] + x[::-1, 1])


def test_the_estimate_names_what_is_quicker(steady_machine):
    assert not said(Size(100, 50)) and not said(Size(1200, 100)) and not said(Size(20_000, 50, 100))
    assert "minutes. model.inducing_points=auto would take about" in said(Size(8000, 20), **EXACT)
    assert "hours. method=flow would take" in said(Size(3000, 20), method="nuts")
    assert "Fewer model.inducing_points" in said(Size(10**6, 20, 500))
    assert "train.max_time" in said(Size(1200, 100), **{"train.steps": 10**5})
    assert not said(Size(3000, 20), **{"train.max_time": 10})


def test_the_estimate_counts_the_operations_that_a_fit_does(monkeypatch):
    from flowgp.gp.exact import Exact

    work, differentiate = [], Exact.differentiate

    def counted(solver, x, inputs, weigh):
        work.append(len(inputs.theta) * Size(*x.shape).cost * inputs.theta.itemsize / 8)
        return differentiate(solver, x, inputs, weigh)

    data = hidden(friedman, 5, 8, 500, 3.0, 0)
    no_pilot = {"model.warp": "none", "train.pilot_start": False, "model.warp_covariates": False}
    no_pilot |= {"model.likelihood": "gaussian", "model.additive": False, "model.noise": "constant"}
    monkeypatch.setattr(Exact, "differentiate", counted)
    monkeypatch.setattr(duration, "AFTER_TRAINING", 0)
    fit(
        data.x_train,
        data.y_train,
        settings := settings_for("default", no_pilot | {"train.steps": 60}),
    )
    expected = duration.seconds(Size(500, 8), settings, 1 / duration.EFFICIENCY["exact"])
    assert sum(work) == pytest.approx(expected, rel=0.05)


def test_the_candidates_end_with_exact_where_that_is_no_dearer():
    assert candidates(1500, 400) == [None]
    assert candidates(2000, 10) == [50, 100, 200, 400, None]
    assert candidates(10**6, 20) == [50, 100, 200] and candidates(10**8, 20) == [50, 100]


@pytest.mark.slow
def test_auto_takes_more_points_for_a_rougher_function(fewer_rows):
    smooth = chosen(lambda x: x[:, 0] + x[:, 1])
    assert smooth == 10 < 40 <= chosen(lambda x: np.sin(4 * x[:, 0]) * np.sin(4 * x[:, 1]))


def test_auto_is_exact_where_no_cheaper_number_suffices(fewer_rows):
    assert chosen(lambda x: np.sin(9 * x[:, 0]) * np.sin(9 * x[:, 1]), rows=400) is None


def test_auto_is_not_content_with_a_bound_that_misses_the_function(fewer_rows, monkeypatch):
    monkeypatch.setattr(size, "INDUCING_POINTS", (2, 4, 8))
    with pytest.warns(FlowGPWarning, match="stops at 8, .* model.inducing_points=16"):
        assert chosen(lambda x: np.sin(40 * x[:, 0])) == 8


def test_auto_on_a_small_table_is_the_exact_fit():
    data = hidden(friedman, 5, 6, 40, 1.0, 0)
    auto, exact = (
        FlowGPRegressor(steps=20, options=options).fit(data.x_train, data.y_train)
        for options in ({}, EXACT)
    )
    assert auto.summary_["inducing_points"] is None
    assert auto.posterior_.draws().equals(exact.posterior_.draws())
    with pytest.raises(FlowGPError, match=r"inducing_points.*auto"):
        FlowGPRegressor(inducing_points="many").fit(data.x_train, data.y_train)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["gaussian", "poisson"])
def test_the_choice_lasts_through_a_checkpoint_and_a_file(
    likelihood, fewer_rows, monkeypatch, tmp_path
):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.uniform(-1, 1, (500, 3))).add_prefix("x")
    y, saved = rng.poisson(np.exp(1 + x["x0"])), []
    model = FlowGPRegressor(steps=20, inducing_points="auto", likelihood=likelihood).fit(x, y)
    model.save(tmp_path / "model.flowgp")
    loaded = load(tmp_path / "model.flowgp")
    assert loaded.posterior_.settings.model.inducing_points == "auto"
    assert loaded.summary_["inducing_points"] == 10
    np.testing.assert_array_equal(loaded.predict(x), model.predict(x))

    given = x, y, model.posterior_.settings
    whole = fit(*given, lambda progress, _: saved.append(progress.checkpoint()))
    monkeypatch.delattr(inducing, "choose")
    assert fit(*given, checkpoint=saved[0]).draws().equals(whole.draws())


@pytest.mark.slow
def test_a_large_table_gets_inducing_points_by_default_and_the_right_answer():
    data = hidden(friedman, 5, 6, 5000, 1.0, 0)
    with pytest.warns(FlowGPWarning, match=r"Chose .*\d+ inducing points.*inducing_points=null"):
        model = FlowGPRegressor().fit(data.x_train, data.y_train)
    lpds = model.log_predictive_density(data.x_test, data.y_test).mean()
    assert model.summary_["inducing_points"] <= 200 and lpds > data.lpds_oracle - 0.03
    np.testing.assert_array_equal(model.feature_importances_ > 0.5, data.true_theta > 0)


@pytest.mark.slow
def test_a_straight_effect_is_relevant_although_the_bound_squeezes_its_theta():
    data = hidden(friedman, 5, 8, 20_000, 0.3, 0)
    model = FlowGPRegressor(inducing_points=25, steps=160).fit(data.x_train, data.y_train)
    np.testing.assert_array_equal(model.feature_importances_ > 0.5, data.true_theta > 0)
    joint, z = model.posterior_.joint, model.posterior_.z
    assert model.relevance_["median"][4] < joint.threshold(joint.values(z))
