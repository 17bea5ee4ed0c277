"""MLflow tracking URIs: their default, the paths of SQLite stores, and links to a server's UI."""

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

from flowgp.config.passwords import HIDDEN, redact
from flowgp.errors import FlowGPError
from flowgp.files import exists

VARIABLE = "MLFLOW_TRACKING_URI"
MODE = "workflowType=machine_learning"
"""Without this in a link, the UI opens in its mode for language models."""
HOME = f"experiments?{MODE}"
KIND = "mlflow.experimentKind"
"""The experiment's tag that selects the same mode of the UI as `MODE` does in a link."""
BESIDE = "flowgp.artifacts_beside_store"
"""The tag of an experiment whose artifacts move with its SQLite file."""
ARTIFACTS = "mlartifacts"
_SQLITE = "sqlite:///"
_OPTIONS = re.compile(r"(\?[^/]*)?\Z")
_RESERVED = re.compile(r"[%?#*=]")
"""Characters to escape in a SQLite path. `*` and `=` could make it look like a password."""


def resolve(uri: str | None) -> str:
    """The URI in full: with its default, with an absolute path, and with its password."""
    uri = uri or os.environ.get(VARIABLE) or f"{_SQLITE}mlflow.db"
    if path := sqlite_path(uri):
        return sqlite_uri(path, split(uri)[1])
    if whole := from_environment(uri) if HIDDEN in uri else uri:
        return whole
    raise FlowGPError(
        f"The password of {redact(uri)} is not stored. Give the whole URI again, as "
        f"tracking.uri=... or in {VARIABLE}."
    )


def from_environment(uri: str) -> str | None:
    """The URI that the environment names, if it differs from `uri` in its secrets at most."""
    named = os.environ.get(VARIABLE, "")
    return named if redact(named) == redact(uri) else None


def is_database(uri: str) -> bool:
    """Whether MLflow's client talks to the database itself, and not to a server."""
    return uri.startswith(("sqlite", "postgresql", "mysql", "mssql"))


def server_link(uri: str, route: str = HOME) -> str | None:
    """The address of a page of the UI, if the store is an MLflow server."""
    if not uri.startswith(("http://", "https://")):
        return None
    address = re.sub(r"://[^/]*@", "://", redact(uri)).partition("?")[0].rstrip("/")
    return f"{address}/#/{route}"


def sqlite_path(uri: str) -> Path | None:
    """The file of a SQLite store, or None for another store.

    The path is percent-decoded, unless its folder exists only under the name as written.
    """
    if not uri.startswith(_SQLITE):
        return None
    written = split(uri)[0]
    path = Path(unquote(str(written)))
    literal = exists(written.parent) and not exists(path.parent)
    return (written if literal else path).absolute()


def sqlite_uri(path: Path, options: str = "") -> str:
    return _SQLITE + _RESERVED.sub(lambda match: quote(match[0]), str(path)) + options


def split(uri: str) -> tuple[Path, str]:
    """Split a SQLite URI into its path and its `?options`. A folder's name may hold a `?`."""
    path, options, *_ = _OPTIONS.split(uri.removeprefix(_SQLITE), maxsplit=1)
    return Path(path), options or ""


def artifacts_beside(path: Path) -> Path:
    return path.parent / ARTIFACTS
