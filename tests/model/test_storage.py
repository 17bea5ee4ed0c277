from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

from flowgp import FlowGPError, FlowGPRegressor, load
from flowgp.model import container

RELEASED = Path(__file__).parents[1] / "released"


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    names=st.lists(st.text(min_size=1, max_size=6), min_size=3, max_size=3, unique=True),
    arguments=st.fixed_dictionaries(
        {
            "flow": st.sampled_from(["sylvester", "planar", "radial", "iaf"]),
            "kernel": st.sampled_from(["se", "matern12", "periodic"]),
            "recipe": st.sampled_from(["default", "paper"]),
            "mean": st.sampled_from(["zero", "linear"]),
            "process": st.sampled_from(["gaussian", "student_t"]),
            "random_state": st.integers(0, 99),
        }
    ),
    method=st.sampled_from(
        [("flow", None), ("flow", 6), ("mean_field", 6), ("max_likelihood", None)]
    ),
)
def test_a_loaded_model_is_the_saved_one(tmp_path_factory, names, arguments, method):
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("model") / "m.flowgp"
    columns = [rng.normal(size=20), rng.choice([1.0, 5, np.nan], 20), rng.choice(["a", "b"], 20)]
    x, y = pd.DataFrame(dict(zip(names, columns, strict=True))), rng.normal(size=20)
    saved = FlowGPRegressor(steps=3, method=method[0], inducing_points=method[1], **arguments)
    saved.fit(x, y).save(path)
    loaded = load(path)
    for read in (
        lambda m: m.predict_table(x),
        lambda m: m.sample_posterior(5),
        lambda m: m.relevance_,
    ):
        pd.testing.assert_frame_equal(read(loaded), read(saved), check_exact=True)
    np.testing.assert_array_equal(clone(loaded).fit(x, y).predict(x), saved.predict(x))


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_damage_anywhere_is_noticed(tmp_path_factory, fraction, cut):
    content = bytearray((RELEASED / "sweep-1/trials/0/model.flowgp").read_bytes())
    at = int(fraction**3 * len(content))  # mostly in the header
    content[at:] = b"" if cut else bytes([content[at] ^ 1]) + content[at + 1 :]
    (path := tmp_path_factory.mktemp("damaged") / "m.flowgp").write_bytes(content)
    with pytest.raises(FlowGPError, match=r"damaged|newer"):
        load(path)


def test_a_newer_file_asks_for_an_upgrade(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(container, "FORMAT", container.FORMAT + 1)
        (tmp_path / "m.flowgp").write_bytes(container.dumps({}, {"x": np.zeros(1)}))
    with pytest.raises(FlowGPError, match="Upgrade flowgp"):
        load(tmp_path / "m.flowgp")


def test_a_save_that_fails_names_the_file_and_leaves_nothing(tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(FlowGPError, match=r"Cannot write .*taken"):
        load(RELEASED / "sweep-1/trials/0/model.flowgp").save(tmp_path / "taken")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


@pytest.mark.parametrize(
    ("first", "change", "same"),
    [
        ({}, {"prior": "horseshoe"}, {"prior": "horseshoe"}),
        ({"options": {"prior.a": 0.3}}, {"prior": "horseshoe"}, {"prior": "horseshoe"}),
        ({"options": {"prior.a": 0.3}}, {"kernel": "periodic"}, None),
        (
            {"options": {"flow.rank": 2, "flow.layers": 1}},
            {"flow": "iaf"},
            {"flow": "iaf", "options": {"flow.layers": 1}},
        ),
        ({"prior": "horseshoe", "draws": 2}, {"recipe": "paper"}, None),
        ({"recipe": "paper", "prior": "balanced", "draws": 2}, {"recipe": "default"}, None),
        ({}, {"recipe": "paper"}, None),
        ({"recipe": "paper"}, {"recipe": "default"}, None),
        ({"method": "mean_field", "random_state": 3}, {"method": "flow"}, None),
        ({}, {"options": {"prior.name": "horseshoe"}, "prior": None}, {"prior": "horseshoe"}),
    ],
)
def test_a_loaded_model_fits_what_its_new_parameters_say(tmp_path, first, change, same):
    x = np.random.default_rng(0).standard_normal((12, 2))
    FlowGPRegressor(steps=2, **first).fit(x, x[:, 0]).save(tmp_path / "model")
    refitted = load(tmp_path / "model").set_params(**change).fit(x, x[:, 0])
    fresh = FlowGPRegressor(steps=2, **(same or first | change)).fit(x, x[:, 0])
    assert refitted.posterior_.settings == fresh.posterior_.settings


def test_loading_does_not_swap_a_models_kernel():
    with pytest.raises(FlowGPError, match=r"was fitted with kernel=.*not with periodic"):
        load(RELEASED / "model-1.flowgp", kernel="periodic")
