import numpy as np
import pandas as pd
import pytest
import torch

from flowgp.config.fit import Model
from flowgp.gp.covariance import Covariance
from flowgp.gp.exact import Exact
from flowgp.gp.kernels import SquaredExponential
from flowgp.gp.process import Process
from flowgp.inference.joint import Joint
from flowgp.model import groups
from flowgp.model.calibration import Calibration
from flowgp.outcomes.gaussian import Gaussian
from flowgp.plots import relevance, theta_png
from flowgp.report import wording

RNG = np.random.default_rng(0)


def one_of(*chances):
    return RNG.multinomial(1, [*chances, 1 - sum(chances)], 2000)[:, :-1].astype(bool)


def found(in_use, correlation):
    matrix = np.where(np.eye(in_use.shape[1]), 1, correlation)
    _, labels, probability = groups.find(in_use, lambda rows: matrix[rows])
    return (pd.factorize(labels)[0] + 1).tolist(), probability.round(1).tolist()


def test_interchangeable_covariates_form_a_group_for_each_signal():
    in_use = np.c_[one_of(0.6, 0.4), one_of(0.4, 0.3, 0.3), np.ones(2000, bool), one_of(0.1)]
    assert found(in_use, 0.9) == ([1, 1, 2, 2, 2, 3, 4], [1, 1, 1, 1, 1, 1, 0.1])


def test_unrelated_or_unlikely_covariates_stay_alone():
    assert found(one_of(0.6, 0.4), 0.2) == ([1, 2], [0.6, 0.4])
    assert found(RNG.random((2000, 30)) < 0.1, 0.9)[0] == list(range(1, 31))
    assert found(np.zeros((10, 3), bool), 1.0) == ([1, 2, 3], [0, 0, 0])


def test_a_group_names_all_its_copies():
    assert found(one_of(*[0.08] * 10), 1.0) == ([1] * 10, [0.8] * 10)
    assert found(one_of(*[0.1] * 10) | (RNG.random((2000, 10)) < 0.3), 1.0)[0] == [1] * 10


def test_calibration_keeps_the_order_and_certainty_and_is_stricter_among_many():
    raw = np.array([0, 0.1, 0.4, 0.7, 1])
    few, many = (Calibration(np.pad(raw, (0, idle)), 1)(raw) for idle in (0, 200))
    assert few[[0, -1]].tolist() == [0, 1] and (np.diff(few) > 0).all()
    assert (many < few)[1:-1].all() and (Calibration(raw, 5)(raw) < few)[1:-1].all()


def test_calibration_keeps_a_signal_that_copies_share_and_drops_a_group_of_chance():
    in_use = np.c_[one_of(*[0.2] * 5), RNG.random((2000, 40)) < 0.25]
    matrix = np.full((45, 45), 0.6)
    matrix[:5], matrix[:, :5] = 0, 0
    matrix[:5, :5] = matrix[np.diag_indices(45)] = 1
    assert len(set(groups.find(in_use, lambda rows: matrix[rows])[1][5:])) < 20
    each, labels, together = groups.find(
        in_use, lambda rows: matrix[rows], Calibration(in_use.mean(0), 1)
    )
    assert len(set(labels[:5])) == 1 and len(set(labels[5:])) == 40
    assert together[0] == 1 and each[:5].sum() == pytest.approx(1)


def test_likeness_is_the_absolute_correlation_and_one_for_a_recoded_category():
    numbers = RNG.standard_normal((50, 3)) @ RNG.standard_normal((3, 3))
    levels = np.eye(3)[RNG.integers(3, size=50)]
    x, index = torch.tensor(np.c_[numbers, levels, levels[:, ::-1]]), [0, 1, 2, 3, 3, 3, 4, 4, 4]
    kernel = SquaredExponential()
    process = Process(x, x[:, 0], torch.tensor(index), Exact(Covariance(kernel)))
    correlations = Joint(process, Gaussian(Model(), False), 5, None, Model()).correlations(
        np.arange(5)
    )
    np.testing.assert_allclose(correlations[:3, :3], np.abs(np.corrcoef(numbers.T)))
    assert correlations[3, 4] == pytest.approx(1) and correlations[0, 3] < 0.5


def test_text_and_plots_show_the_groups():
    table = pd.DataFrame({"name": ["c", "b", "a"], "median": 0.1, "lower": 0.01, "upper": 1.0})
    table = table.assign(
        probability=[1, 0.5, 0.5], group=[1, 2, 2], group_probability=[1, 0.97, 0.97]
    )
    assert wording.groups(table.set_axis([2, 1, 0])) == [
        "Group 2: at least one of a, b matters, with probability 0.97."
    ]
    labels = relevance.overview(table.head(2), 0.03).axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["c", "b  (group 2: 0.97)"]
    assert theta_png.draw(table, 0.03) != theta_png.draw(table.iloc[:, :5], 0.03)
    assert wording.groups(table.iloc[:, :5]) == []
