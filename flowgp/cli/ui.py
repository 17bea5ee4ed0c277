"""`flowgp ui`: MLflow's UI on the store that runs use, served by this one process on loopback."""

import argparse
import contextlib
import json
import logging
import os
import shlex
import signal
import socket
import warnings
from pathlib import Path
from typing import Any

from flowgp.config.passwords import redact
from flowgp.environment import catching, switch_off_calls_out
from flowgp.errors import FlowGPError
from flowgp.tracking import relocation, store
from flowgp.tracking.store import MODE

HOST, PORT = "127.0.0.1", 5000
FIRST_VISIT = """<script>
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] = "true";
</script>"""
"""Keeps that mode from page to page, and the assistant's panel from covering the table."""
ARTIFACTS = "mlflow-artifacts:/"
SHOWN = ("lpds", "validation_lpds", "rmse", "elbo", "relevant_covariates", "fit_seconds")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp ui", description="Serve the MLflow UI to this machine alone, until Ctrl-C."
    )
    parser.add_argument("--uri", help="the store; by default MLFLOW_TRACKING_URI, else ./mlflow.db")
    parser.add_argument(
        "--port", type=int, default=PORT, help=f"default {PORT}; 0 picks a free one"
    )
    parser.add_argument("--experiment", help="the one to link to; by default that of the last run")
    arguments = parser.parse_args(argv)
    uri = _existing(arguments.uri)
    if link := store.server_link(uri):
        print(f"That store is a server with a UI of its own: {link}")
        return
    with _listening(arguments.port) as listener:
        _serve(listener, uri, arguments.experiment)


def _existing(given: str | None) -> str:
    try:
        uri = store.resolve(given)
    except FlowGPError:
        raise FlowGPError("Put the URI with its password in MLFLOW_TRACKING_URI.") from None
    if "://" not in uri:
        raise FlowGPError(f"{uri} is not a URI. For a SQLite file, give sqlite:///{uri}")
    if (path := store.sqlite_path(uri)) and not path.is_file():
        if (stray := relocation.misplaced(path)) and stray.is_file():
            raise FlowGPError(
                f"There is no store at {path}, but an earlier flowgp may have put it at {stray}. "
                f"If so, move it here: {shlex.join(['mv', str(stray), str(path)])}"
            )
        raise FlowGPError(
            f"There is no store at {path}. Run flowgp in this folder first, or name the store "
            "with --uri or MLFLOW_TRACKING_URI."
        )
    return uri


def _listening(port: int) -> socket.socket:
    if not 0 <= port < 2**16:
        raise FlowGPError(f"--port {port} is not one of 0 to 65535.")
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        raise FlowGPError(
            f"Port {port} is taken or barred ({os.strerror(error.errno or 0)}). "
            "Choose another with --port, or any free one with --port 0."
        ) from None


def _serve(listener: socket.socket, uri: str, experiment: str | None) -> None:
    """`mlflow ui` would start many processes, and hand each the password."""
    import uvicorn

    try:
        app = _app(uri)
    except Exception as error:
        raise FlowGPError(f"MLflow fails to import: {type(error).__name__}: {error}") from error
    _log_without_password(uri)
    page = _runs_table(uri, experiment)
    config = uvicorn.Config(app, lifespan="off", log_config=None, timeout_graceful_shutdown=2)
    server = uvicorn.Server(config)
    # Uvicorn stops on these signals and then raises them again. Being stopped is no fault here.
    with catching(signal.SIGINT, signal.SIGTERM) as caught:
        config.load()
        print(f"Serving {redact(uri)} until Ctrl-C. Open:")
        print(f"http://{HOST}:{listener.getsockname()[1]}/#/{page}", flush=True)
        if not caught:
            server.run([listener])


def _app(uri: str) -> Any:
    """MLflow's server, without its jobs and its chat assistant, which can run commands."""
    switch_off_calls_out()
    os.environ["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
    with warnings.catch_warnings(record=True):  # of MLflow's use of its own libraries
        from mlflow import server
        from mlflow.server import constants
        from mlflow.server.assistant.api import assistant_router

        assistant_router.routes.clear()
        from mlflow.server.fastapi_app import app

    os.environ[constants.BACKEND_STORE_URI_ENV_VAR] = uri
    os.environ[constants.REGISTRY_STORE_URI_ENV_VAR] = uri
    os.environ[constants.ARTIFACT_ROOT_ENV_VAR] = ARTIFACTS
    index = Path(str(server.app.static_folder), "index.html").read_text(encoding="utf-8")
    server.app.view_functions["serve"] = lambda: index.replace("</head>", f"{FIRST_VISIT}</head>")
    return app


def _runs_table(uri: str, name: str | None) -> str:
    """Open the store, and return the UI's route to the experiment's runs."""
    import sqlalchemy
    from mlflow.server import handlers

    try:
        with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect() as connection:
            # MLflow would try again for minutes, and would fill another program's database.
            if not sqlalchemy.inspect(connection).has_table("experiments"):
                raise ValueError("it holds no MLflow runs")
        path = store.sqlite_path(uri)
        writable = path and all(os.access(each, os.W_OK) for each in (path, path.parent))
        with store.first_use(uri) if writable else contextlib.nullcontext():
            handlers.initialize_backend_stores(uri, uri, ARTIFACTS)
            if path and writable:
                relocation.repair(path)
    except Exception as error:
        reason = redact(str(error), uri).partition("\n")[0]
        raise FlowGPError(f"Cannot open the store {redact(uri)}: {reason}") from None
    return _route(uri, name)


def _route(uri: str, name: str | None) -> str:
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException

    client = MlflowClient(uri)
    ids = [e.experiment_id for e in client.search_experiments() if name in (None, e.name)]
    if name and not ids:
        raise FlowGPError(f"{redact(uri)} has no experiment {name}.")
    if not (runs := client.search_runs(ids, max_results=20)):  # the newest first
        return f"experiments?{MODE}"
    chosen = runs[0].info.experiment_id
    route = f"experiments/{chosen}/runs?{MODE}"
    with contextlib.suppress(MlflowException):  # a store that is only open for reading
        client.set_experiment_tag(chosen, "mlflow.sharedViewState.flowgp", json.dumps(_view(runs)))
        route += "&viewStateShareKey=flowgp"
    return route


def _view(runs: list[Any]) -> dict[str, Any]:
    """The UI's own first view has no scores in it, and cuts the runs' names short."""
    logged = {name for run in runs for name in run.data.metrics}
    scores = [f"metrics.`{name}`" for name in SHOWN if name in logged or name != "validation_lpds"]
    widths = {
        "attributes.`Run Name`": min(720, 110 + 7 * max(len(run.info.run_name) for run in runs)),
        "runDateAndNestInfo": 150,
    }
    widths |= {score: max(110, 7 * len(score) - 30) for score in scores}
    return {"selectedColumns": scores, "columnOrder": ["0", *widths], "columnWidths": widths}


def _log_without_password(uri: str) -> None:
    class Redacting(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            return redact(super().format(record), uri)

    handler = logging.StreamHandler()
    handler.setFormatter(Redacting())
    handler.setLevel(logging.ERROR)
    # The UI asks for such a link to every file, and then fetches the file itself.
    handler.addFilter(lambda record: "presigned" not in record.getMessage().lower())
    for name in ("", "mlflow", "alembic", "sqlalchemy.engine"):
        logging.getLogger(name).handlers = [handler]
        logging.getLogger(name).propagate = False
