"""Small projects, logged to a real SQLite store in this process."""

import functools
import json
import shutil
import tempfile
from pathlib import Path

from mlflow import MlflowClient
from mlflow.tracking._tracking_service import utils

from flowgp.runs.output_dir import OutputDir
from flowgp.tracking import store
from flowgp.tracking.experiment import Experiment
from flowgp.tracking.logger import MLflowLogger
from flowgp.tracking.messages import Ended, SweepEnded
from tests.support import ROOT, mlflow_runs


@functools.cache
def _empty_store():
    """Making MLflow's tables takes seconds, so it is done once."""
    with tempfile.TemporaryDirectory() as folder:
        MlflowClient(f"sqlite:///{folder}/empty.db").search_experiments()
        return Path(folder, "empty.db").read_bytes()


def unlogged(folder, trials, **tracking):
    """A released sweep whose trials have all finished, and of which MLflow knows nothing."""
    released = ROOT / "tests/released/sweep-1"
    shutil.copytree(released, folder, ignore=shutil.ignore_patterns("trials", "results.csv"))
    first = json.loads((released / "trials.jsonl").read_text().splitlines()[0])
    lines = (json.dumps(first | {"trial": k, "swept": {"seed": k}}) + "\n" for k in range(trials))
    (folder / "trials.jsonl").write_text("".join(lines))
    for trial in range(trials):
        shutil.copytree(released / "trials/0", folder / f"trials/{trial}")
    picture = ROOT / "tests/released/sweep-2/trials/0/theta.png"
    for trial in range(1, trials):  # the logger has to draw the first one
        shutil.copy(picture, folder / f"trials/{trial}")
    manifest = json.loads((folder / "run.json").read_text())
    manifest["settings"]["tracking"] |= {"enabled": True} | tracking
    (folder / "run.json").write_text(json.dumps(manifest))
    return folder


def project(folder, logged=True):
    """A store, and in `out` a finished sweep of two trials."""
    unlogged(folder / "out", 2)
    (folder / "mlflow.db").write_bytes(_empty_store())
    if logged:
        resume(folder)
    return folder


def uri_of(folder):
    return store.sqlite_uri(folder / "mlflow.db")


def id_of(folder):
    return OutputDir.open(folder / "out").manifest["id"]


def runs(folder):
    """The runs of the folder's store that are not deleted, by trial."""
    return {int(run.data.tags["flowgp.trial"]): run for run in mlflow_runs(folder)[1]}


def artifacts(client, run):
    return {artifact.path for artifact in client.list_artifacts(run.info.run_id)}


def connect(folder):
    utils._artifact_repos_cache.clear()  # as in a new process: the project may have moved
    experiment = Experiment.open(uri_of(folder), "flowgp", None, folder)
    experiment.check_artifacts()
    return experiment


def logger(folder, output_dir=None, log_model=None):
    output_dir = output_dir or OutputDir.open(folder / "out")
    return MLflowLogger(connect(folder), output_dir, log_model, True)


def resume(folder, log_model=None):
    log = logger(folder, log_model=log_model).log
    for update in (Ended(0, True), Ended(1, True), SweepEnded("finished", {}, {})):
        log(update)
