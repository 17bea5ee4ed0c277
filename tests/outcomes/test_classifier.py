import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.metrics import accuracy_score, brier_score_loss, log_loss, roc_auc_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from flowgp import FlowGPClassifier, FlowGPError, FlowGPRegressor, load

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.standard_normal((1120, 8))).add_prefix("x")
CHANCE = expit(3 * np.sin(1.5 * X["x0"]) + 2 * X["x3"])
LABELS = pd.Series(np.where(RNG.random(len(X)) < CHANCE, "yes", "no"))
QUICK = {"steps": 20, "draws": 2, "options": {"model.draws": 32, "model.predictive_draws": 4}}
pytestmark = pytest.mark.xdist_group("classifier")


@pytest.fixture(scope="module")
def model():
    return FlowGPClassifier().fit(X[:120], LABELS[:120])


@pytest.mark.slow
@parametrize_with_checks([FlowGPClassifier(method="mean_field", **QUICK)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_it_finds_the_covariates_and_nears_the_true_probabilities(model):
    assert np.flatnonzero(model.feature_importances_ > 0.5).tolist() == [0, 3]
    assert model.classes_.tolist() == ["no", "yes"]
    table = model.predict_table(X[120:])
    assert log_loss(LABELS[120:], table["mean"]) < log_loss(LABELS[120:], CHANCE[120:]) + 0.08
    assert CHANCE[120:].between(table["lower"], table["upper"]).mean() > 0.8
    np.testing.assert_allclose(model.predict_proba(X[120:])[:, 1], table["probability[yes]"])
    assert model.predict(X[120:]).tolist() == table["class"].tolist()


def test_its_scores_are_scikit_learns(model):
    x, y, outcome = X[120:300], LABELS[120:300], model.posterior_.joint.outcome
    scores, chance = outcome.scores(model.posterior_.held_out(x, y)), model.predict_proba(x)[:, 1]
    assert scores == pytest.approx(
        {
            "lpds": model.log_predictive_density(x, y).mean(),
            "log_loss": log_loss(y, chance),
            "accuracy": accuracy_score(y, model.predict(x)),
            "auc": roc_auc_score(y, chance),
            "brier": brier_score_loss(y == "yes", chance),
        }
    )


@pytest.mark.slow
def test_separable_classes_get_confident_and_finite_probabilities():
    y = X["x2"] > 0
    model = FlowGPClassifier().fit(X[:80], y[:80])
    assert np.flatnonzero(model.feature_importances_ > 0.5).tolist() == [2]
    assert model.summary_["converged"] and not model.summary_["recoveries"]
    assert -model.log_predictive_density(X[80:], y[80:]).mean() < 0.12


@pytest.mark.slow
def test_a_class_of_two_percent_is_ranked_and_keeps_its_share():
    y = np.random.default_rng(1).random(len(X)) < expit(3 * X["x1"] - 7.2)
    model = FlowGPClassifier(inducing_points=30).fit(X[:400], y[:400])
    chance = model.predict_proba(X[400:])[:, 1]
    assert 0.01 < y.mean() < 0.03 and chance.mean() == pytest.approx(y.mean(), rel=0.5)
    assert model.relevance_["name"][0] == "x1" and roc_auc_score(y[400:], chance) > 0.9


@pytest.mark.slow
def test_labels_that_are_noise_select_nothing(notes):
    model = FlowGPClassifier().fit(X[:60], LABELS[60:120].to_numpy())
    assert "no signal" in notes() and not model.feature_importances_.any()


@pytest.mark.slow
def test_three_classes_go_one_against_the_rest_and_are_saved_together(tmp_path):
    y = pd.cut(X["x0"], [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"]).astype(str)
    model = FlowGPClassifier(**QUICK | {"steps": 60}).fit(X[:60], y[:60])
    assert model.classes_.tolist() == ["high", "low", "mid"] and model.score(X, y) > 0.8
    assert model.relevance_.groupby("class")["name"].first().tolist() == 3 * ["x0"]
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict_table(X[:9]), model.predict_table(X[:9]))
    assert clone(loaded).set_params(steps=2).fit(X[:30], y[:30]).classes_.size == 3
    chosen = model.predict_log_proba(X[:1])[0, model.classes_ == y[0]]
    assert model.log_predictive_density(X[:1], y[:1]) == pytest.approx(chosen)
    with pytest.raises(FlowGPError, match="estimators_"):
        model.sample_posterior()


def test_the_positive_class_can_be_the_first():
    options = QUICK["options"] | {"model.positive_class": "no"}
    model = FlowGPClassifier(**QUICK | {"options": options}).fit(X[:60], LABELS[:60])
    assert model.classes_.tolist() == ["no", "yes"] and model.score(X, LABELS) > 0.6
    np.testing.assert_allclose(model.predict_table(X[:5])["mean"], model.predict_proba(X[:5])[:, 0])


def test_a_positive_class_among_three_is_scored_against_the_rest():
    y = np.digitize(X["x0"], [-0.5, 0.5])
    options = QUICK["options"] | {"model.positive_class": 2}
    model = FlowGPClassifier(**QUICK | {"options": options}).fit(X[:60], y[:60])
    assert model.classes_.tolist() == [2, "not 2"]
    assert model.score(X, y) == np.mean((model.predict(X) == 2) == (y == 2)) > 0.75


@pytest.mark.parametrize(
    "y",
    [(X["x0"] > 0).astype(object), pd.cut(X["x0"], [-9, 0, 9]), np.where(X["x0"] > 0, b"a", b"b")],
    ids=["objects", "intervals", "bytes"],
)
def test_labels_of_any_type_are_scored(y):
    assert FlowGPClassifier(**QUICK).fit(X[:40], y[:40]).score(X[:99], y[:99]) > 0.8


def test_a_class_that_is_called_not_the_other_does_not_stand_for_all_else():
    y = LABELS.map({"yes": "spam", "no": "not spam"})
    model = FlowGPClassifier(**QUICK).fit(X[:30], y[:30])
    with pytest.raises(FlowGPError, match="'Spam!' on row 1"):
        model.log_predictive_density(X[:2], ["spam", "Spam!"])
    assert model.score(X[:30], 30 * ["Spam!"]) == 0


def test_equal_rows_of_one_class_are_no_copies(notes):
    rows = np.r_[:40, :10]
    model = FlowGPClassifier(**QUICK).fit(X.iloc[rows], LABELS[rows])
    assert len(model.posterior_.joint.process.y) == 50 and "Left out" not in notes()


def test_a_prior_of_the_noise_is_said_to_have_no_effect(notes):
    FlowGPClassifier(steps=2, options={"model.noise_rate": 3}).fit(X[:30], LABELS[:30])
    assert "model.noise_rate has no effect under model.likelihood=bernoulli" in notes()


def test_a_gaussian_fit_of_classes_runs_and_names_the_classifier(notes):
    FlowGPRegressor(steps=2).fit(X[:30], LABELS[:30] == "yes")
    assert "FlowGPClassifier fits classes" in notes()


def test_the_regressor_leaves_classes_to_the_classifier():
    with pytest.raises(FlowGPError, match="FlowGPClassifier"):
        FlowGPRegressor(likelihood="bernoulli").fit(X[:30], LABELS[:30])


def test_an_unknown_label_is_refused_with_its_row(model):
    with pytest.raises(FlowGPError, match="'maybe' on row 1"):
        model.log_predictive_density(X[:2], ["no", "maybe"])
