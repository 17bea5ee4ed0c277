"""Import MLflow, and open a tracking store with its client."""

import contextlib
import importlib.util
import logging
import os
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from flowgp.config.passwords import redact
from flowgp.environment import switch_off_calls_out
from flowgp.errors import NotStarted
from flowgp.files import exists
from flowgp.tracking import relocation, sqlite_file, store

if TYPE_CHECKING:
    from mlflow import MlflowClient

DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # a repeated request could create a second run
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "PGCONNECT_TIMEOUT": "15",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
"""The environment variables to set while the client is in use."""
_UPGRADE_MLFLOW = "pip install --upgrade mlflow"
_REMEDIES = {
    "Can't locate revision": f"A newer MLflow has written the store. Run: {_UPGRADE_MLFLOW}",
    "malformed (database|schema)|image is malformed|not a database|unsupported file format": (
        "The file is damaged. To set it aside and log a folder to a new one: flowgp resume DIR"
    ),
}


def import_mlflow() -> None:
    """Import MLflow without its telemetry and its messages, which can hold the URI's password."""
    switch_off_calls_out()
    os.environ["MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT"] = "true"
    try:
        importlib.import_module("mlflow")
    except Exception as error:
        raise NotStarted(f"MLflow fails to import: {type(error).__name__}: {error}") from error
    warnings.filterwarnings("ignore", module=r"(mlflow|alembic|sqlalchemy)\b")
    for name in ("mlflow", "alembic", "sqlalchemy", "sqlalchemy.engine", "urllib3"):
        logging.getLogger(name).handlers = [logging.NullHandler()]
        logging.getLogger(name).propagate = False


def connect(uri: str, create: bool = True) -> "MlflowClient":
    """A client of the store. A SQLite file is created, upgraded and repaired as it needs.

    Without `create`, a database must have MLflow's tables already.
    """
    path = store.sqlite_path(uri)
    if not path or (exists(path) and not all(os.access(p, os.W_OK) for p in (path, path.parent))):
        return _client(uri, create)
    with sqlite_file.locked(path):
        if create and not (exists(path) and path.stat().st_size):
            sqlite_file.create(path)
        client = _client(uri, create, upgradable=path)
        relocation.repair(path)
    return client


def reason(error: Exception, uri: str) -> str:
    """The error as one line without secrets, with the remedy if there is a known one."""
    text = redact(" ".join(str(error).split()) or repr(error), uri)
    remedies = [remedy for sign, remedy in _REMEDIES.items() if re.search(sign, text)]
    return ". ".join([text if len(text) < 500 else f"{text[:250]}…{text[-250:]}", *remedies])


def note(message: str) -> None:
    """Tell the user. A warning from a background thread would be caught as one of the fit's."""
    with contextlib.suppress(OSError):
        print(f"Note: {message}", file=sys.stderr)


def _client(uri: str, create: bool, upgradable: Path | None = None) -> "MlflowClient":
    from mlflow import MlflowClient

    if not store.is_database(uri):
        return MlflowClient(uri)
    import sqlalchemy

    url = _for_sqlalchemy(uri)
    # MLflow would try to connect for minutes, and would add its tables to any database.
    with sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect() as database:
        if not (sqlalchemy.inspect(database).has_table("experiments") or create):
            raise ValueError("it holds no MLflow runs")
    try:
        return MlflowClient(url)
    except Exception as error:
        if "out-of-date database schema" not in str(error):  # which it also says of a newer one
            raise
    _upgrade(url, upgradable)
    return MlflowClient(url)


def _upgrade(url: str, file: Path | None) -> None:
    """Upgrade a SQLite file. Others may share another database, so there the user decides."""
    if not file:
        raise ValueError(
            f"another version of MLflow has written it. If a newer one, run: {_UPGRADE_MLFLOW}. "
            f"If an older one, back the store up and run: mlflow db upgrade {shlex.quote(url)}"
        )
    backup = sqlite_file.upgrade(file)
    note(f"The MLflow store has been upgraded. The old one is kept as {backup}.")


def _for_sqlalchemy(uri: str) -> str:
    """The URI as the installed SQLAlchemy needs it. Versions 2.0 and 2.1 read one differently."""
    import sqlalchemy

    if path := store.sqlite_path(uri):
        for url in (f"sqlite:///{path}{store.split(uri)[1]}", uri):  # unescaped if possible
            if sqlalchemy.make_url(url).database == str(path):
                return url
        raise ValueError("a ? in its path needs: pip install 'sqlalchemy>=2.1'")
    scheme, _, rest = uri.partition("://")
    if scheme == "postgresql":
        return f"postgresql+psycopg{'2' if importlib.util.find_spec('psycopg2') else ''}://{rest}"
    return uri
