"""A real fit of each kind of outcome: what it prints, its page and its MLflow model."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn import metrics
from sklearn.calibration import calibration_curve

from flowgp import load
from flowgp.cli.main import main
from flowgp.plots import classes, predictions
from flowgp.report import held_out
from flowgp.runs.folder import FitFolder
from flowgp.tracking import pyfunc
from tests.report.sweeps import Page, row

OUTPUTS = {"cost": "cost", "error_in_or": "error, in $ or $"}
FITS = {
    "classes": ["data.target=state", "model.likelihood=bernoulli", "model.positive_class=ill"],
    "counts": ["data.target=visits", "model.likelihood=negative_binomial", "data.exposure=years"],
    "robust": ["data.target=wild", "model.likelihood=student_t"],
    "several": ["data.target=[cost,'error, in $ or $']"],
}
PLOTS = "Predicted against observed"


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    home, rng = tmp_path_factory.mktemp("outcomes"), np.random.default_rng(0)
    a, b, noise, other = rng.standard_normal((4, 80))
    years = rng.uniform(0.5, 2, 80)
    table = pd.DataFrame({"a": a, "b": b, "years": years})
    targets = {
        "classes": {"state": np.where(a + noise > 0, "ill", "well")},
        "counts": {"visits": rng.negative_binomial(3, 3 / (3 + years * np.exp(a)))},
        "robust": {"wild": np.where(np.isin(np.arange(80), [7, 12]), -999, a + 0.1 * noise)},
        "several": {"cost": a + 0.3 * noise, OUTPUTS["error_in_or"]: 9 * (other - noise - a)},
    }
    table.to_csv(home / "new.csv", index=False)
    for name, overrides in FITS.items():
        table.assign(**targets[name]).to_csv(home / f"{name}.csv", index=False)
        given = ["data=table", f"data.path={home / name}.csv", "data.test_fraction=0.3"]
        given += ["train.steps=20", "model.draws=32", "tracking.enabled=false"]
        assert main([*given, *overrides, f"output_dir={home / name}"]) == 0
    return home


def reported(cli, folder):
    ran = cli("report", folder)
    assert (ran.code, ran.err) == (0, "")
    return ran.out, " ".join(ran.out.split()), Page(folder / "report.html")


@pytest.mark.slow
def test_classes_have_their_own_scores_and_curves(cli, fits):
    _, said, page = reported(cli, fits / "classes")
    y, chance, _ = pd.read_csv(fits / "classes/predictions.csv").to_numpy().T
    expected = {
        "log loss": metrics.log_loss(y, chance),
        "accuracy": metrics.accuracy_score(y, chance > 0.5),
        "AUC": metrics.roc_auc_score(y, chance),
        "Brier score": metrics.brier_score_loss(y, chance),
    }
    assert said.startswith(" ".join(f"{head} {value:#.3g}" for head, value in expected.items()))
    for text in (said, page.text.partition("config.yaml")[0]):
        assert "The positive class is 'ill'" in text
        assert not any(word in text for word in ("RMSE", "coverage", "LPDS", "evidence_steps"))
    drawn = {*page.figures["The ROC curve"], *page.figures["Calibration"]}
    assert {"true positive rate", "predicted probability of ill"} <= drawn


def test_counts_show_their_dispersion(cli, fits):
    _, said, page = reported(cli, fits / "counts")
    median = pd.read_csv(fits / "counts/posterior.csv")["dispersion"].median()
    assert all(f"The dispersion is {median:.3g} " in text for text in (said, page.text))
    assert "observed count, in 24 test rows" in page.figures[PLOTS]


def test_student_t_noise_lists_the_line_that_it_discounts(cli, fits):
    out, said, page = reported(cli, fits / "robust")
    assert row(out, "line")[:2] == ["line", "observed"] and row(out, "14 ")[:2] == ["14", "-999"]
    assert "unlike model.process=student_t" in said and "-999" in page.text


@pytest.mark.slow
def test_each_output_has_its_scores_and_plots(cli, fits):
    out, _, page = reported(cli, fits / "several")
    test = pd.read_csv(fits / "several/predictions.csv")
    for name in OUTPUTS.values():
        rmse = metrics.root_mean_squared_error(test[f"observed[{name}]"], test[f"mean[{name}]"])
        assert row(out, name)[1:3] == [f"{test[f'log_density[{name}]'].mean():.3f}", f"{rmse:#.3g}"]
        assert name in page.figures[PLOTS]
    correlation = load(fits / "several/model.flowgp").correlation_.iloc[0, 1]
    assert row(out.partition("The correlation")[2], "cost")[1:] == ["1.00", f"{correlation:.2f}"]


@pytest.mark.parametrize(
    ("name", "scores"),
    [
        ("classes", "log_loss accuracy brier"),
        ("counts", "lpds coverage_90"),
        ("several", "lpds coverage_90 lpds_cost lpds_error_in_or coverage_90_error_in_or"),
    ],
)
def test_the_terms_of_the_test_rows_add_up_to_the_score(fits, name, scores):
    result = json.loads((fits / name / "result.json").read_text())
    for score in scores.split():
        assert held_out.terms(FitFolder(fits / name), score).mean() == pytest.approx(result[score])


def test_a_users_metric_of_a_like_name_has_no_terms(fits):
    for name, score in [("counts", "accuracy"), ("counts", "rmse_top"), ("several", "rmse_top")]:
        assert held_out.terms(FitFolder(fits / name), score) is None


@pytest.mark.parametrize("name", FITS)
def test_the_mlflow_model_keeps_to_its_signature(fits, tmp_path, name):
    import mlflow.pyfunc

    pyfunc.save(fits / name / "model.flowgp", tmp_path / "model")
    served, new = mlflow.pyfunc.load_model(tmp_path / "model"), pd.read_csv(fits / "new.csv")[:5]
    found, promised = served.predict(new), served.metadata.get_output_schema()
    pd.testing.assert_frame_equal(found, load(fits / name / "model.flowgp").predict_table(new))
    assert promised.input_names() == list(found)
    typed = [column for column in promised.inputs if column.name != "class"]
    assert all(found[column.name].dtype == column.type.to_numpy() for column in typed)
    if name == "counts":
        without = served.predict(new.drop(columns="years"))
        np.testing.assert_allclose(without["mean"] * new["years"], found["mean"])


def test_the_curves_of_classes_are_scikit_learns():
    rng = np.random.default_rng(0)
    chance = rng.uniform(size=300).round(2)  # with ties
    table = pd.DataFrame({"observed": rng.binomial(1, chance**2), "mean": chance})
    false, true = classes.roc(Figure().gca(), table).lines[0].get_data()
    ranked = stats.mannwhitneyu(*(chance[table["observed"] == k] for k in (1, 0))).statistic
    assert np.trapezoid(true, false) == pytest.approx(
        ranked / table["observed"].value_counts().prod()
    )
    drawn = classes.calibration(Figure().gca(), table, "yes").lines[0].get_data()
    expected = calibration_curve(table["observed"], chance, n_bins=10, strategy="quantile")
    np.testing.assert_allclose(drawn, expected[::-1])
    alone = classes.roc(Figure().gca(), table.assign(observed=0))
    assert "one class" in alone.texts[0].get_text()


@pytest.mark.parametrize("is_right", [True, False])
def test_the_calibration_of_counts_is_that_of_their_randomised_pit(is_right):
    rng = np.random.default_rng(0)
    y = rng.poisson(0.7 if is_right else rng.gamma(0.5, 1.4, 20_000), 20_000)
    below, cdf = stats.poisson.cdf([y - 1, y], 0.7)
    table = pd.DataFrame({"cdf": cdf, "cdf_below": below})
    levels, inside = predictions.calibration(Figure().gca(), table).lines[0].get_data()
    randomised = np.abs(2 * rng.uniform(below, cdf) - 1)
    np.testing.assert_allclose(inside, (randomised < levels[:, None]).mean(1), atol=0.01)
    assert np.allclose(inside, levels, atol=0.015) == is_right


def test_a_gross_outlier_does_not_flatten_the_predictions():
    mean = np.linspace(-1, 1, 50)
    table = pd.DataFrame({"observed": np.r_[-999, mean[1:] + 0.1], "mean": mean, "std": 80.0})
    ax = predictions.against_observed(Figure().gca(), table)
    assert np.abs([ax.get_xlim(), ax.get_ylim()]).max() < 5
    assert {line.get_marker(): len(line.get_xdata()) for line in ax.lines[2:]} == {"<": 1, ">": 0}
