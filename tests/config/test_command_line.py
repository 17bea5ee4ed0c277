"""The command's errors, defaults, recipes and Hydra flags."""

import subprocess
import sys

import pytest
import yaml

from flowgp import FlowGPError
from flowgp.config.fit import FitSettings
from flowgp.config.recipes import RECIPES, settings_for
from flowgp.config.run import RunConfig
from flowgp.config.validation import validate
from tests.support import FLOWGP, write

MISTAKES = [
    ("flow=sylvestre", ["flow=sylvestre", "planar", "sylvester"]),
    ("experiment=none", ["experiment=none", "quickstart"]),
    ("experiment=null", ["experiment=null", "quickstart"]),
    ("prior=1", ["prior=1", "horseshoe"]),
    ("train.stepz=5", ["train.stepz=5", "Did you mean train.steps?", "train.lr"]),
    ("trian.steps=5", ["trian", "Did you mean train?"]),
    ("+train.foo=5", ["train.foo=5", "train.draws"]),
    ("data.n=50", ["data.n=50", "data.noise_columns"]),
    ("train.steps=many", ["train.steps=many", "integer"]),
    ("prior.a=-1", ["prior.a=-1", "above 0"]),
    ("flow=planar flow.rank=3", ["flow.rank=3", "flow.layers"]),
    ("data=table", ["data.path", "needs a value"]),
    ("data=table data.path=absent.csv data.target=y", ["absent.csv"]),
    ("method=nuts model.inducing_points=9", ["method=nuts", "model.inducing_points"]),
    ("seed=${nothing}", ["nothing"]),
    ("seed=[1", ["seed=[1"]),
    ("hydra.job.env_copy=[NOT_SET]", ["env_copy", "NOT_SET"]),
    ("--config-path .", ["no config.yaml in"]),
    ("--config-dir absent", ["absent is not a folder"]),
    ("fit", ["'fit'", "--help"]),
]
ALIKE = [
    ("data=iris", ["data=iris", "diabetes"]),
    ("recipe=mine", ["recipe=mine", "paper"]),
    ("method=mcmc", ["method=mcmc", "nuts", "mean_field"]),
    ("+data.foo=5", ["data.foo=5", "data.noise_columns"]),
    ("train.steps=0", ["train.steps=0", "1"]),
    ("train.lr=nan", ["train.lr=nan", "finite"]),
    ("train.precision=16", ["train.precision=16", "32 or 64"]),
    ("model.amplitude=loose", ["model.amplitude=loose", "'free' or 'tied'"]),
    ("prior.c=big", ["prior.c=big", "number"]),
    ("data=simulated data.sparsity=2", ["data.sparsity=2", "1"]),
    ("data.folds=5 data.fold=5", ["data.fold=5", "0 to 4"]),
    ("cluster.address=head:6379", ["cluster=existing"]),
]
"""Further values for checks that `MISTAKES` already shows a sweep to reach."""


@pytest.mark.parametrize(
    ("overrides", "words"), [*MISTAKES, *ALIKE, *((f"-m {typed}", w) for typed, w in MISTAKES)]
)
def test_a_mistake_is_explained_before_anything_starts(cli, tmp_path, overrides, words):
    ran = cli(*overrides.split())
    assert (ran.code, ran.out) == (1, "")
    assert all(word in ran.err for word in words), ran.err
    assert not list(tmp_path.iterdir())


TABLE = {"name": "table", "path": "table.csv", "target": "y"}


@pytest.mark.parametrize(
    ("data", "model", "words"),
    [
        ({}, {"likelihood": "poisson", "warp": "log"}, "poisson does not support model.warp=log"),
        ({}, {"positive_class": 1, "likelihood": "gaussian"}, "needs model.likelihood=bernoulli"),
        (
            {"exposure": "t"},
            {"likelihood": "gaussian"},
            "An exposure needs model.likelihood=poisson",
        ),
        ({"exposure": "t", "noise_sd": "s"}, {}, "set one"),
        ({"noise_sd": "s"}, {"warp": "log"}, "warp=log does not support noise_sd"),
        ({"noise_sd": "s", "target": ["a", "b"]}, {}, "Several outputs do not support noise_sd"),
        ({"target": []}, {}, "at least one column"),
        ({"target": None}, {}, "^data.target needs"),
        ({"name": "simulated", "outputs": 2, "outcome": "poisson"}, {}, "several data.outputs"),
        ({"name": "simulated", "outcome": "poisson"}, {"likelihood": "bernoulli"}, "=poisson"),
        ({"name": "interchangeable"}, {"likelihood": "poisson"}, "support data=interchangeable"),
    ],
)
def test_an_outcome_that_is_not_supported_is_refused_by_name(data, model, words):
    with pytest.raises(FlowGPError, match=words):
        validate(RunConfig, {"data": data if "name" in data else TABLE | data, "model": model})


def test_a_dry_run_refuses_an_unsupported_outcome_in_any_trial(cli):
    grid = ["data=bace", "data.target=a,[a,b]", "model.likelihood=bernoulli"]
    ran = cli("-m", "dry_run=true", *grid)
    assert (ran.code, ran.out) == (1, "") and "does not support several outputs" in ran.err


def test_several_values_need_a_multirun(cli):
    assert "add -m" in cli("seed=1,2").err


def shown(cli, *overrides):
    ran = cli("--cfg", "job", *overrides)
    assert ran.code == 0, ran.err
    return yaml.safe_load(ran.out)


def test_the_command_and_the_schema_have_the_same_defaults(cli):
    assert shown(cli) == RunConfig().completed().model_dump()


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize(
    ("flow", "prior"),
    [(None, None), ("sylvester", "horseshoe"), ("iaf", "balanced"), ("planar", None)],
)
def test_the_estimator_and_the_command_get_the_same_settings(cli, recipe, flow, prior):
    chosen = {key: name for key, name in {"flow": flow, "prior": prior}.items() if name}
    config = shown(cli, f"recipe={recipe}", *(f"{key}={name}" for key, name in chosen.items()))
    expected = {key: config[key] for key in FitSettings.model_fields}
    assert settings_for(recipe, chosen).completed().model_dump() == expected


def test_the_papers_recipe_can_be_overridden_key_by_key(cli):
    paper, mine = (
        shown(cli, "recipe=paper"),
        shown(cli, "prior=balanced", "recipe=paper", "flow.layers=3"),
    )
    assert (paper["prior"]["a"], paper["prior"]["c"], paper["flow"]["layers"]) == (0.1, 0.1, 10)
    assert (paper["model"]["amplitude"], paper["train"]["steps"]) == ("tied", 3000)
    assert (mine["prior"]["c"], mine["flow"]["layers"], mine["train"]) == (2, 3, paper["train"])


@pytest.mark.parametrize(("flow", "rank"), [("sylvester", None), ("iaf", "absent")])
def test_the_papers_options_for_sylvester_reach_no_other_flow(cli, flow, rank):
    assert shown(cli, "recipe=paper", f"flow={flow}")["flow"].get("rank", "absent") == rank


def test_a_users_recipe_can_extend_the_papers(cli):
    text = "# @package _global_\ndefaults: [paper]\nrecipe: short\ntrain: {steps: 7}"
    write({"mine/recipe/short.yaml": text})
    mine, paper = shown(cli, "-cd", "mine", "recipe=short"), shown(cli, "recipe=paper")
    assert (mine["recipe"], mine["train"]) == ("short", paper["train"] | {"steps": 7})
    assert (mine["prior"], mine["model"]) == (paper["prior"], paper["model"])


def test_python_names_a_wrong_option():
    with pytest.raises(FlowGPError, match=r"train.stepz=3.*train.steps"):
        settings_for("default", {"train.stepz": 3})


def test_a_users_own_folder_adds_to_the_groups(cli, tmp_path):
    (tmp_path / "mine/experiment").mkdir(parents=True)
    text = "# @package _global_\ndefaults:\n  - override /flow: iaf\nseed: 7\n"
    (tmp_path / "mine/experiment/night.yaml").write_text(text)
    config = shown(cli, "--config-dir", "mine", "experiment=night")
    assert (config["flow"]["name"], config["seed"]) == ("iaf", 7)


def test_hydras_other_flags_work(cli, monkeypatch):
    assert "recipe/default" in cli("--info", "defaults").out
    everything = cli("--info", "config", "tracking.uri=http://me:s3cret@host").out
    assert "me:***@host" in everything and "s3cret" not in everything
    assert "--config-dir" in cli("--hydra-help").out
    monkeypatch.setenv("COMP_LINE", "flowgp kernel=mat")
    assert "kernel=matern52" in cli("-sc", "query=bash").out.split()


def test_help_imports_nothing_heavy(tmp_path):
    command = [sys.executable, "-X", "importtime", FLOWGP, "--help"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "hydra" in imported and not imported & {"torch", "ray", "mlflow", "pandas"}
    assert "flowgp resume" in done.stdout and "sylvester" in done.stdout
