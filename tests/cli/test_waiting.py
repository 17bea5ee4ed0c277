"""The command imports only what it uses."""

import re

import pandas as pd
import pytest

from flowgp import load
from flowgp.data.export import to_csv
from tests.support import QUICK, ROOT, run

LISTED = {"PYTHONPROFILEIMPORTTIME": "1"}
UNUSED = ["matplotlib", "mlflow", "ray", "scipy.signal", "scipy.stats", "sklearn", "torch._dynamo"]


def imported(ran, packages):
    modules = re.findall(r"^import time:.*\| +(\S+)$", ran.err, re.MULTILINE)
    return [name for name in packages if any(f"{m}.".startswith(f"{name}.") for m in modules)]


@pytest.mark.slow
@pytest.mark.parametrize("data", [QUICK, ["data=table", "data.path=t.csv", "data.target=y"]])
def test_a_fit_imports_lightning_but_nothing_that_it_does_not_use(tmp_path, data):
    (tmp_path / "t.csv").write_text("x,y\n" + "".join(f"{k},{k**0.5}\n" for k in range(20)))
    ran = run(tmp_path, *data, "train.steps=20", "tracking.enabled=false", env=LISTED)
    assert imported(ran, ["lightning", "mlflow", "ray", "sklearn"]) == ["lightning"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["model-1", "model-2"])
def test_predict_answers_as_the_estimator_does_without_importing_it(tmp_path, name):
    model = load(path := ROOT / f"tests/released/{name}.flowgp")
    encoding = model.preprocessor_
    rows = pd.DataFrame({n: (encoding.levels(n) or [0.5, 1.5])[:2] for n in encoding.names})
    rows.to_csv(tmp_path / "rows.csv", index=False)
    ran = run(tmp_path, "predict", path, "rows.csv", env=LISTED)
    assert ran.out == to_csv(model.predict_table(rows).assign(line=[2, 3])).decode()
    assert imported(ran, ["torch", "lightning", "hydra", "scipy.optimize", *UNUSED]) == ["torch"]
