"""The settings in docs/upgrading.md give the numbers that flowgp 0.1.0 gave."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

from flowgp.config.keys import flatten
from flowgp.runs.output_dir import OutputDir
from tests.support import ROOT

PAGE = (ROOT / "docs/upgrading.md").read_text()
TABLE = ROOT / "tests/released/table.csv"
NUMBERS = json.loads((ROOT / "tests/released/numbers-0.1.0.json").read_text())


def overrides(array):
    """The words of one of the page's shell arrays."""
    return re.search(rf"^{array}=\((.*?)\)", PAGE, re.DOTALL | re.MULTILINE)[1].split()


def estimator():
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names := {})
    return names["model"]


def test_the_page_names_every_key_that_a_released_sweep_sets_otherwise(cli):
    released = OutputDir.open(ROOT / "tests/released/sweep-1")
    then = flatten(released.trials[0].config().model_dump())
    typed = [line for line in released.manifest["overrides"] if not line.startswith("seed=")]
    now = flatten(yaml.safe_load(cli("--cfg", "job", *typed).out))
    changed = {key: value for key, value in then.items() if now[key] != value}
    pairs = (line.split("=") for line in overrides("old") + overrides("sylvester"))
    assert {key: yaml.safe_load(value) for key, value in pairs} == changed
    assert flatten(estimator().options) == changed


@pytest.mark.parametrize("case", NUMBERS["command"])
def test_the_pages_overrides_give_the_old_numbers(cli, case):
    expected = NUMBERS["command"][case]
    shutil.copy(TABLE, ".")
    old = overrides("old") + overrides("sylvester") + overrides("table") * (case == "table")
    ran = cli(*expected["overrides"].split(), *old, "tracking.enabled=false", "output_dir=out")
    assert ran.code == 0, ran.err
    found = json.loads(Path("out/result.json").read_text())
    found |= json.loads(Path("out/info.json").read_text())
    assert {key: found[key] for key in expected["result"]} == pytest.approx(expected["result"])
    medians = pd.read_csv("out/relevance.csv", index_col="name")["median"][:3]
    assert medians.to_dict() == pytest.approx(expected["median"], rel=1e-5)


def test_the_pages_options_give_the_old_predictions():
    model, table = estimator(), pd.read_csv(TABLE).drop(columns="far")
    model.set_params(steps=60, options=model.options | {"model.draws": 32})
    model.fit(table.drop(columns="y"), table["y"])
    assert model.predict(table[:3]) == pytest.approx(NUMBERS["estimator"])
