import logging
import os
import pickle
import random
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp
from sklearn.feature_selection import SelectFromModel
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from flowgp import FlowGPError, FlowGPRegressor, FlowGPWarning, load
from flowgp.environment import seeded
from flowgp.flows.planar import Planar
from flowgp.outcomes.mixture import Mixture

RNG = np.random.default_rng(0)
X = RNG.standard_normal((60, 6))
Y = 30 + 10 * (np.sin(1.5 * X[:, 0]) + 0.7 * X[:, 3] + 0.2 * RNG.standard_normal(60))
NEW = RNG.standard_normal((7, 6))
pytestmark = pytest.mark.xdist_group("estimator")


@pytest.fixture(scope="module")
def model():
    return FlowGPRegressor(options={"model.draws": 64}).fit(X, Y)


@parametrize_with_checks([FlowGPRegressor(steps=20, draws=2, options={"model.draws": 32})])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_predictions_are_the_mixture_over_draws_in_the_targets_units(model):
    means, stds, scale = [], [], X.std(0)
    for *theta, _, noise, amplitude in model.posterior_.draws().to_numpy():
        kernel = amplitude * RBF(scale / np.sqrt(theta)) + WhiteKernel(noise)
        peer = GaussianProcessRegressor(kernel, alpha=0, optimizer=None, normalize_y=True)
        mean, std = peer.fit(X, Y).predict(NEW, return_std=True)
        means.append(mean), stds.append(std)
    mean, std = model.predict(NEW, return_std=True)
    np.testing.assert_allclose(mean, np.mean(means, 0))
    np.testing.assert_allclose(std**2, np.mean(np.square(stds), 0) + np.var(means, 0))
    expected = logsumexp(stats.norm.logpdf(Y[:7], means, stds), 0) - np.log(64)
    np.testing.assert_allclose(model.log_predictive_density(NEW, Y[:7]), expected, rtol=1e-6)
    for level, quantile in zip(
        [0.01, 0.7], model.predict_quantiles(NEW, [0.01, 0.7]).T, strict=True
    ):
        np.testing.assert_allclose(stats.norm.cdf(quantile, means, stds).mean(0), level, rtol=1e-6)


@pytest.mark.parametrize("dof", [None, np.array([[3.0], [40.0]])])
@pytest.mark.parametrize("level", [1e-6, 0.3, 0.5001, 0.95])
def test_quantiles_of_a_mixture_with_far_apart_modes(dof, level):
    mixture = Mixture(np.array([[0.0, 5.0], [300.0, 5.0]]), np.array([[1e-4, 1], [4.0, 1]]), dof)
    np.testing.assert_allclose(mixture.cdf(mixture.quantile(level)), level, rtol=1e-8)


@pytest.mark.parametrize("process", ["gaussian", "student_t"])
def test_joint_samples_have_the_predictive_moments_and_are_correlated(process):
    model, rows = FlowGPRegressor(steps=40, process=process).fit(X, Y), NEW[[0, 0, 1]]
    samples, (mean, std) = model.sample_y(rows, 20_000), model.predict(rows, return_std=True)
    assert (np.abs(samples.mean(1) - mean) < 0.04 * std).all()
    np.testing.assert_allclose(samples.std(1), std, rtol=0.04)
    assert 0.05 < np.corrcoef(samples)[0, 1] < 0.99
    first, second, _ = model.sample_y(rows, 5, noise=False)
    np.testing.assert_allclose(first, second, atol=1e-4)


def test_it_finds_the_covariates_that_matter(model):
    assert set(model.relevance_["name"][:2]) == {"x0", "x3"}
    assert SelectFromModel(model, prefit=True).get_support(indices=True).tolist() == [0, 3]
    draws = model.sample_posterior(3000)
    chances = (draws.iloc[:, :6] > model.threshold_).mean()
    np.testing.assert_allclose(model.feature_importances_, chances, atol=0.15)
    size, shrinkage = model.model_size(), model.shrinkage()
    assert size.sum() == pytest.approx(1)
    assert size @ size.index == pytest.approx(shrinkage["probability"].sum())
    assert model.to_arviz().posterior["theta"].sel(covariate="x3").median() == pytest.approx(
        model.relevance_.set_index("name")["median"]["x3"]
    )


def test_an_effect_plot_shows_the_function_inside_its_band(model):
    ax = model.plot_effect("x0")
    grid, mean = ax.lines[0].get_data()
    truth = 30 + 10 * (np.sin(1.5 * grid) + 0.7 * np.median(X[:, 3]))
    assert np.abs(mean - truth)[15:-15].max() < 3 and len(ax.collections) == 1
    assert model.plot_effect([0, "x3"]).get_ylabel() == "x3"
    assert model.plot_relevance(top=2).get_yticklabels()[0].get_text() in ("x0", "x3")


@pytest.mark.slow
def test_pipelines_cross_validation_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), FlowGPRegressor(steps=60))
    assert cross_val_score(pipeline, X, Y, cv=3).min() > 0.5
    search = GridSearchCV(FlowGPRegressor(), {"steps": [1, 60]}, cv=2).fit(X, Y)
    assert search.best_params_ == {"steps": 60}


def test_frames_with_missing_values_and_text_are_matched_by_name():
    frame = pd.DataFrame({"dose": X[:, 0], 7: X[:, 1], "kind": np.where(X[:, 3] > 0, "up", "down")})
    frame.loc[0, "dose"], frame["same"] = np.nan, 1
    with pytest.warns(FlowGPWarning) as told:
        model = FlowGPRegressor(steps=60).fit(frame, pd.Series(Y).mask(frame.index == 1))
    assert all(
        word in str([str(w.message) for w in told]) for word in ("same", "1 missing", "1 row")
    )
    assert set(model.relevance_["name"]) == {"dose", "7", "kind"}
    assert model.feature_importances_[3] == 0
    np.testing.assert_array_equal(model.predict(frame.iloc[:, ::-1]), model.predict(frame))
    with pytest.raises(FlowGPError, match="dose"):
        model.predict(frame.drop(columns="dose"))


@pytest.mark.parametrize(("factor", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_units_do_not_matter(factor, shift):
    def rescaled(x):
        return np.c_[x[:, 0] * factor + shift, x[:, 1:]]

    plain = FlowGPRegressor(steps=40).fit(X, Y)
    other = FlowGPRegressor(steps=40).fit(rescaled(X), Y * factor + shift)
    pd.testing.assert_frame_equal(other.relevance_, plain.relevance_, rtol=1e-5)
    np.testing.assert_allclose(
        (other.predict(rescaled(NEW)) - shift) / factor, plain.predict(NEW), 1e-5
    )
    assert other.summary_["elbo"] + 60 * np.log(factor) == pytest.approx(plain.summary_["elbo"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        ("repeated rows", {"kernel": "matern12"}),
        ("identical columns", {}),
        ("no noise", {}),
        ("no noise", {"options": {"train.precision": 32}}),
        ("no noise", {"method": "max_likelihood", "options": {"train.restarts": 2}}),
        ("outlier", {}),
    ],
)
def test_awkward_data_fits(case, arguments):
    x, y = X.copy(), np.sin(1.5 * X[:, 0]) + (case != "no noise") * 0.05 * X[:, 5][::-1]
    if case == "repeated rows":
        x, y = np.r_[x, x[:30]], np.r_[y, y[:30]]
    if case == "identical columns":
        x[:, 1] = x[:, 2] = x[:, 0]
    if case == "outlier":
        x[0, 0] = 1e15
    model = FlowGPRegressor(steps=200, **arguments).fit(x, y)
    assert model.score(x[1:] + 0.01, y[1:]) > 0.95
    assert np.isfinite(model.log_predictive_density(NEW, Y[:7])).all()


def test_it_leaves_the_process_as_it_found_it(tmp_path, monkeypatch):
    def state():
        loggers = [logging.getLogger(name) for name in (None, "lightning.pytorch")]
        return pickle.dumps(
            [
                (random.getstate(), np.random.get_state(), torch.get_rng_state().tolist()),
                (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()),
                [(logger.level, len(logger.handlers)) for logger in loggers],
                [repr(signal.getsignal(number)) for number in (signal.SIGINT, signal.SIGTERM)],
                dict(os.environ),
            ]
        )

    monkeypatch.chdir(tmp_path)
    FlowGPRegressor(steps=1).fit(X, Y)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        before = state()
        FlowGPRegressor(steps=5).fit(X, Y).sample_posterior(3)
        assert state() == before and not list(tmp_path.iterdir())
    finally:
        torch.set_num_threads(threads)


def test_no_random_state_means_numpys_global_one_as_in_scikit_learn():
    def seed():
        return FlowGPRegressor(steps=1, random_state=None).fit(X, Y).posterior_.settings.seed

    with seeded(3):
        first, second = seed(), seed()
    with seeded(3):
        assert seed() == first != second


@pytest.mark.slow
def test_it_is_silent_ignores_slurm_and_imports_neither_ray_nor_mlflow():
    script = (
        "import logging, sys, warnings, flowgp\n"
        "warnings.simplefilter('ignore', flowgp.FlowGPWarning)\n"
        "flowgp.FlowGPRegressor(steps=3).fit([[1], [2], [4]], [1, 2, 3.5])\n"
        "assert not {'ray', 'mlflow', 'hydra'} & set(sys.modules) and not logging.root.handlers"
    )
    slurm = {"SLURM_NTASKS": "4", "SLURM_PROCID": "2", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "1"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | slurm, capture_output=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def test_ctrl_c_leaves_a_usable_model():
    class Interrupting(Planar):
        calls = 0

        def forward(self, z):
            self.calls += len(z) == 12  # the draws of a step after the warm start's 100
            if self.calls == 45:
                signal.raise_signal(signal.SIGINT)
            return super().forward(z)

    model = FlowGPRegressor(flow=Interrupting, steps=5000, options={"flow.layers": 1})
    with pytest.warns(FlowGPWarning, match="stopped after 150 steps"):
        model.fit(X, Y)
    assert model.score(X, Y) > 0.5


def test_a_lightning_callback_stops_the_fit_and_is_not_saved(tmp_path):
    from lightning.pytorch.callbacks import EarlyStopping

    stop = EarlyStopping("elbo", mode="max", min_delta=1e9, patience=2)
    model = FlowGPRegressor(callbacks=[stop]).fit(X, Y)
    assert model.summary_["steps"] == 30 == model.fit(X, Y).summary_["steps"]
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").callbacks is None
