"""Which MLflow store a run uses."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import filelock

from flowgp.config.passwords import HIDDEN, redact
from flowgp.errors import FlowGPError

MODE = "workflowType=machine_learning"
"""Without this in a link, the UI opens in its mode for language models."""
_SQLITE = "sqlite:///"


def resolve(uri: str | None) -> str:
    """The URI in full: with its default, with an absolute path, and with its password."""
    from_environment = os.environ.get("MLFLOW_TRACKING_URI")
    uri = uri or from_environment or f"{_SQLITE}mlflow.db"
    if HIDDEN in uri:
        if redact(from_environment or "") != uri:
            raise FlowGPError(
                f"The password of {uri} is not stored. Give the whole URI again, as "
                "tracking.uri=... or in MLFLOW_TRACKING_URI."
            )
        uri = str(from_environment)
    path = sqlite_path(uri)
    return f"{_SQLITE}{path}" if path else uri


def server_link(uri: str) -> str | None:
    """The address of the UI, if the store is an MLflow server."""
    if not uri.startswith(("http://", "https://")):
        return None
    address = re.sub(r"://[^/]*@", "://", redact(uri)).partition("?")[0].rstrip("/")
    return f"{address}/#/experiments?{MODE}"


def sqlite_path(uri: str) -> Path | None:
    return Path(uri.removeprefix(_SQLITE)).absolute() if uri.startswith(_SQLITE) else None


@contextlib.contextmanager
def first_use(uri: str) -> Iterator[None]:
    """Hold this while opening a store: two processes that migrate a new SQLite file both fail."""
    path = sqlite_path(uri)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(f"{path}.lock") if path else contextlib.nullcontext():
        yield
