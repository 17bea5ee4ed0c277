"""`flowgp ui`: serve MLflow's UI for the tracking store, from this one process on loopback."""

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
from typing import TYPE_CHECKING, Any

from flowgp.config.passwords import redact
from flowgp.environment import catching, switch_off_calls_out, variables
from flowgp.errors import FlowGPError, warn
from flowgp.runs.ranking import Ranking
from flowgp.tracking import relocation, store

if TYPE_CHECKING:
    from flowgp.tracking.view import View

HOST, PORT = "127.0.0.1", 5000
FIRST_VISIT = """<script>
localStorage["mlflow.workflowType_v1"] ??= '"machine_learning"';
localStorage["mlflow.assistant.fab.autoOpenedOnFirstLoad_v1"] = "true";
</script>"""
"""Keeps the UI in machine-learning mode, and the assistant's panel from covering the table."""
COLUMNS = """<script>((key, layout) => {
  if (localStorage["flowgp." + key] === layout) return;
  localStorage["flowgp." + key] = layout;
  const own = JSON.parse(localStorage[key] ?? "{}");
  localStorage[key] = JSON.stringify({...own, ...JSON.parse(layout)});
})(...%s)</script>"""
"""Saves a view's columns in the browser, once. MLflow would drop them on Back and on Reload."""
ARTIFACTS = "mlflow-artifacts:/"
_IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "5"}


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp ui",
        description="Start the MLflow UI, to browse and compare runs, and print a link to the "
        "latest sweep. It listens on 127.0.0.1 only, and runs until Ctrl-C.",
        epilog="Example: flowgp ui --uri sqlite:///study/mlflow.db --port 5001",
    )
    parser.add_argument(
        "--uri",
        help="the MLflow tracking store (default: MLFLOW_TRACKING_URI, or else "
        "sqlite:///mlflow.db in the working directory)",
    )
    parser.add_argument(
        "--port",
        type=int,
        default=PORT,
        help=f"the port to listen on; 0 picks a free one (default: {PORT})",
    )
    parser.add_argument(
        "--experiment",
        metavar="NAME",
        help="the MLflow experiment that the link opens (default: that of the latest sweep)",
    )
    arguments = parser.parse_args(argv)
    uri = _existing(arguments.uri)
    if root := store.server_link(uri, route=""):
        views = _server_views(uri, arguments.experiment)
        print("That store is a server with a UI of its own:", end=" ")
        _print_links(root, views)
        return
    with _listening(arguments.port) as listener:
        _serve(listener, uri, arguments.experiment)


def _existing(given: str | None) -> str:
    """The URI of the tracking store. A SQLite file must exist already."""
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
    """Serve in this process. `mlflow ui` would start many, and pass the password to each."""
    import uvicorn

    try:
        app = _app(uri)
    except Exception as error:
        raise FlowGPError(f"MLflow fails to import: {type(error).__name__}: {error}") from error
    _log_without_password(uri)
    _open(uri)
    views = _views(uri, experiment)
    _prepare_browser(views)
    config = uvicorn.Config(app, lifespan="off", log_config=None, timeout_graceful_shutdown=2)
    server = uvicorn.Server(config)
    # Uvicorn stops on these signals and then raises them again. Being stopped is no fault here.
    with catching(signal.SIGINT, signal.SIGTERM) as caught:
        config.load()
        print(f"Serving {redact(uri)} until Ctrl-C. Open:")
        _print_links(f"http://{HOST}:{listener.getsockname()[1]}/#/", views)
        if not caught:
            server.run([listener])


def _app(uri: str) -> Any:
    """MLflow's server, without its jobs and its chat assistant, which can run commands."""
    switch_off_calls_out()
    os.environ["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
    with warnings.catch_warnings(record=True):  # of MLflow's use of its own libraries
        from mlflow.server import constants
        from mlflow.server.assistant.api import assistant_router

        assistant_router.routes.clear()
        from mlflow.server.fastapi_app import app

    os.environ[constants.BACKEND_STORE_URI_ENV_VAR] = uri
    os.environ[constants.REGISTRY_STORE_URI_ENV_VAR] = uri
    os.environ[constants.ARTIFACT_ROOT_ENV_VAR] = ARTIFACTS
    return app


def _prepare_browser(views: "list[View]") -> None:
    from mlflow.server import app

    scripts = FIRST_VISIT
    for view in views[:1]:
        key = f'MLflowLocalStorage-1.1-ExperimentPage-["{view.experiment}"]-ReactComponentState'
        scripts += COLUMNS % json.dumps([key, json.dumps(view.layout)])
    index = Path(str(app.static_folder), "index.html").read_text(encoding="utf-8")
    app.view_functions["serve"] = lambda: index.replace("</head>", f"{scripts}</head>")


def _open(uri: str) -> None:
    import sqlalchemy
    from mlflow.server import handlers

    try:
        with sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool).connect() as connection:
            # MLflow would try again for minutes, and would add tables to a foreign database.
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


def _server_views(uri: str, name: str | None) -> "list[View]":
    """`_views` of a remote server, or none if it does not answer within seconds."""
    switch_off_calls_out()
    try:
        with variables(_IMPATIENT):
            return _views(uri, name)
    except FlowGPError:
        raise
    except Exception:
        warn("The server did not give its runs, so the link opens its first page.")
        return []


def _views(uri: str, name: str | None) -> "list[View]":
    """The views to link to: the latest sweep, and all runs if a single fit came after it."""
    from mlflow import MlflowClient

    from flowgp.tracking import view

    client = MlflowClient(uri)
    ids = [e.experiment_id for e in client.search_experiments() if name in (None, e.name)]
    if name and not ids:
        raise FlowGPError(f"{redact(uri)} has no experiment {name}.")
    if not (newest := ids and client.search_runs(ids, max_results=1)):
        return []
    (run,), views = newest, []
    if parent := view.latest_sweep(client, ids):
        views.append(view.of_sweep(client, parent, lambda: _ranking(parent.data.tags)))
    if not (parent and {"mlflow.parentRunId", "swept"} & {*run.data.tags, *run.data.params}):
        views.append(view.of_experiment(client, run.info.experiment_id))
    return views


def _ranking(tags: dict[str, str]) -> Ranking | None:
    """What `flowgp report` would rank the sweep by now, if its folder is at hand."""
    from flowgp.report.comparison import Comparison
    from flowgp.runs.output_dir import OutputDir
    from flowgp.runs.results import ResultsTable

    with contextlib.suppress(FlowGPError, OSError):
        output_dir = OutputDir.open(Path(tags["flowgp.output_dir"]))
        if output_dir.manifest["id"] == tags["flowgp.id"] and output_dir.trials:
            return Comparison([ResultsTable(output_dir)]).ranking
    return None


def _print_links(root: str, views: "list[View]") -> None:
    links = [root + view.route for view in views] or [root + store.HOME]
    print("\nThe latest run is a single fit. It is among all runs:\n".join(links), flush=True)


def _log_without_password(uri: str) -> None:
    class Redacting(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            return redact(super().format(record), uri)

    handler = logging.StreamHandler()
    handler.setFormatter(Redacting())
    handler.setLevel(logging.ERROR)
    # The UI asks for a presigned link to every file, which fails harmlessly.
    handler.addFilter(lambda record: "presigned" not in record.getMessage().lower())
    for name in ("", "mlflow", "alembic", "sqlalchemy.engine"):
        logging.getLogger(name).handlers = [handler]
        logging.getLogger(name).propagate = False
