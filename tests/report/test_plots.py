import io
import runpy
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageColor
from scipy import stats

from flowgp.plots import effects, predictions, relevance, scores, theta_png
from flowgp.plots.colours import IDLE, RELEVANT
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # such as of a missing glyph


def test_names_stay_apart_and_inside_the_figure():
    names = ["$\\frac{$", "温度", "Давление", *(f"{'W' * 40} {j}" for j in range(360))]
    median = np.geomspace(1, 1e-30, 363)
    columns = {"name": names, "median": median, "lower": median / 9, "upper": median * 9}
    figure = relevance.overview(pd.DataFrame(columns | {"probability": median})[:25], 0.03)
    FigureCanvasAgg(figure).draw()
    labels = figure.axes[0].get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert len({label.get_text() for label in labels}) == 25
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize("first", [[0.0, 1.0], ["$a$", "温"]])
@pytest.mark.parametrize("second", [[0.0, 1.0], ["_b", "$\\x{$"]])
def test_effects_are_drawn_over_numbers_and_categories(first, second):
    index = pd.MultiIndex.from_product([first, second], names=["$\\x{$", "Ω <b>"])
    mean = np.arange(4.0)
    table = pd.DataFrame({"mean": mean, "lower": mean / 2, "upper": mean * 2}, index)
    ax = effects.draw(Figure().add_subplot(), table, 0.9)
    FigureCanvasAgg(ax.figure).draw()
    assert "90% credible band" in ax.get_title() + ax.get_ylabel()
    if isinstance(first[0], str) or isinstance(second[0], str):
        assert len(ax.get_legend().get_texts()) == 2


def test_calibration_shows_intervals_that_are_too_narrow():
    errors = 2 * stats.norm.ppf(np.linspace(0.001, 0.999, 999))
    ax = predictions.calibration(Figure().gca(), pd.DataFrame({"cdf": stats.norm.cdf(errors)}))
    expected = 2 * stats.norm.cdf(stats.norm.ppf(0.95) / 2) - 1
    assert np.interp(0.9, *ax.lines[0].get_data()) == pytest.approx(expected, abs=0.005)


def test_one_wild_score_does_not_flatten_the_boxes():
    box, ax = scores.Box(0, "blue", np.r_[np.linspace(-1, 0, 19), -1e6]), Figure().gca()
    scores.box(ax, box, 0.5, scores.floor([box.values]))
    assert -5 < ax.get_ylim()[0] < -1
    assert ax.lines[-1].get_marker() == "v"


def test_a_collapsed_method_is_cut_off_and_a_harder_data_set_is_not():
    good, collapsed = np.linspace(-0.6, -0.4, 8), np.linspace(-160, -20, 4)
    assert -0.7 < scores.floor([np.r_[good, collapsed]]) < -0.6
    assert -7 < scores.floor([good, good, np.r_[good - 5, collapsed]]) < -5.6
    assert scores.floor([np.array([-0.5, -0.501, -0.9])]) < -0.9


@pytest.mark.slow
def test_the_example_draws_the_papers_figures(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["paper_figures.py", str(tmp_path)])
    figures = runpy.run_path(str(ROOT / "examples/paper_figures.py"), run_name="__main__")[
        "figures"
    ]
    assert {p.name for p in tmp_path.iterdir()} == {"gp_draws.png", "theta_sums.png", "radial.png"}
    roughness = [np.std(np.diff(ax.lines[0].get_ydata())) for ax in figures["gp_draws"].axes]
    assert roughness == sorted(roughness, reverse=True)
    assert roughness[-1] < 1e-5


def test_theta_png_puts_each_covariate_on_its_side_of_the_threshold():
    median = np.array([1, 0.1, 1e-3, 1e-5])
    columns = {"name": ["温度", "$a", "W" * 99, "d"], "median": median, "probability": [1, 1, 0, 0]}
    table = pd.DataFrame(columns | {"lower": median / 2, "upper": median * 2})
    pixels = np.asarray(Image.open(io.BytesIO(theta_png.draw(table, 0.01))).convert("RGB"))
    pixels = pixels[theta_png.FULL.top + 1 : -theta_png.BOTTOM]

    def columns_with(colour):
        return (pixels == ImageColor.getrgb(colour)).all(2).sum(0)

    *_, threshold, _ = np.flatnonzero((pixels < 30).all(2).sum(0) > len(pixels) / 3)
    relevant, idle = (np.flatnonzero(columns_with(colour) > 1) for colour in (RELEVANT, IDLE))
    assert idle.max() < threshold < relevant.min()
    decade = theta_png.FULL.panel / 11.6
    ends = [relevant.max() - threshold, threshold - idle.min()]
    assert ends == pytest.approx([2.3 * decade, 3.3 * decade], abs=2)
    assert (pixels[:, :2] == 255).all()  # no name runs off the edge


@pytest.mark.parametrize("covariates", [1, 26, 4000])
def test_theta_png_draws_point_estimates_of_any_number(covariates):
    median = np.geomspace(1, 1e-300, covariates)
    table = pd.DataFrame(dict.fromkeys(["median", "lower", "upper", "probability"], median))
    table = table.assign(name="x")
    assert Image.open(io.BytesIO(theta_png.draw(table, 1.0))).height < 1000
    small = theta_png.draw(table, 1.0, layout=theta_png.THUMBNAIL)
    assert Image.open(io.BytesIO(small)).size == (256, 256)


@pytest.mark.parametrize("covariates", [8, 200])
def test_theta_png_has_a_covariate_in_the_same_place_whatever_the_others_are(covariates):
    def drawn(seed, title):
        median = 10 ** np.random.default_rng(seed).uniform(-9 * seed, 2 * seed, covariates)
        table = pd.DataFrame(dict.fromkeys(["median", "lower", "upper"], median))
        table = table.assign(name=table.index.map("x{}".format), probability=0.0)
        table.loc[5, ["median", "lower", "upper", "probability"]] = 0.5, 0.1, 2, 1
        png = theta_png.draw(table.sort_values("median")[::-1], 0.01 / seed, title=title)
        return np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))

    one, other, renamed = drawn(1, "Trial 1"), drawn(2, "Trial 1"), drawn(1, "Trial 2")
    blue = [np.argwhere((each == ImageColor.getrgb(RELEVANT)).all(2)) for each in (one, other)]
    np.testing.assert_allclose(*(np.quantile(each, [0, 1], axis=0) for each in blue), atol=1)
    assert np.flatnonzero((one != renamed).any((1, 2))).max() < 25


def test_theta_png_depends_on_neither_the_last_one_nor_the_users_settings():
    median = np.geomspace(1, 1e-9, 40)
    table = pd.DataFrame(dict.fromkeys(["median", "lower", "upper", "probability"], median))
    table["name"] = [f"$\\frac{{{j}$ 温 %" for j in range(40)]
    first = theta_png.draw(table[:3], 0.01)
    theta_png.draw(table, 0.5, table.set_index("name")["median"])
    with matplotlib.rc_context({"text.usetex": True, "savefig.format": "pdf"}):
        assert theta_png.draw(table[:3], 0.01) == first
