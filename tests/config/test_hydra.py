"""Hydra's features as flowgp supports them, and those that it refuses."""

import json
import shlex
from pathlib import Path

import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st

from flowgp.config import overrides
from flowgp.config.recipes import settings_for
from flowgp.config.run import RunConfig
from flowgp.runs.payload import FitResult, Payload
from tests.support import QUICK, ROOT, write, write_table

UNTRACKED = "tracking.enabled=false"
LISTENER = """
import json, pathlib
from hydra.experimental.callback import Callback

class Listener(Callback):
    def on_job_end(self, config, job_return, **_):
        folder = pathlib.Path(config.hydra.runtime.output_dir)
        seen = [config.hydra.job.num, config.seed, job_return.status.name]
        with open("heard.jsonl", "a") as file:
            print(json.dumps([*seen, (folder / "result.json").exists()]), file=file)
"""
LISTEN = "+hydra.callbacks.mine._target_=listener.Listener"


def config(cli, *arguments):
    ran = cli("--cfg", "job", "--resolve", *arguments)
    assert ran.code == 0, ran.err
    return RunConfig.model_validate(yaml.safe_load(ran.out))


def save(settings, folder="run"):
    write(
        {
            f"{folder}/config.yaml": Payload.of(settings, FitResult("finished"))
            .files["config.yaml"]
            .decode()
        }
    )


@pytest.mark.parametrize(
    ("first", "then", "same"),
    [
        ("prior.a=0.3 seed=4", "", "prior.a=0.3 seed=4"),
        ("prior.a=0.3 seed=4", "prior=horseshoe", "prior=horseshoe seed=4"),
        ("prior.a=0.3", "prior=balanced prior.c=1", "prior.a=0.3 prior.c=1"),
        (
            "flow.rank=3 flow.layers=5",
            "flow=iaf flow.hidden=8",
            "flow=iaf flow.hidden=8 flow.layers=5",
        ),
        ("data=simulated data.n=9 data.seed=2", "data=diabetes", "data.seed=2"),
        (
            "train.lr=0.1 kernel=periodic",
            "recipe=paper",
            "recipe=paper train.lr=0.1 kernel=periodic",
        ),
        ("recipe=paper train.steps=9", "recipe=default", "train.steps=9"),
        ("recipe=paper prior=balanced flow=iaf", "", "recipe=paper prior=balanced flow=iaf"),
        ("cluster=existing cluster.retries=5", "cluster=slurm", "cluster=slurm cluster.retries=5"),
        ("prior=horseshoe", "prior.name=triple_gamma", "prior=triple_gamma"),
    ],
)
def test_a_runs_config_takes_any_override(cli, first, then, same):
    save(config(cli, *first.split()))
    assert config(cli, "--config-path", "run", *then.split()) == config(cli, *same.split())


def test_a_runs_config_can_be_named_in_a_further_folder(cli):
    save(config(cli, "seed=4"))
    assert config(cli, "-cd", "run", "-cn", "config", "flow=iaf") == config(
        cli, "seed=4", "flow=iaf"
    )


def test_a_runs_config_can_be_swept(cli, planned):
    save(config(cli, "data=simulated", "data.n=9"))
    plan, _ = planned("--config-path", "run", "prior=balanced,horseshoe")
    assert [(t.config().data.n, t.config().prior.c) for t in plan.trials] == [(9, 2), (9, 0.5)]


@pytest.mark.parametrize(
    "arguments",
    [
        ["flow.name=iaf"],
        ["flow={name:iaf}"],
        ["tracking.experiment=iaf", "flow.name=${tracking.experiment}"],
        ["-cd", "mine", "experiment=named"],
    ],
)
def test_a_name_chooses_the_plugin_with_its_defaults(cli, arguments):
    write({"mine/experiment/named.yaml": "# @package _global_\nflow:\n  name: iaf"})
    expected = settings_for("paper", {"flow": "iaf"}).completed().flow
    assert config(cli, "recipe=paper", *arguments).flow == expected


def test_a_preset_of_the_same_name_and_an_experiment_both_count(cli):
    experiment = """# @package _global_
data: {name: simulated, n: 77}
cluster: {name: slurm, nodes: 4}
prior: {a: 0.25, c: 0.3}
"""
    presets = {
        "data/small.yaml": "defaults: [simulated]\nd: 3",
        "cluster/ours.yaml": "name: slurm\ntime: 5",
    }
    write(presets | {"experiment/night.yaml": experiment}, "mine")
    chosen = ["experiment=night", "data=small", "cluster=ours", "prior.name=horseshoe"]
    found = config(cli, "-cd", "mine", *chosen)
    assert (found.data.n, found.data.d, found.cluster.nodes, found.cluster.time) == (77, 3, 4, "5")
    assert (found.prior.name, found.prior.a) == ("horseshoe", 0.25)


@pytest.mark.parametrize(
    ("arguments", "same"),
    [
        ("experiment=other", "prior=horseshoe flow=iaf flow.layers=3 flow.hidden=8"),
        ("experiment=other flow=planar", "prior=horseshoe flow=planar flow.layers=3"),
        (
            "experiment=other prior=tight",
            "prior=horseshoe prior.a=0.01 flow=iaf flow.layers=3 flow.hidden=8",
        ),
        ("prior=named", "prior=triple_gamma prior.a=0.02"),
        ("prior=named prior.name=horseshoe", "prior=horseshoe"),
        ("data=correlated data.name=diabetes", ""),
        ("data=correlated", "data=simulated data.d=10 data.sparsity=0.5 data.rho=0.9"),
    ],
)
@pytest.mark.parametrize("folder", ["--config-dir=mine", "hydra.searchpath=[mine]"])
def test_options_go_with_the_name_that_a_file_gives(cli, folder, arguments, same):
    other = "prior: {name: horseshoe}\nflow: {name: iaf, layers: 3, hidden: 8}"
    presets = {"prior/named.yaml": "name: triple_gamma\na: 0.02", "prior/tight.yaml": "a: 0.01"}
    write(presets | {"experiment/other.yaml": f"# @package _global_\n{other}"}, "mine")
    assert config(cli, folder, *arguments.split()) == config(cli, *same.split())


@pytest.mark.slow
def test_a_runs_config_follows_its_table(cli, tmp_path):
    write_table("old/a.csv")
    table = ["data=table", "data.path=old/a.csv", "data.target=y", "train.steps=2", UNTRACKED]
    assert cli(*table, "output_dir=old/out").code == 0
    Path("old").rename("new")
    assert config(cli, "--config-path", "new/out").data.path == str(tmp_path / "new/a.csv")
    assert cli("-m", "--config-path", "new/out", "seed=0,1", "dry_run=true").code == 0


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_config_can_be_swept(planned, version):
    folder = ROOT / f"tests/released/sweep-{version}/trials/0"
    stored = yaml.safe_load((folder / "config.yaml").read_text())
    plan, _ = planned("-cp", folder, "data=simulated", "metrics=[]", "flow=iaf,planar")
    found = [(c.flow.name, c.train.steps) for c in (trial.config() for trial in plan.trials)]
    assert found == [(flow, stored["train"]["steps"]) for flow in ("iaf", "planar")]


@pytest.mark.slow
def test_hydra_writes_nothing_and_its_run_dir_is_the_output_dir(cli, tmp_path):
    settings = ["hydra.run.dir=runs/${hydra.job.override_dirname}", "hydra.output_subdir=.hydra"]
    settings += ["hydra.job.chdir=true", "+hydra.callbacks.none=null", *QUICK, UNTRACKED]
    failed = cli(*settings, "train.lr=-1")
    assert failed.code == 1 and not list(tmp_path.iterdir())
    assert [line.split()[0] for line in failed.err.splitlines()] == ["Note:", "Error:"]
    assert cli(*settings).code == 0
    (folder,) = Path("runs").iterdir()
    assert folder.name == ",".join(sorted([*QUICK, UNTRACKED]))
    assert (folder / "result.json").exists() and not (folder / ".hydra").exists()


def test_a_file_can_ask_for_a_multirun(cli):
    write({"mine/experiment/e.yaml": "# @package _global_\nhydra: {mode: MULTIRUN}"})
    assert cli("-cd", "mine", "experiment=e", "seed=0,1", "dry_run=true").out.startswith("2 trials")


def test_a_sweeps_variables_are_the_same_for_all_and_its_secrets_are_not_stored(unrun, monkeypatch):
    variable = "+hydra.job.env_set."
    assert "env_set.A cannot" in unrun("-m", "seed=3,4", variable + "A=${seed}", code=1).err
    unrun("-m", variable + "MY_TOKEN=s3cret", variable + "DB=x://u:s3cret@h", "output_dir=out")
    assert not [path for path in Path("out").iterdir() if b"s3cret" in path.read_bytes()]
    assert "MY_TOKEN" in unrun("resume", "out", code=1).err
    monkeypatch.setenv("MY_TOKEN", "a"), monkeypatch.setenv("DB", "b")
    unrun("resume", "out")


def test_the_command_line_wins_over_a_name_in_a_file(cli):
    write({"mine/experiment/named.yaml": "# @package _global_\nprior: {name: triple_gamma, a: 1}"})
    chosen = config(cli, "-cd", "mine", "experiment=named", "prior=horseshoe")
    assert chosen.prior == config(cli, "prior=horseshoe").prior


@pytest.mark.parametrize(
    ("group", "multirun"),
    [("experiment", []), ("experiment", ["-m"]), ("recipe", []), ("flow", ["-m"])],
)
def test_a_missing_package_line_is_named(cli, group, multirun):
    write({f"mine/{group}/night.yaml": "flow:\n  layers: 3"})
    ran = cli(*multirun, "-cd", "mine", f"{group}=night")
    assert ran.code == 1 and "night.yaml lacks the first line `# @package _global_`" in ran.err


def test_a_preset_shadowed_by_a_built_in_one_gets_a_note(cli):
    write({"mine/prior/horseshoe.yaml": "name: triple_gamma"})
    assert "horseshoe.yaml is not used" in cli("-cd", "mine", "prior=horseshoe", "dry_run=true").err


def test_on_job_end_comes_after_the_fit(cli):
    write({"listener.py": LISTENER})
    assert cli(*QUICK, UNTRACKED, LISTEN, "seed=${hydra:job.num}").code == 0
    failed = cli(
        "data=table", "data.path=no.csv", "data.target=y", LISTEN, "tracking.uri=x://a:s3cret@b"
    )
    assert failed.code == 1 and "s3cret" not in failed.err
    heard = list(map(json.loads, Path("heard.jsonl").read_text().splitlines()))
    assert heard == [[0, 0, "COMPLETED", True], [0, 0, "FAILED", False]]


def test_the_basic_sweeper_fits_each_trial_here_and_writes_no_password(cli, tmp_path):
    write({"listener.py": LISTENER})
    secret = ["tracking.uri=http://me:s3cret@127.0.0.1:9", UNTRACKED]
    ran = cli("-m", "hydra/sweeper=basic", *QUICK, "seed=5,6", *secret, LISTEN, "output_dir=out")
    assert ran.code == 0, ran.err
    heard = list(map(json.loads, Path("heard.jsonl").read_text().splitlines()))
    assert heard == [[0, 5, "COMPLETED", True], [1, 6, "COMPLETED", True]]
    assert not [p for p in tmp_path.rglob("*") if p.is_file() and b"s3cret" in p.read_bytes()]
    assert "2 trials: 2 finished" in cli("report", "out/0", "out/1").out


def test_the_basic_sweeper_goes_on_after_a_failure_and_then_fails(cli):
    write_table("a.csv")
    table = ["data=table", "data.target=y", "data.path=no.csv,a.csv", "train.steps=5"]
    ran = cli("-m", "hydra/sweeper=basic", *table, UNTRACKED)
    assert ran.code == 1 and "1 of 2 trials failed" in ran.err
    assert len(list(Path("outputs").glob("*/model.flowgp"))) == 1


@pytest.mark.parametrize("sweeper", ["tune", "basic"])
@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("hydra/launcher=joblib", "hydra/launcher=joblib"),
        ("hydra/launcher=forks", "hydra/launcher=forks"),
        ("experiment=forked", "hydra/launcher=forks"),
        ("hydra.launcher._target_=hydra_plugins.x.Other", "hydra_plugins.x.Other"),
        ("+hydra.launcher.n_jobs=4", "hydra.launcher.n_jobs"),
        ("+hydra.sweeper.n_trials=4", "hydra.sweeper.n_trials"),
        ("hydra/sweeper=optuna", "hydra/sweeper=optuna"),
        ("experiment=searched", "hydra/sweeper=optuna"),
    ],
)
def test_other_launchers_and_sweepers_are_refused_by_name(cli, sweeper, arguments, named):
    head = "# @package _global_\ndefaults:\n  - override /hydra/"
    write({"hydra/launcher/forks.yaml": "_target_: hydra_plugins.forks.Launcher"}, "mine")
    write(
        {"forked.yaml": f"{head}launcher: forks", "searched.yaml": f"{head}sweeper: optuna"},
        "mine/experiment",
    )
    ran = cli("-m", "-cd", "mine", f"hydra/sweeper={sweeper}", arguments, "seed=0,1")
    assert ran.code == 1 and named in ran.err and "cluster=" in ran.err, ran.err
    assert [path.name for path in Path().iterdir()] == ["mine"]


@pytest.mark.parametrize(
    "arguments",
    [
        "recipe=paper prior=balanced flow.rank=3 train.steps=null train.lr=1e-5 seed=2",
        'data=table \'data.path="a b.csv"\' \'data.target="Y (%)"\' \'data.drop=[x,"1","null"]\'',
        "flow=iaf flow.layers=1 kernel=rational_quadratic model.mean=linear tracking.experiment=e",
    ],
)
def test_a_config_is_written_as_the_overrides_that_give_it(cli, arguments):
    wanted = config(cli, *shlex.split(arguments))
    assert config(cli, *overrides.from_config(wanted)) == wanted


_TEXT = st.text(st.characters(codec="utf-8", exclude_categories=["Cc"]))


@pytest.mark.slow
@given(
    st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | _TEXT, st.lists
    )
)
def test_hydra_parses_a_value_as_it_was(value):
    parsed = OverridesParser.create().parse_override(f"key={overrides.text(value)}").value()
    assert repr(parsed) == repr(value)
