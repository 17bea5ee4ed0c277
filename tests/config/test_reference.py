"""The config reference describes every key of the schema."""

import re

import pytest

from flowgp.config.data import BUILT_IN
from flowgp.config.keys import flatten
from flowgp.config.run import RunConfig
from flowgp.config.section import Section
from tools import config_reference


def test_every_key_has_a_row_with_a_description():
    keys = set(flatten(RunConfig().model_dump()))
    keys |= {f"data.{key}" for section in BUILT_IN.values() for key in section.model_fields}
    rows = dict(re.findall(r"^\| `([\w.]+)` \|.*\| (.*) \|$", config_reference.page(), re.M))
    assert set(rows) == {
        key if key == "cluster.name" else key.removesuffix(".name") for key in keys
    }
    assert all(description.endswith(".") for description in rows.values())


class Undescribed(Section):
    first: int = 1
    second: int = 2
    """Only this key is described."""


def test_a_key_without_a_description_is_refused():
    with pytest.raises(ValueError, match=r"Undescribed\.first needs a docstring"):
        config_reference.description(Undescribed, "first")
