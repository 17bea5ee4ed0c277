import itertools

import numpy as np
import pandas as pd
import pytest

from flowgp import FlowGPError, FlowGPRegressor, FlowGPWarning, load
from flowgp.data import replicates

RNG = np.random.default_rng(100)
UNIT = np.repeat(np.arange(30), 6)
X, NEW = RNG.standard_normal((30, 10))[UNIT], RNG.standard_normal((300, 10))
SHARED, OWN = RNG.standard_normal(30)[UNIT], 0.2 * RNG.standard_normal(180)


def covered(model, x, y):
    table = model.predict_table(x)
    return ((table["lower"] < y) & (y < table["upper"])).mean()


@pytest.mark.slow
def test_noise_that_identical_rows_share_is_no_signal(tmp_path):
    with pytest.warns(FlowGPWarning, match="180 rows have 30 different sets of covariates"):
        model = FlowGPRegressor().fit(X, SHARED + OWN)
    assert not model.summary_["signal"] and not model.feature_importances_.any()
    assert 0.8 < covered(model, NEW, 1.02 * RNG.standard_normal(300)) < 0.97
    within = model.sample_posterior()["sigma2"].median() * (SHARED + OWN).var()
    assert within == pytest.approx(0.04, rel=0.25) and "sigma2_unit" in model.sample_posterior()
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").predict_table(NEW).equals(model.predict_table(NEW))

    unaware = FlowGPRegressor(options={"model.replicates": False}).fit(X, SHARED + OWN)
    assert unaware.feature_importances_.min() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("arguments", [{}, {"inducing_points": 40}, {"method": "max_likelihood"}])
def test_named_units_leave_the_effect_that_varies_within_them(arguments):
    x = np.c_[RNG.standard_normal(180), X[:, :4]]
    y, names = np.sin(2 * x[:, 0]) + SHARED + OWN, [f"site {k}" for k in UNIT]
    model = FlowGPRegressor(**arguments).fit(x, y, groups=names)
    assert (model.feature_importances_ > 0.5).tolist() == [True] + [False] * 4
    new = np.sin(2 * NEW[:, 0]) + 1.02 * RNG.standard_normal(300)
    assert 0.8 < covered(model, NEW[:, :5], new) < 0.97


def test_one_unit_is_refused():
    with pytest.raises(FlowGPError, match="All training rows are of one unit"):
        FlowGPRegressor().fit(NEW[:20], OWN[:20], groups=[7] * 20)


def test_a_table_that_is_pasted_twice_gives_the_same_fit():
    x, y = NEW[:60], NEW[:60, 0] + OWN[:60]
    with pytest.warns(FlowGPWarning, match="Left out 60 rows that repeat an earlier row"):
        twice = FlowGPRegressor(steps=30).fit(np.r_[x, x], np.r_[y, y])
    once = FlowGPRegressor(steps=30).fit(x, y)
    np.testing.assert_allclose(twice.predict_table(NEW), once.predict_table(NEW), atol=1e-6)


@pytest.mark.parametrize("levels", [(2, 2), (3, 3), (6,), (30,), (2,) * 6, (2,) * 9])
def test_replicates_that_agree_by_chance_are_kept(levels):
    for rng in map(np.random.default_rng, range(3)):
        x = 1.0 * rng.integers(levels, size=(300, len(levels)))
        level, noise = x[:, 0] / x[:, 0].max(), rng.standard_normal(300)
        for y in (
            level + 0.1 * noise > 0.5,
            noise > 1.8,
            rng.poisson(1 + 3 * level),
            (100 * x.sum(1) + 2 * noise).round(),
            (noise + level / 2).clip(min=0),
        ):
            assert len(replicates.originals(x, 1.0 * y, None)) == 300


def test_round_tallies_of_classes_are_no_copies_but_a_pasted_table_has_them():
    dose = np.repeat(np.arange(12.0), 10)[:, None]
    died = 1.0 * (np.tile(np.arange(10), 12) < 2 * (dose[:, 0] // 2))
    assert len(replicates.originals(dose, died, None, is_discrete=True)) == 120
    x, y = np.tile(NEW[:60], (2, 1)), 1.0 * np.tile(NEW[:60, 0] > 0, 2)
    assert len(replicates.originals(x, y, None, is_discrete=True)) == 60


def test_copies_are_found_in_part_of_a_table_and_with_a_coarse_target():
    some, scores = np.r_[:300, :40], NEW[:, 0].round()
    assert len(replicates.originals(np.r_[X, X[:9]], np.r_[OWN, OWN[:9]], None)) == 180
    assert len(replicates.originals(NEW[some], scores[some], None)) == 300
    assert len(replicates.originals(np.r_[X, X], np.tile(OWN > 0, 2) * 1.0, None)) == 180
    assert len(replicates.originals(np.r_[X, X], np.r_[OWN, OWN], np.r_[UNIT, UNIT + 30])) == 360


def test_copies_that_a_row_number_hides_get_a_note():
    x = np.c_[np.tile(NEW[:40, :2], (2, 1)), np.arange(80)]
    with pytest.warns(FlowGPWarning, match="drop the column that tells them apart"):
        FlowGPRegressor(steps=1).fit(x, np.tile(OWN[:40], 2))


def test_a_small_design_is_told_from_a_few_units():
    corners = np.array(list(itertools.product([-1.0, 1], repeat=3)))
    composite = np.r_[corners, 1.7 * np.eye(3), -1.7 * np.eye(3), np.zeros((1, 3))]
    for cells in (composite, corners[1:], np.c_[corners, corners.prod(1)], NEW[:8, :1]):
        assert replicates.is_design(cells, np.arange(cells.shape[1]))
    for cells in (NEW[:16] > 0, NEW[:8, :2], NEW[:30, :1]):
        assert not replicates.is_design(1.0 * cells, np.arange(cells.shape[1]))
    nested = np.c_[np.eye(8), np.arange(8) // 4]
    assert replicates.is_design(nested, np.r_[[0] * 8, 1])


@pytest.mark.slow
@pytest.mark.parametrize(("factors", "repeats"), [(2, 6), (3, 4), (5, 3)])
def test_a_replicated_factorial_design_finds_its_effects(factors, repeats):
    x = np.repeat(list(itertools.product([-1.0, 1], repeat=factors)), repeats, axis=0)
    y = x[:, 0] + 0.6 * x[:, 1] + 2.5 * OWN[: len(x)]
    relevant = FlowGPRegressor().fit(x, y).feature_importances_ > 0.5
    assert relevant.tolist() == [True] * 2 + [False] * (factors - 2)


@pytest.mark.slow
def test_a_lone_factor_keeps_its_effect():
    x = pd.DataFrame({"variety": [f"v{k}" for k in UNIT]})
    model = FlowGPRegressor().fit(x, SHARED + OWN)
    assert model.feature_importances_[0] > 0.9 and np.std(model.predict(x) - SHARED) < 0.15
