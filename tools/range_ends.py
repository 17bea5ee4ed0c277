"""python -m tools.range_ends [oldest|newest] [--prefix COMMAND]: sweeps at the ends of the ranges.

Each end gets a new environment, with the oldest or the newest Ray, MLflow and Lightning that
`pyproject.toml` allows. A grid and a search with ASHA then run on a local cluster.
"""

import argparse
import re
import shlex
import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]
LIBRARIES = ("ray", "mlflow", "lightning")
TINY = ["data=simulated", "data.n=30", "data.d=4", "train.steps=100"]
COMMANDS = [
    ["-m", *TINY, "flow=iaf,planar", "seed=range(4)", "tracking.log_model=true", "output_dir=grid"],
    ["extend", "grid", "train.devices=1,2", "seed=0"],
    [
        *("-m", *TINY, "train.lr=tag(log, interval(1e-5, 0.1))", "search.samples=8"),
        *("search.asha=true", "search.grace_steps=10", "output_dir=search"),
    ],
    [*TINY, "+callbacks.t._target_=lightning.pytorch.callbacks.Timer", "output_dir=fit"],
]
VERIFY = f"""
from importlib.metadata import version
import flowgp.environment
flowgp.environment.switch_off_calls_out()
import mlflow
client = mlflow.MlflowClient("sqlite:///mlflow.db")
for name, states in dict(grid=["finished"], search=["finished", "pruned"]).items():
    table = flowgp.load_results(name)
    assert sorted(set(table["state"])) == states, table
    logged = [client.get_run(run).data.tags["status"] for run in table["mlflow_run_id"]]
    assert logged == list(table["status"])
print("Passed with", ", ".join(f"{{name}} {{version(name)}}" for name in {LIBRARIES}))
"""


def oldest() -> list[str]:
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    floors = (re.match(r"([\w-]+)\S*?>=([\d.]+)", each) for each in declared)
    return [f"{found[1]}=={found[2]}" for found in floors if found and found[1] in LIBRARIES]


def check(end: str, folder: Path, prefix: list[str]) -> None:
    venv.create(folder / "venv", with_pip=True)
    programs, pins = folder / "venv/bin", oldest() if end == "oldest" else []
    torch = re.findall(r"^torch==\S+", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    for wanted in (torch, [str(ROOT), *pins]):
        subprocess.run([programs / "pip", "install", "--quiet", *wanted], check=True)
    for arguments in COMMANDS:
        subprocess.run([*prefix, programs / "flowgp", *arguments], cwd=folder, check=True)
    subprocess.run([*prefix, programs / "python", "-c", VERIFY], cwd=folder, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("end", nargs="?", choices=["oldest", "newest"])
    parser.add_argument("--prefix", default="", help="a command to run all but pip under")
    given = parser.parse_args()
    for each in [given.end] if given.end else ["oldest", "newest"]:
        with tempfile.TemporaryDirectory() as scratch:
            check(each, Path(scratch), shlex.split(given.prefix))
