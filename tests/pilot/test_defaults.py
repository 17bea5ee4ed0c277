"""Ordinary tables on which a fit with no settings must be right."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.problems import CELLS
from flowgp import FlowGPRegressor, FlowGPWarning, fit_many, load

pytestmark = pytest.mark.slow
SEEDS = range(200, 204)


def uniform(seed, d=6, n=3150):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.uniform(-1, 1, (n, d))).add_prefix("x"), rng


def fitted(tables, n=150, **arguments):
    """For each table, the model of its first rows, and the other rows."""
    models = fit_many(FlowGPRegressor(**arguments), [(x[:n], y[:n]) for x, y in tables])
    return [(model, x[n:], y[n:]) for model, (x, y) in zip(models, tables, strict=True)]


def relevant(model):
    return sorted(model.relevance_.query("probability > 0.5")["name"])


def is_covered(model, x, y):
    return y.between(*model.predict_quantiles(x, [0.025, 0.975]).T)


def parabolas(seed):
    x, rng = uniform(seed, d=10)
    return x, (x**2).sum(axis=1) + 0.05 * rng.standard_normal(len(x))


def noisy_group(seed):
    x, rng = uniform(seed)
    x["lab"] = rng.choice(["usual", "noisy"], len(x), p=[0.8, 0.2])
    sd = np.where(x["lab"] == "noisy", 1.0, 0.2)
    return x, 2 * x["x0"] + np.sin(3 * x["x1"]) + rng.normal(0, sd)


def normal_pair(seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.standard_normal((1150, 6))).add_prefix("x")
    return x, 2 * x["x0"] + x["x1"] + 0.3 * rng.standard_normal(len(x))


def test_many_small_effects_are_learnt_and_each_is_its_covariates_own_curve():
    for model, x, y in fitted([*map(parabolas, SEEDS)], n=100):
        assert np.sqrt(1 - model.score(x, y)) < 0.15 and len(relevant(model)) == 10
        assert model.summary_["additive"] and model.relevance_["own_curve"].min() > 0.8
        assert model.relevance_["importance"].between(0.05, 0.17).all()


def test_an_interaction_is_nobodys_own_curve():
    x, rng = uniform(200, n=150)
    y = 2 * x["x0"] * x["x1"] + x["x2"] + rng.normal(0, 0.1, 150)
    share = FlowGPRegressor().fit(x, y).relevance_.set_index("name")["own_curve"]
    assert share[["x0", "x1"]].max() < 0.2 and share["x2"] > 0.9


def test_an_interaction_without_main_effects_is_not_taken_for_noise_that_varies():
    def table(seed):
        x, rng = uniform(seed, d=10, n=650)
        return x, x["x0"] * x["x1"] + x["x2"] * x["x3"] * x["x4"] + rng.normal(0, 0.02, 650)

    for model, x, y in fitted([*map(table, SEEDS[:2])]):
        assert model.summary_["noise"] == "constant" and model.score(x, y) > 0.98


def test_curves_leave_the_noise_to_sigma2_and_idle_covariates_out():
    x, rng = uniform(200, d=30, n=120)
    y = (x.iloc[:, :6] ** 2).sum(axis=1) + rng.normal(0, 0.3, 120)
    model = FlowGPRegressor(steps=600).fit(x, y)
    assert relevant(model) == list(x)[:6] and model.summary_["additive"]
    assert model.sample_posterior(200)["sigma2"].median() * y.var() > 0.05


def test_a_noisy_group_gets_wide_intervals_and_makes_no_column_relevant():
    shares = []
    for model, x, y in fitted([*map(noisy_group, SEEDS)]):
        assert relevant(model) == ["x0", "x1"] and model.summary_["noise_drivers"] == ["lab"]
        assert model.relevance_.query("drives_noise")["name"].tolist() == ["lab"]
        shares.append(is_covered(model, x, y).groupby(x["lab"]).mean())
    assert pd.DataFrame(shares).mean().between(0.9, 0.98).all()


def test_noise_that_grows_along_a_covariate_is_covered_in_both_halves():
    def table(seed):
        x, rng = uniform(seed)
        return x, 2 * x["x0"] + np.sin(3 * x["x1"]) + rng.normal(0, 0.55 + 0.45 * x["x2"])

    shares = []
    for model, x, y in fitted([*map(table, SEEDS)]):
        assert relevant(model) == ["x0", "x1"] and model.summary_["noise"] == "varying"
        shares.append(is_covered(model, x, y).groupby(x["x2"] > 0).mean())
    assert pd.DataFrame(shares).mean().between(0.92, 0.98).all()


@pytest.mark.parametrize("mistake", [lambda y: 10 * y, lambda y: y / 10, lambda y: -999])
def test_one_wrong_target_is_named_and_changes_nothing(mistake):
    x, rng = uniform(200, n=650)
    y = 10 + 2 * x["x0"] + np.sin(3 * x["x1"]) + rng.normal(0, 0.2, 650)
    with pytest.warns(FlowGPWarning, match=r"Left out 1 outlier.*\b17\b"):
        (clean, *_), (model, new, _) = fitted([(x, y), (x, y.mask(y.index == 17, mistake(y)))])
    assert model.outliers_["row"].tolist() == [17] and clean.outliers_ is None
    assert relevant(model) == relevant(clean) == ["x0", "x1"]
    found, expected = (each.predict(new, return_std=True) for each in (model, clean))
    np.testing.assert_allclose(found, expected, atol=0.1)


def test_several_equal_codes_do_not_hide_each_other():
    def table(seed):
        rng = np.random.default_rng(seed)
        x = pd.DataFrame(rng.standard_normal((600, 10))).add_prefix("x")
        y = np.sin(2 * x["x0"]) + x["x1"] + 0.1 * rng.standard_normal(600)
        return x, y.mask(y.index < 8, -999)

    for model, *_ in fitted([*map(table, (8, 9, 19, 24, 26))], n=100, steps=2):
        assert sorted(model.outliers_["row"]) == list(range(8))


@pytest.mark.parametrize("site", ["new", None])
def test_an_unknown_site_is_as_uncertain_as_the_sites_differ(site):
    def table(seed):
        x, rng = uniform(seed, n=1150)
        own, effects = np.arange(150) % 50, rng.standard_normal(1050)
        x["site"] = [f"site {k}" for k in own] + [site] * 1000
        return x, 2 * x["x0"] + np.r_[effects[own], effects[50:]] + rng.normal(0, 0.3, 1150)

    each = fitted([*map(table, SEEDS)])
    sd = np.mean([model.predict(x, return_std=True)[1] for model, x, _ in each])
    assert sd == pytest.approx(1.04, abs=0.12)
    assert 0.92 < np.mean([is_covered(*fit) for fit in each]) < 0.98


@pytest.mark.parametrize("lacking", [0, 15], ids=["only new rows", "training rows too"])
def test_a_row_that_lacks_a_covariate_gets_its_spread_and_complete_rows_do_not(lacking):
    tables = [*map(normal_pair, SEEDS)]
    for x, _ in tables:
        x.loc[x.index < lacking, "x0"] = np.nan
    for model, x, y in fitted(tables):
        assert model.predict(x, return_std=True)[1].mean() == pytest.approx(0.3, abs=0.05)
        x = x.assign(x0=np.nan)
        assert model.predict(x, return_std=True)[1].mean() == pytest.approx(2, abs=0.3)
        assert 0.91 < is_covered(model, x, y).mean() < 0.985
        assert model.sample_y(x[:1], 400).std() == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize("binary", [False, True])
def test_being_missing_can_have_an_effect_of_its_own(binary):
    def table(seed):
        x, rng = uniform(seed, n=650)
        x["x1"], lacks = (x["x1"] > 0) * 1.0 if binary else x["x1"], rng.random(650) < 0.2
        y = 2 * x["x0"] + x["x1"] + 2 * lacks + rng.normal(0, 0.2, 650)
        return x.assign(x1=x["x1"].mask(lacks)), y

    effects = []
    for model, x, _ in fitted([*map(table, SEEDS)]):
        x = x.dropna()
        effects.append((model.predict(x.assign(x1=np.nan)) - model.predict(x)).mean())
        assert model.summary_["informative_gaps"] == ["x1"]
    assert np.mean(effects) == pytest.approx(2, abs=0.15)


def test_values_that_are_missing_at_random_along_a_curve_get_no_effect_of_their_own():
    def table(seed):
        x, rng = uniform(seed, n=650)
        y = 3 * x["x0"] ** 2 + x["x1"] + rng.normal(0, 0.2, 650)
        return x.assign(x0=x["x0"].mask(rng.random(650) < 0.2)), y

    for model, x, y in fitted([*map(table, SEEDS)]):
        assert relevant(model) == ["x0", "x1"]
        assert abs((model.predict(x) - y)[x["x0"].isna()].mean()) < 0.3


def test_amounts_of_which_half_are_zero_get_no_negative_bound():
    x, rng = uniform(200, n=650)
    y = (2 * x["x0"] + x["x1"] + rng.normal(0, 0.5, 650)).clip(lower=0)
    ((model, x, y),) = fitted([(x, y)])
    assert model.predict_table(x)["lower"].min() == 0 == model.sample_y(x[:50], 20).min()
    assert is_covered(model, x, y).mean() > 0.88


def test_the_regressor_keeps_two_values_a_number_between_them():
    x, rng = uniform(200, n=650)
    ((model, x, _),) = fitted([(x, 1.0 * (2 * x["x0"] + rng.normal(0, 0.5, 650) > 0))])
    table = model.predict_table(x)
    assert model.summary_["likelihood"] == "gaussian" and table["mean"].nunique() > 100
    assert table["lower"].min() == 0 and table["upper"].max() == 1


def everything(seed, n=1200):
    """Curves, a noisy group, a wrong target and an informative gap."""
    x, rng = uniform(seed, n=n)
    x["lab"], lacks = rng.choice(["usual", "noisy"], n, p=[0.7, 0.3]), rng.random(n) < 0.15
    f = (x.iloc[:, :6] ** 2).sum(axis=1) + lacks
    y = f + rng.normal(0, np.where(x["lab"] == "noisy", 0.4, 0.05))
    return x.assign(x0=x["x0"].mask(lacks)), y.mask(y.index == 3, -999), f


@pytest.mark.parametrize(
    "arguments",
    [{}, {"method": "mean_field"}, {"inducing_points": 90}, {"method": "max_likelihood"}],
    ids=str,
)
def test_the_parts_work_together_and_are_saved(arguments, tmp_path):
    x, y, f = everything(200)
    with pytest.warns(FlowGPWarning, match="Chose a curve for each covariate and noise that"):
        ((model, new, y),) = fitted([(x, y)], n=200, **arguments)
    assert model.summary_["noise_drivers"] == ["lab"] and model.outliers_["row"].tolist() == [3]
    assert model.summary_["informative_gaps"] == ["x0"] and model.score(new, f[200:]) > 0.93
    assert is_covered(model, new, y).groupby(new["lab"]).mean().between(0.88, 0.995).all()
    model.save(tmp_path / "model.flowgp")
    loaded = load(tmp_path / "model.flowgp")
    pd.testing.assert_frame_equal(loaded.predict_table(new), model.predict_table(new))
    pd.testing.assert_frame_equal(loaded.relevance_, model.relevance_)


def test_nuts_has_the_parts_too():
    x, y = noisy_group(200)
    short = {"steps": 40, "options": {"train.chains": 1, "train.warmup": 60}}
    ((model, x, y),) = fitted([(x[:600], y[:600])], n=100, method="nuts", additive=True, **short)
    assert model.summary_["additive"] and model.summary_["noise_drivers"] == ["lab"]
    assert relevant(model) == ["x0", "x1"] and is_covered(model, x, y).mean() > 0.88


def test_the_choice_depends_on_neither_the_seed_nor_the_flow_nor_the_batch():
    tables = [(x[:120], y[:120]) for x, y, _ in (everything(200), everything(201))]
    models = [
        fit_many(FlowGPRegressor(steps=5), tables)[0],
        FlowGPRegressor(steps=5, random_state=1, flow="planar").fit(*tables[0]),
        FlowGPRegressor(steps=5, method="mean_field").fit(*tables[0]),
    ]
    z, joints = models[0].posterior_.z[:3], [model.posterior_.joint for model in models]
    for joint in joints[1:]:
        np.testing.assert_allclose(joint.log_likelihood(z), joints[0].log_likelihood(z), rtol=1e-3)


def test_counts_get_curves_and_say_that_they_go_without_varying_noise():
    x, rng = uniform(200, d=8, n=700)
    rate = np.exp(1 + (x**2).sum(axis=1))
    with pytest.warns(FlowGPWarning, match="has no noise that varies, so it goes without"):
        ((model, new, _),) = fitted(
            [(x, pd.Series(rng.poisson(rate)))], likelihood="poisson", noise="varying"
        )
    assert model.summary_["additive"] and model.summary_["noise"] == "constant"
    assert model.score(new, rate[150:]) > 0.9


def test_the_settings_overrule_the_choice():
    (x, y), (plain_x, plain_y) = parabolas(200), normal_pair(200)
    without = FlowGPRegressor(additive=False, steps=5).fit(x[:100], y[:100])
    forced = FlowGPRegressor(additive=True, noise="varying", steps=5)
    summary = forced.fit(plain_x[:100], plain_y[:100]).summary_
    assert not without.summary_["additive"] and summary["additive"] and summary["noise_drivers"]


def test_the_papers_simulations_get_the_papers_model():
    sets = [problem(seed) for problem in CELLS.values() for seed in SEEDS[:2]]
    for model in fit_many(FlowGPRegressor(steps=2), [(d.x_train, d.y_train) for d in sets]):
        assert not model.summary_["additive"] and model.summary_["noise"] == "constant"
