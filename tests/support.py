"""What tests of the real command share."""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
import sysconfig
import time
import urllib.request
import venv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import pytest

ROOT = Path(__file__).parents[1]
FLOWGP = str(Path(sys.executable).with_name("flowgp"))
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]
TINY = ["data=simulated", "data.n=30", "data.d=4", "data.sparsity=0.5", "data.n_test=20"]
QUICK = [*TINY, "train.steps=20"]
ONE_WORKER = "cluster.max_concurrent=1"  # a worker takes longer to start than many quick fits
ONE_BY_ONE = "cluster.batch_size=1"


class Ran(NamedTuple):
    code: int
    out: str
    err: str


def run(folder, *arguments, env=None, code=0, prefix=()):
    """Run the command as a process in `folder`, and require this exit code unless it is None."""
    done = subprocess.run(
        [*prefix, FLOWGP, *map(str, arguments)],
        cwd=folder,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert code in (None, done.returncode), done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return Ran(done.returncode, done.stdout, done.stderr)


@contextlib.contextmanager
def background(command, folder, **options):
    """Any command in the background, with all its output in the file `process.log`."""
    log = Path(folder, f"log-{time.monotonic_ns()}.txt")
    with log.open("w") as file:
        process = subprocess.Popen([*map(str, command)], stdout=file, stderr=file, **options)
    process.log = log
    try:
        yield process
    finally:
        if process.poll() is None:
            end(psutil.Process(process.pid))
        process.wait()


def running(folder, *arguments, env=None, prefix=()):
    env = os.environ | (env or {})
    return background([*prefix, FLOWGP, *arguments], folder, cwd=folder, env=env)


def end(process):
    """Kill a process that a test started, with its descendants."""
    with contextlib.suppress(psutil.NoSuchProcess):
        for each in [*process.children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()


def wait_for(condition, seconds=300, process=None):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert process is None or process.poll() is None, process.log.read_text()
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(0.05)
    return value


def write(files, folder="."):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


def write_table(path, seed=0, rows=30):
    x = np.random.default_rng(seed).standard_normal((rows, 3))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": x[:, 0] + 0.2 * x[:, 2]})
    table.to_csv(path, index=False)


def results(output_dir):
    return pd.read_csv(Path(output_dir, "results.csv"))


def mlflow_runs(uri, experiment="flowgp"):
    """The client and all runs of a store. A folder stands for the default store in it."""
    from mlflow import MlflowClient

    client = MlflowClient(uri if isinstance(uri, str) else f"sqlite:///{uri}/mlflow.db")
    return client, client.search_runs([client.get_experiment_by_name(experiment).experiment_id])


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@contextlib.contextmanager
def mlflow_server(folder, port, login=None):
    """`login` is the name and the password that it then requires."""
    command = [sys.executable, "-m", "mlflow", "server", "--workers=1", f"--port={port}"]
    command.append(f"--backend-store-uri=sqlite:///{folder}/server.db")
    env = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    if login:
        settings = f"admin_username = {login[0]}\nadmin_password = {login[1]}\n"
        settings += f"default_permission = READ\ndatabase_uri = sqlite:///{folder}/users.db\n"
        Path(folder, "auth.ini").write_text(f"[mlflow]\n{settings}")
        command.append("--app-name=basic-auth")
        env |= {"MLFLOW_AUTH_CONFIG_PATH": f"{folder}/auth.ini"}
        env |= {"MLFLOW_FLASK_SERVER_SECRET_KEY": "of-this-test"}
    server = subprocess.Popen(command, cwd=folder, env=env, stderr=subprocess.DEVNULL)

    def answers():
        with contextlib.suppress(OSError):
            return urllib.request.urlopen(f"http://127.0.0.1:{port}/health").status == 200

    try:
        wait_for(answers)
        yield
    finally:
        end(psutil.Process(server.pid))
        server.wait()


def package(site, name, source, **groups):
    """Lay out an installed package in `site`, and return the variables that put it on the path.

    Each group, such as `flows={"mine": "Layer"}`, maps plugin names to names in `source`.
    """
    module, info = name.replace("-", "_"), Path(site, f"{name.replace('-', '_')}-1.0.dist-info")
    info.mkdir(parents=True)
    Path(site, f"{module}.py").write_text(source)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    sections = (
        f"[flowgp.{group}]\n" + "".join(f"{k} = {module}:{v}\n" for k, v in entries.items())
        for group, entries in groups.items()
    )
    (info / "entry_points.txt").write_text("\n".join(sections))
    return {"PYTHONPATH": str(site)}


def installed(folder, source):
    """Install flowgp as users do, from a wheel or from git, and return its command."""
    venv.create(home := folder / "venv", symlinks=True)
    if source == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT], check=True)
        (wanted,) = folder.glob("*.whl")
    else:
        require((ROOT / ".git").exists(), "a git checkout")
        wanted = f"git+{ROOT.as_uri()}"
    # The new environment borrows the dependencies. A folder named in a .pth file has its own .pth
    # files ignored, so the editable flowgp stays out.
    packages = Path(sysconfig.get_path("purelib", vars={"base": home}))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = home / "bin/python"
    subprocess.run(
        [python, *PIP[1:], "install", "--ignore-installed", *OFFLINE, wanted], check=True
    )
    where = subprocess.check_output([python, "-c", "import flowgp; print(flowgp)"], cwd=folder)
    assert str(home) in where.decode()
    return home / "bin/flowgp"


def require(present, what):
    """Skip on a user's machine that lacks something. CI must have it."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def require_namespaces():
    possible = shutil.which("ip") and shutil.which("unshare") and os.geteuid() == 0
    works = possible and subprocess.run(["unshare", "--net", "true"]).returncode == 0
    require(works, "root and iproute2, to make network namespaces")
