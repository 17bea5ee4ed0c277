"""What `auto` chooses for the command and for a sweep, and where that is recorded."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flowgp.config.fit import Model
from flowgp.data.likelihoods import suited
from tests.support import mlflow_runs, results

RNG = np.random.default_rng(0)
TABLE = ["data=table", "data.path=t.csv", "data.target=y", "train.steps=20"]
X = pd.DataFrame(np.random.default_rng(1).uniform(-1, 1, (120, 4)), columns=list("abcd"))


@pytest.mark.parametrize(
    ("y", "expected"),
    [
        (RNG.integers(2, size=50), "bernoulli"),
        (RNG.choice([3.5, 7], 50), "bernoulli"),
        (RNG.choice(["ill", "Ill", "well"], 50), "bernoulli"),
        (RNG.poisson(2, 200), "negative_binomial"),
        (RNG.negative_binomial(1, 0.1, 200).astype(float), "negative_binomial"),
        (RNG.integers(1, 6, 200), "auto"),
        (RNG.normal(170, 9, 200).round(), "auto"),
        (RNG.poisson(2, 200) * 50, "auto"),
        (RNG.poisson(2, 200) - 1, "auto"),
        (np.r_[RNG.poisson(2, 200), 999], "auto"),
        (RNG.exponential(2, 200), "auto"),
    ],
)
def test_a_target_is_a_class_a_count_or_a_number(y, expected):
    assert suited(pd.Series(y), Model(), None) == expected
    assert suited(pd.Series(y), Model(likelihood="gaussian"), None) == "gaussian"


@pytest.mark.parametrize(
    ("y", "likelihood"),
    [
        (np.where(X["a"] + RNG.normal(0, 0.5, 120) > 0, "yes", "no"), "bernoulli"),
        (RNG.poisson(np.exp(1.5 * X["a"])), "negative_binomial"),
    ],
    ids=["classes", "counts"],
)
def test_the_command_fits_the_likelihood_that_the_target_calls_for(cli, y, likelihood):
    X.assign(y=y).to_csv("t.csv", index=False)
    ran = cli.ok(*TABLE, "output_dir=out")
    assert f"so model.likelihood={likelihood}" in ran.err
    assert json.loads(Path("out/info.json").read_text())["likelihood"] == likelihood
    assert mlflow_runs(Path.cwd())[1][0].data.tags["chosen.likelihood"] == likelihood
    cli.ok("report", "out")
    cli.ok("predict", "out/model.flowgp", "t.csv", "--output", "new.csv")
    assert pd.read_csv("new.csv")["lower"].min() >= 0


def test_every_split_has_the_whole_columns_likelihood(cli):
    y = 1.0 * (X["a"] > 0)
    y[0] = 0.5
    X.assign(y=y).to_csv("t.csv", index=False)
    cli.ok("-m", *TABLE, "data.folds=3", "data.fold=0,1,2", "output_dir=out")
    assert results("out")["chosen"].str.startswith("gaussian").all()


def test_a_sweep_records_what_each_trial_chose(cli):
    X.assign(y=(X**2).sum(axis=1) + RNG.normal(0, 0.1, 120)).to_csv("t.csv", index=False)
    axes = "model.additive=auto,true,false", "flow=planar,radial"
    cli.ok("-m", *TABLE, *axes, "output_dir=out", "tracking.enabled=false")
    assert results("out")["chosen"].str.contains("additive").sum() == 4
    assert json.loads(Path("out/trials/0/info.json").read_text())["additive"] is True
    cli.ok("report", "out")
