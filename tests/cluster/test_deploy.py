"""What in deploy/ needs Docker or Kubernetes to run is linted, and held to its promises."""

import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from flowgp.environment import NO_CALLS_OUT
from tests.cluster.lab import DEPLOY
from tests.support import ROOT, require

DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())
MANIFESTS = {m["kind"]: m for m in yaml.safe_load_all((DEPLOY / "rayjob.yaml").read_text())}
CLUSTER = MANIFESTS["RayJob"]["spec"]["rayClusterSpec"]


def lint(tool, *arguments):
    found = shutil.which(tool, path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    require(found, tool)
    done = subprocess.run([found, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_scripts_pass_shellcheck():
    lint("shellcheck", DEPLOY / "slurm.sbatch", *DEPLOY.glob("*.sh"))


def test_the_dockerfile_passes_hadolint():
    lint("hadolint", DEPLOY / "Dockerfile")


def test_the_compose_file_meets_its_schema():
    lint("check-jsonschema", "--builtin-schema=vendor.compose-spec", DEPLOY / "compose.yaml")


def test_the_manifests_and_the_pods_of_the_rayjob_meet_their_schemas(tmp_path):
    pods = [
        {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "pod"}, **group["template"]}
        for group in [CLUSTER["headGroupSpec"], *CLUSTER["workerGroupSpecs"]]
    ]
    plain = [manifest for kind, manifest in MANIFESTS.items() if kind != "RayJob"]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all([*plain, *pods]))
    lint("kubernetes-validate", "--strict", tmp_path / "all.yaml")


def test_the_constraints_pin_what_the_images_ray_adds():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pinned = {canonicalize_name(line.partition("==")[0]) for line in lines}
    needs = map(Requirement, importlib.metadata.requires("ray"))
    added = [each for each in needs if each.marker and each.marker.evaluate({"extra": "default"})]
    assert added and {canonicalize_name(each.name) for each in added} <= pinned


def test_the_image_gets_every_file_that_it_copies():
    lines = re.findall(r"^COPY (.+)", DOCKERFILE, re.MULTILINE)
    copied = {source for line in lines for source in line.split()[:-1]}
    assert copied == set(re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert [source for source in copied if not any(ROOT.glob(source))] == []


@pytest.mark.parametrize(
    ("name", "prefix"), [("Dockerfile", ""), ("ray-node.sh", ""), ("mlflow-server.sh", "MLFLOW")]
)
def test_telemetry_is_switched_off(name, prefix):
    text = (DEPLOY / name).read_text()
    found = {k: v.strip('"') for k, v in re.findall(r"\b([A-Z_]+)=(\S*)", text)}
    assert found.items() >= {(k, v) for k, v in NO_CALLS_OUT.items() if k.startswith(prefix)}
    assert prefix or re.search(r"echo '\{\}' >.*/ray_bootstrap_config\.yaml", text)


def test_compose_has_no_default_secret_and_publishes_on_loopback_alone():
    services = COMPOSE["services"].values()
    settings = [item for service in services for item in service["environment"].items()]
    secrets = [value for name, value in settings if re.search("PASSWORD|TOKEN", name)]
    assert len(secrets) == 4
    assert all(re.fullmatch(r"\$\{\w+:\?.*\}", value) for value in secrets)
    (port,) = (port for service in services for port in service.get("ports", []))
    assert port.startswith("127.0.0.1:")


def test_the_rayjob_asks_for_a_token_and_keeps_its_results():
    assert CLUSTER["authOptions"] == {"mode": "token"}
    assert CLUSTER["headGroupSpec"]["serviceType"] == "ClusterIP"
    (head,) = CLUSTER["headGroupSpec"]["template"]["spec"]["containers"]
    script, output, *_ = MANIFESTS["RayJob"]["spec"]["entrypoint"].split()
    assert os.access(DEPLOY / script, os.X_OK)
    assert Path(output).is_relative_to(head["volumeMounts"][0]["mountPath"])
