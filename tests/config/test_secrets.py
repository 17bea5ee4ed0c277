"""A secret reaches the code that needs it, and no file, message or command line."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from flowgp.api.process import _is_same_sweep
from flowgp.cli import arguments
from flowgp.config import overrides, references
from flowgp.runs.output_dir import OutputDir
from flowgp.sweep import driver
from flowgp.sweep.space import Space
from tests.support import QUICK, ROOT, mlflow_runs, run, write

SECRET = "hunt3r"
"""Short, so that no masking of the environment's secrets hides a leak."""
CODE = """
import json, os
import lightning, numpy as np, psutil
from hydra.experimental.callback import Callback

def tell(*values):
    with open(os.environ["HEARD"], "a") as file:
        print(json.dumps(values), file=file)

def load(seed, token="", url="", folder=""):
    tell("data", token, url)
    x = np.random.default_rng(seed).standard_normal((20, 2))
    return x, x[:, 0], None, None

class Notify(lightning.Callback):
    def __init__(self, hook):
        tell("callback", hook)

class Listener(Callback):
    def __init__(self, hook):
        tell("listener", hook)

class Spy(Callback):
    def __init__(self):
        tell(psutil.Process().cmdline(), [v for v in os.environ.values() if "s3cret" in v])

    def on_job_start(self, config, **_):
        tell(config.tracking.uri)
"""
NOTIFY = "callbacks.n._target_=study.Notify"
LISTEN = "+hydra.callbacks.n._target_=study.Listener"
OWN = ["data=study:load", "train.steps=2", "output_dir=out"]
URL = f"postgresql://me:{SECRET}@host/db"


@pytest.fixture
def heard(cli, monkeypatch, tmp_path_factory):
    """Gives what the user's code has received since the last call."""
    path = tmp_path_factory.mktemp("heard") / "heard.jsonl"
    monkeypatch.setenv("HEARD", str(path))
    write({"study.py": CODE})

    def read():
        lines = list(map(json.loads, path.read_text().splitlines()))
        path.unlink()
        return lines

    return read


@pytest.fixture
def sent(unrun, monkeypatch):
    """The variables that each sweep would send to its workers."""
    found = []

    def finish(state, *_):
        found.append(state.jobs.variables)
        state.close()

    monkeypatch.setattr(driver, "_finish_or_queue", finish)
    return found


def leaks(*runs):
    files = (path for path in Path().rglob("*") if path.is_file() and path.parts[0] != "mine")
    texts = {str(path): path.read_bytes() for path in files}
    texts |= {ran.out + ran.err: (ran.out + ran.err).encode() for ran in runs}
    return [name for name, content in texts.items() if SECRET.encode() in content]


def configs():
    return [trial.config() for trial in OutputDir.open(Path("out")).trials]


@pytest.mark.slow
def test_a_fit_stores_references_and_runs_again_from_them(cli, heard, monkeypatch):
    monkeypatch.setenv("X", SECRET), monkeypatch.setenv("DATA", "/data")
    given = ["data.token=${oc.env:X}", f"data.url={URL}", "data.folder=${oc.env:DATA}/x"]
    ran = cli(*OWN, *given, NOTIFY, "callbacks.n.hook='Bearer ${data.token}'")
    assert ran.code == 0, ran.err
    wanted = [["callback", f"Bearer {SECRET}"], ["data", SECRET, URL]]
    assert sorted(map(list, {*map(tuple, heard())})) == wanted
    (logged,) = mlflow_runs(Path.cwd())[1]
    assert logged.data.params["callbacks.n.hook"] == "Bearer ${oc.env:X}"
    stored = yaml.safe_load(Path("out/config.yaml").read_text())["data"]
    assert (stored["token"], stored["folder"]) == ("${oc.env:X}", "/data/x")

    again = ["--config-path", "out", "output_dir=again"]
    assert "FLOWGP_DATA_URL_SECRET" in cli(*again).err
    Path("out/result.json").unlink(), monkeypatch.delenv("X")
    assert "Export FLOWGP_DATA_URL_SECRET, X," in cli("resume", "out").err
    monkeypatch.setenv("X", SECRET), monkeypatch.setenv("FLOWGP_DATA_URL_SECRET", SECRET)
    for command in (again, ["resume", "out"]):
        later = cli(*command)
        assert later.code == 0 and not leaks(ran, later), later.err
        assert sorted(map(list, {*map(tuple, heard())})) == wanted


@pytest.mark.slow
def test_a_sweep_sends_its_secrets_and_asks_for_them_again(unrun, heard, sent, monkeypatch):
    monkeypatch.setenv("HOOK", f"{SECRET}h"), monkeypatch.setenv("API_TOKEN", f"{SECRET}t")
    hooks = ["+hydra.callbacks.n.hook=${oc.env:HOOK}", "callbacks.n.hook=${oc.env:API_TOKEN}"]
    ran = unrun("-m", *OWN, f"data.token={SECRET}a,{SECRET}b", NOTIFY, LISTEN, *hooks)
    names = ["API_TOKEN", "FLOWGP_DATA_TOKEN_2_SECRET", "FLOWGP_DATA_TOKEN_SECRET", "HOOK"]
    variables = {name: SECRET + end for name, end in zip(names, "tbah", strict=True)}
    assert sent == [variables] and ["listener", f"{SECRET}h"] in heard()

    monkeypatch.delenv("HOOK"), monkeypatch.delenv("API_TOKEN")
    for command in (["resume", "out"], ["extend", "out", f"data.token={SECRET}c"]):
        assert f"Export {', '.join(names)}," in unrun(*command, code=1).err
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    later = unrun("resume", "out"), unrun("extend", "out", f"data.token={SECRET}c")
    assert sent[1:] == [variables, variables | {"FLOWGP_DATA_TOKEN_3_SECRET": f"{SECRET}c"}]
    assert len(configs()) == 3 and not leaks(ran, *later)


@pytest.mark.slow
def test_a_secret_that_a_release_stored_by_value_spreads_no_further(cli, heard, monkeypatch):
    shutil.copytree(ROOT / "tests/released/sweep-2", "out")
    manifest = json.loads(Path("out/run.json").read_text())
    manifest["overrides"] += [NOTIFY, f"callbacks.n.hook={URL}"]
    callbacks = json.dumps({"n": {"_target_": "listening.Notify", "hook": URL}})
    trials = (
        Path("out/trials.jsonl").read_text().replace('"callbacks":{}', f'"callbacks":{callbacks}')
    )
    write({"out/run.json": json.dumps(manifest), "out/trials.jsonl": trials, "listening.py": CODE})
    Path("study.py").unlink()
    ran = cli.ok("extend", "out", "seed=range(3)", "tracking.enabled=true")
    assert {tuple(line) for line in heard()} == {("callback", URL)}
    assert len(mlflow_runs(Path.cwd())[1]) == 4 and not leaks(ran)
    assert "Export FLOWGP_CALLBACKS_N_HOOK_SECRET," in cli("extend", "out", "seed=3").err
    with references.temporary():
        again = [
            arguments.parse(manifest["overrides"]),
            arguments.parse(manifest["overrides"][:-1]),
        ]
    assert [_is_same_sweep(OutputDir.open(Path("out")), each) for each in again] == [True, False]


FILES = {
    "experiment/e.yaml": f"""# @package _global_
# was {URL}
callbacks: {{n: {{_target_: study.Notify, hook: "https://me:{SECRET}@host/${{prior.a}}"}}}}
tracking: {{uri: "http://me:{SECRET}@127.0.0.1:9"}}
hydra:
  job: {{env_set: {{AWS_ACCESS_KEY_ID: {SECRET}, PLAIN: kept}}}}
  sweeper:
    params:
      data.url: ["{URL}"]
      prior.a: interval(0.1,1)
""",
    "data/own.yaml": f"name: study:load\ntoken: {SECRET}",
}


@pytest.mark.slow
def test_the_copies_of_files_and_a_searchs_choices_hold_none(unrun, heard, sent, monkeypatch):
    write(FILES, "mine")
    ran = unrun("-m", "-cd", "mine", "experiment=e", "data=own", "search.samples=2", *OWN[1:])
    assert sent[0].pop("PLAIN") == "kept" and list(sent[0].values()) == [SECRET] * 4
    for name, value in sent[0].items():
        monkeypatch.setenv(name, value)
    later = unrun("extend", "out", "seed=0,1", "experiment=e")
    assert "edited" not in later.err and not leaks(ran, later)
    space = Space.read(OutputDir.open(Path("out")).manifest["search"])
    config = space.trial(space.choices[-1], {"prior.a": 0.5}, 0).config()
    assert config.data.options() == {"token": SECRET, "url": URL, "folder": ""}
    hook = "https://me:${oc.env:FLOWGP_CALLBACKS_N_HOOK_SECRET}@host/0.5"
    assert config.callbacks["n"]["hook"] == hook
    assert f'callbacks.n.hook="{hook}"' in overrides.from_config(config)


@pytest.mark.parametrize(
    "value", ["${oc.env:A}", "x://me:${oc.env:A}@host", "'Bearer ${oc.env:MY_TOKEN}'"]
)
def test_an_experiments_axis_keeps_a_reference(unrun, heard, monkeypatch, value):
    monkeypatch.setenv("A", SECRET), monkeypatch.setenv("MY_TOKEN", SECRET)
    sweeper = {"params": {"data.token": value}}
    text = yaml.safe_dump({"hydra": {"sweeper": sweeper}})
    write({"mine/experiment/e.yaml": f"# @package _global_\n{text}"})
    ran = unrun("-m", "-cd", "mine", "experiment=e", *OWN)
    assert configs()[0].data.token == value.strip("'") and not leaks(ran)


@pytest.mark.slow
@pytest.mark.parametrize("text", ["${oc.env:HOME}", "${HOME}", "a:b@c ***"])
def test_literal_text_stays_text(cli, heard, text):
    typed = overrides.text(text.replace("${", "\\${"))
    first = [*OWN, NOTIFY, f"callbacks.n.hook={typed}", f"data.url={typed}"]
    for command in (first, ["--config-path", "out", "output_dir=again"]):
        ran = cli(*command, "tracking.enabled=false")
        assert ran.code == 0, ran.err
        assert {line[-1] for line in heard()} == {text}


def test_ordinary_values_are_stored_as_they_are(unrun, monkeypatch):
    monkeypatch.setenv("TASK", "7"), monkeypatch.setenv("PWD", "/somewhere")
    write({"study.py": "def load(seed, **options): ..."})
    unrun("-m", *OWN, "data.seed=${oc.env:TASK}", "data.at=${oc.env:PWD}", "data.sort_key=age")
    data = configs()[0].data
    assert (data.seed, data.at, data.sort_key) == (7, "/somewhere", "age")


@pytest.mark.parametrize(
    "flags", ["--cfg all", "--cfg job --resolve", "--info config", "--help", "seed=[1", "seed=x"]
)
def test_hydra_shows_none(cli, heard, monkeypatch, flags):
    write(FILES, "mine"), monkeypatch.setenv("X", SECRET)
    given = [
        f"data.url={URL}",
        "callbacks.n.auth=${oc.env:X}",
        f"+hydra.job.env_set.A_KEY={SECRET}",
    ]
    ran = cli("-cd", "mine", "experiment=e", "data=own", *given, *flags.split())
    assert "postgresql://me:" in ran.out if "--" in flags else "seed=" in ran.err, ran.err
    assert not leaks(ran)


@pytest.mark.parametrize("typed", [f"data.token=[{SECRET}", f"tracking.uri=x://me:{SECRET}#@host"])
def test_nor_does_a_value_that_cannot_be_parsed(cli, typed):
    ran = cli(typed)
    assert "cannot be parsed" in ran.err and not leaks(ran)


@pytest.mark.slow
def test_a_password_leaves_the_command_line(heard, tmp_path):
    uri, spy = "http://me:s3cret@127.0.0.1:9", "+hydra.callbacks.n._target_=study.Spy"
    run(tmp_path, *QUICK, f"tracking.uri={uri}", "dry_run=true", spy)
    (command, variables), received = heard()
    assert "tracking.uri=http://me:***@127.0.0.1:9" in command and "s3cret" not in str(command)
    assert received == [uri] and not variables


def test_a_traceback_shows_none():
    program = "import flowgp.cli.main as m, flowgp.cli.fit as f\n"
    program += "f.main = lambda argv: {}[argv[0]]\nm.main()"
    command = [sys.executable, "-c", program, f"tracking.uri={URL}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "KeyError: 'tracking.uri=postgresql://me:***@host" in done.stderr
    assert SECRET not in done.stderr
