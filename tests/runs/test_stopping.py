"""A large fit that is stopped does no more than save."""

import numpy as np
import pytest

from flowgp import load
from flowgp.config.run import RunConfig
from flowgp.data.sources import read_source
from flowgp.gp.exact import Exact
from flowgp.gp.size import Size
from flowgp.inference.joint import Joint
from flowgp.report import wording
from flowgp.runs.trial import TrialCallbacks, execute

DATA = {"name": "simulated", "n": 30, "d": 4, "sparsity": 0.5, "n_test": 20}


@pytest.mark.parametrize("likelihood", ["gaussian", "bernoulli"])
@pytest.mark.parametrize("asked", [1, 3, 5, 10], ids=["training", "ELBO", "later", "importances"])
def test_it_factorises_nothing_more_and_leaves_a_usable_model(
    asked, likelihood, monkeypatch, tmp_path
):
    monkeypatch.setattr(Size, "is_large", True)
    monkeypatch.setattr(Joint, "clear_gain", lambda *_, **__: -1e9)  # so that there are importances
    config = RunConfig(
        data=DATA, model={"likelihood": likelihood}, train={"steps": 20, "swaps": False}
    )
    calls, saved = [], []

    def stop(progress):
        if len(calls) + 1 == asked:
            for name in ("condition", "differentiate", "marginals", "left_out"):
                monkeypatch.setattr(Exact, name, None)
        return calls.append(progress) or len(calls) >= asked

    reporting = TrialCallbacks(lambda checkpoint, _: saved.append(checkpoint), stop)
    payload = execute(config, read_source(config.data), reporting, None, 1)
    assert (payload.result.status, payload.result.lpds) == ("stopped", None), payload.result.error
    monkeypatch.undo()
    (tmp_path / "model").write_bytes(payload.files["model.flowgp"])
    assert np.isfinite(load(tmp_path / "model").predict(np.zeros((2, 4)))).all()
    assert saved or asked > 3
    shown = wording.estimates(load(tmp_path / "model").relevance_)
    assert not any("nan" in column for column in shown.figures.values())
