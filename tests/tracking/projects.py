"""Small projects, logged to a real SQLite store in this process."""

import contextlib
import functools
import shutil
import tempfile
from pathlib import Path

from mlflow import MlflowClient

from flowgp.runs.output_dir import OutputDir
from flowgp.tracking import store
from flowgp.tracking.logger import MLflowLogger
from flowgp.tracking.messages import Connect, Ended, Setup, SweepEnded
from tests.support import ROOT


@functools.cache
def _empty_store():
    """Making MLflow's tables takes seconds, so it is done once."""
    with tempfile.TemporaryDirectory() as folder:
        MlflowClient(f"sqlite:///{folder}/empty.db").search_experiments()
        return Path(folder, "empty.db").read_bytes()


def project(folder, logged=True):
    """A store, and in `out` a finished sweep of two trials."""
    shutil.copytree(ROOT / "tests/released/sweep-1", folder / "out")
    shutil.copytree(folder / "out/trials/0", folder / "out/trials/1", dirs_exist_ok=True)
    (folder / "mlflow.db").write_bytes(_empty_store())
    if logged:
        resume(folder)
    return folder


def uri_of(folder):
    return store.sqlite_uri(folder / "mlflow.db")


def id_of(folder):
    return OutputDir.open(folder / "out").manifest["id"]


def connect(folder):
    MLflowLogger().log(Setup(uri_of(folder), "flowgp", False), Connect())


@contextlib.contextmanager
def logging(folder):
    """Yields a function that logs an update of the project's sweep."""
    logger, setup = MLflowLogger(), Setup(uri_of(folder), "flowgp", False, folder / "out", True)
    logger.log(setup, Connect())
    yield functools.partial(logger.log, setup)
    logger.file_lock.release()


def resume(folder):
    with logging(folder) as log:
        for update in (Ended(0, True), Ended(1, True), SweepEnded("finished", {}, {})):
            log(update)
