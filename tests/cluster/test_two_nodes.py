"""A sweep over two nodes, logged to an MLflow server on PostgreSQL, that loses one of the nodes."""

import json
import os
import secrets
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import yaml

from tests import own
from tests.cluster.gate import infos
from tests.cluster.lab import DEPLOY
from tests.support import FLOWGP, ONE_BY_ONE, end, require, results, wait_for, write

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]

JOBS = """
import logging, ray
ray.init(logging_level=logging.ERROR)
print(ray._private.state.jobs())
"""
LOCAL = """
import shutil
from flowgp.cli import main
from flowgp.config.cluster import Cluster
from flowgp.sweep import cluster

main._own_arguments()  # as the command does first
cluster.prepare(Cluster())
with cluster.connected(Cluster()) as scratch:
    import ray
    print(ray._private.state.jobs())
    shutil.copytree(scratch / "ray" / "session_latest" / "logs", "local-logs")
"""


@pytest.fixture(scope="module")
def sql(lab):
    """Runs PostgreSQL, and MLflow by the command in compose.yaml. Yields a way to query."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=""
    )
    require(found, "PostgreSQL's server")
    programs, folder, password = Path(found).resolve().parent, lab.head / "pg", secrets.token_hex()
    folder.mkdir()
    shutil.chown(folder, "nobody")
    (folder / "password").write_text(password)
    nobody = ["setpriv", "--reuid=nobody"]
    options = ["--auth=scram-sha-256", "--pwfile=pg/password", "--username=mlflow", "--no-sync"]
    lab.run("head", *nobody, programs / "initdb", *options, "pg/data", LC_ALL="C.UTF-8")
    (folder / "data" / "pg_hba.conf").write_text("host all all samenet scram-sha-256\n")

    service = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["mlflow"]
    env = service["environment"] | {"PGPASSWORD": password}
    command = ["artifacts" if word == "/data" else word for word in service["command"]]

    def query(text, database="mlflow", check=True):
        return lab.run("head", programs / "psql", "-Atc", text, database, check=check, **env).stdout

    def healthy():
        return not lab.run("worker", *service["healthcheck"]["test"][1:], check=False).returncode

    postgres = [*nobody, programs / "postgres", "-D", "pg/data", "-F", "-h", "postgres", "-k", ""]
    with lab.running("head", *postgres) as database:
        wait_for(lambda: query("create database mlflow", "postgres", False), process=database)
        with lab.running("head", *command, MLFLOW_WORKERS=1, **env) as server:
            wait_for(lambda: "startup complete" in server.log.read_text(), process=server)
            wait_for(healthy, process=server)
            yield query


def unfinished_checkpoints(output):
    paths = output.glob("trials/*/checkpoint")
    return [path for path in paths if not path.with_name("result.json").exists()]


def holding(folder, text):
    files = (Path(top, name) for top, _, names in os.walk(folder) for name in names)
    return [path for path in files if path.is_file() and text.encode() in path.read_bytes()]


def test_a_sweep_on_two_nodes_loses_nothing_with_one_of_them(lab, head, node, sql, gate, cli):
    x = np.random.default_rng(0).normal(size=(40, 3))
    table, output = lab.head / "table.csv", lab.head / "two-nodes"
    pd.DataFrame(x, columns=list("abc")).assign(y=np.sin(2 * x[:, 0])).to_csv(table, index=False)
    assert lab.run("worker", "test", "-e", table, check=False).returncode == 1
    password = secrets.token_hex()
    fit = ["data=table", f"data.path={table}", "data.target=y", "train.steps=20"]
    sweep = [
        *("-m", *fit, *gate.overrides, "seed=range(5)", "train.checkpoint_seconds=0.0001"),
        *("cluster=existing", "cluster.address=10.213.0.1:6379", f"output_dir={output}"),
        *(f"tracking.uri=http://ada:{password}@mlflow:5000", ONE_BY_ONE),
    ]

    with node("worker", "--num-cpus=1") as worker, lab.running("head", FLOWGP, *sweep) as driver:
        wait_for(lambda: gate.held("head") and gate.held("worker"), process=driver)
        gate.held("worker")[0].unlink()  # one trial ends there, and the next is caught midway
        wait_for(lambda: gate.held("worker"), process=driver)
        wait_for(lambda: list(output.glob("trials/*/result.json")), process=driver)
        wait_for(lambda: len(unfinished_checkpoints(output)) == 2, process=driver)  # on both nodes
        end(psutil.Process(worker.pid))
        worker.wait()
        gate.open()
        assert driver.wait(600) == 0, driver.log.read_text()

    rows, ran = results(output), infos(output)
    assert list(rows["status"]) == ["finished"] * 5
    assert sorted(info["host"] for info in ran) == ["head"] * 4 + ["worker"]
    (lost,) = (number for number, info in enumerate(ran) if info["resumed"])
    assert f"Trial {lost} lost its worker" in driver.log.read_text()
    alone = [*fit, "flow=planar", "flow.layers=1", f"seed={lost}", "tracking.enabled=false"]
    assert cli(*alone, "output_dir=alone").code == 0
    undisturbed = json.loads(Path("alone/result.json").read_text())
    for name in ("elbo", "lpds"):
        assert rows[name][lost] == pytest.approx(undisturbed[name], rel=1e-9)

    tagged = "select value, status, run_uuid from runs natural join tags where key = 'flowgp.trial'"
    parent, *children = (line.split("|") for line in sql(f"{tagged} order by value::int").split())
    assert parent[:2] == ["-1", "FINISHED"]
    assert children == [[str(k), "FINISHED", run] for k, run in enumerate(rows["mlflow_run_id"])]
    assert sql("select count(*) from runs") == "6\n"
    assert len(list((lab.head / "artifacts").rglob("relevance.csv"))) == 5

    jobs = lab.run("head", "python", "-c", JOBS).stdout
    assert "tracking.uri=http://ada:***@mlflow:5000" in jobs
    assert password not in jobs
    assert holding(lab.folder, password) == []


def test_the_server_answers_to_its_own_names_alone(lab, sql):
    ask = "import sys, urllib.request; urllib.request.urlopen(f'http://{sys.argv[1]}:5000/')"
    lab.run("head", "python", "-c", ask, "localhost")
    assert "403" in lab.run("worker", "python", "-c", ask, "head", check=False).stderr


def test_a_local_cluster_records_no_password_either(lab):
    password = secrets.token_hex()
    uri = f"postgresql://ada:{password}@postgres/mlflow"
    env = {"MLFLOW_TRACKING_URI": uri, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    (lab.head / "local.py").write_text(LOCAL)
    jobs = lab.run("head", "python", "local.py", f"tracking.uri={uri}", **env).stdout
    assert "ada:***@postgres" in jobs
    assert password not in jobs
    assert (lab.head / "local-logs" / "gcs_server.out").exists()
    assert holding(lab.head / "local-logs", password) == []


def test_own_code_runs_on_a_node_that_lacks_the_files(lab, head, node):
    """Only the worker has the two CPUs that a trial of two ranks needs."""
    write(own.FILES, project := lab.head / "project")
    sweep = ["-m", "data=study:make", "flow=myflow:Shift", "metrics=[study:mae]", "train.steps=20"]
    sweep += ["train.devices=2", "cluster=existing", "tracking.enabled=false", "output_dir=out"]
    with node("worker", "--num-cpus=2"):
        lab.run("head", "env", f"--chdir={project}", FLOWGP, *sweep)
    assert [info["host"] for info in infos(project / "out")] == ["worker"]
    assert results(project / "out")["mae"][0] > 0
