"""`flowgp ui`: serve MLflow's UI for the tracking store on loopback, and print links into it."""

import argparse
import collections
import contextlib
import functools
import os
import shlex
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from flowgp.config.passwords import redact
from flowgp.environment import catching, variables
from flowgp.errors import FlowGPError, warn
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.ranking import Ranking
from flowgp.tracking import connection, relocation, store, ui_server
from flowgp.tracking.messages import PARENT
from flowgp.tracking.ui_server import HOST

if TYPE_CHECKING:
    from mlflow import MlflowClient

PORT = 5000
Routes = Callable[["MlflowClient"], list[str]]
"""Finds the views of a store to link to."""


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp ui",
        description="Start the MLflow UI, to browse and compare runs, and print a link to the "
        "fit or sweep in DIR, or else to the latest sweep. It listens on 127.0.0.1 only, and runs "
        "until Ctrl-C.",
        epilog="Example: flowgp ui night --port 5001",
    )
    parser.add_argument(
        "folder",
        metavar="DIR",
        nargs="?",
        type=Path,
        help="the output folder (output_dir) of a fit or sweep, or one trial, as in night/trials/7",
    )
    parser.add_argument(
        "--uri",
        help="the MLflow tracking store (default: that of DIR, or MLFLOW_TRACKING_URI, or else "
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
    uri, routes = arguments.uri, functools.partial(_routes, name=arguments.experiment)
    if arguments.folder:
        output_dir, trial = OutputDir.containing(arguments.folder.expanduser())
        stored = output_dir.settings["tracking"]["uri"] or store.resolve(None)
        uri = uri or relocation.locate(stored, output_dir.root, output_dir.manifest["id"])
        uri = uri and (store.from_environment(uri) or uri)
        routes = functools.partial(_routes_to, output_dir=output_dir, trial=trial)
    uri = _existing(uri)
    with variables(connection.DEFAULTS | {"MLFLOW_HTTP_REQUEST_TIMEOUT": "5"}):
        if root := store.server_link(uri, route=""):
            found = _server_routes(uri, routes)
            print("That store is a server with a UI of its own:", end=" ")
            _print_links(root, found)
        else:
            _serve(uri, _free(arguments.port), routes)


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


def _free(port: int) -> int:
    if not 0 <= port < 2**16:
        raise FlowGPError(f"--port {port} is not one of 0 to 65535.")
    try:
        with socket.create_server((HOST, port)) as listener:
            return listener.getsockname()[1]
    except OSError as error:
        raise FlowGPError(
            f"Port {port} is taken or barred ({os.strerror(error.errno or 0)}). "
            "Choose another with --port, or any free one with --port 0."
        ) from None


def _serve(uri: str, port: int, routes: Routes) -> None:
    connection.import_mlflow()
    try:
        client = connection.connect(uri, create=False)
    except Exception as error:
        reason = connection.reason(error, uri)
        raise FlowGPError(f"Cannot open the store {redact(uri)}: {reason}") from None
    found, is_up = routes(client), False
    with (
        catching(signal.SIGINT, signal.SIGTERM) as caught,
        ui_server.running(client.tracking_uri, port) as server,
    ):
        said = collections.deque[str](maxlen=5)
        (reader := threading.Thread(target=_keep, args=[server.stdout, said], daemon=True)).start()
        while not caught and server.poll() is None:
            if not is_up and (is_up := ui_server.answers(port)):
                print(f"Serving {redact(uri)} until Ctrl-C. Open:")
                _print_links(f"http://{HOST}:{port}/#/", found)
            time.sleep(0.1)
        reader.join(0 if caught else 1)
    if not caught:
        raise FlowGPError(f"MLflow's server has ended:\n{redact(''.join(said), uri).rstrip()}")


def _keep(lines: Iterable[str], kept: collections.deque[str]) -> None:
    with contextlib.suppress(ValueError):  # the pipe has been closed
        kept.extend(lines)


def _server_routes(uri: str, routes: Routes) -> list[str]:
    """The `routes` of a remote server, or none if it does not answer within seconds."""
    connection.import_mlflow()
    try:
        return routes(connection.connect(uri))
    except FlowGPError:
        raise
    except Exception:
        warn("The server did not give its runs, so the link opens its first page.")
        return []


def _routes(client: "MlflowClient", name: str | None) -> list[str]:
    """The views to link to: the latest sweep, and all runs if a single fit came after it."""
    from flowgp.tracking import view

    ids = [e.experiment_id for e in client.search_experiments() if name in (None, e.name)]
    if name and not ids:
        raise FlowGPError(f"The store has no experiment {name}.")
    if not (newest := ids and client.search_runs(ids, max_results=1)):
        return []
    (run,), views = newest, []
    if parent := view.latest_sweep(client, ids):
        views.append(view.of_sweep(client, parent, lambda: _ranking(parent.data.tags)))
    if not (parent and {"mlflow.parentRunId", "swept"} & {*run.data.tags, *run.data.params}):
        views.append(view.of_experiment(client, run.info.experiment_id))
    return views


def _routes_to(client: "MlflowClient", output_dir: OutputDir, trial: int | None) -> list[str]:
    """The view of the folder's sweep, or the page of its fit or of one trial."""
    from flowgp.tracking import view

    number = trial if trial is not None else PARENT if output_dir.is_sweep else 0
    query = f"tags.`flowgp.id` = '{output_dir.manifest['id']}' and tags.`flowgp.trial` = '{number}'"
    ids = [each.experiment_id for each in client.search_experiments()]
    if not (runs := ids and client.search_runs(ids, query, max_results=1)):
        raise FlowGPError(
            f"The store has no run of it. Log it with: flowgp resume {output_dir.shown()} "
            "tracking.enabled=true"
        )
    (run,) = runs
    if number != PARENT:
        return [view.of_run(run.info.experiment_id, run.info.run_id)]
    tags = run.data.tags | {"flowgp.output_dir": str(output_dir.root)}
    return [view.of_sweep(client, run, lambda: _ranking(tags))]


def _ranking(tags: dict[str, str]) -> Ranking | None:
    """What `flowgp report` would rank the sweep by now, if its folder is at hand."""
    from flowgp.report.comparison import Comparison
    from flowgp.runs.results import ResultsTable

    with contextlib.suppress(FlowGPError, OSError):
        output_dir = OutputDir.open(Path(tags["flowgp.output_dir"]))
        if output_dir.manifest["id"] == tags["flowgp.id"] and output_dir.trials:
            return Comparison([ResultsTable(output_dir)]).ranking
    return None


def _print_links(root: str, routes: list[str]) -> None:
    links = [root + route for route in routes or [store.HOME]]
    print("\nThe latest run is a single fit. It is among all runs:\n".join(links), flush=True)
