"""Run `mlflow server` on loopback for `flowgp ui`, and end it with all its processes."""

import contextlib
import http.client
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

HOST = "127.0.0.1"
_GUNICORN = "threads = 8\ntimeout = 0\nloglevel = 'error'\ncontrol_socket_disable = True\n"
"""Under Gunicorn, MLflow has neither its gateway nor its assistant, which can run commands."""


@contextlib.contextmanager
def running(uri: str, port: int) -> Iterator[subprocess.Popen[str]]:
    """The server's process, whose output is piped since it can hold the password."""
    command = [sys.executable, "-m", "mlflow", "server", f"--host={HOST}", f"--port={port}"]
    command += ["--workers=1", "--gunicorn-opts=--config=settings.py"]
    command += ["--no-serve-artifacts", "--default-artifact-root=mlflow-artifacts:/"]
    environment = os.environ | {
        "MLFLOW_BACKEND_STORE_URI": uri,  # other users can read a command line
        "MLFLOW_REGISTRY_STORE_URI": uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_LOGGING_LEVEL": "ERROR",
    }
    with tempfile.TemporaryDirectory() as folder:  # Gunicorn imports from its working directory
        Path(folder, "settings.py").write_text(_GUNICORN)
        with subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
        ) as server:
            try:
                yield server
            finally:
                _kill(server.pid)


def answers(port: int) -> bool:
    with (
        contextlib.suppress(OSError, http.client.HTTPException),
        contextlib.closing(http.client.HTTPConnection(HOST, port, timeout=0.5)) as server,
    ):
        server.request("GET", "/health")
        return server.getresponse().status == 200
    return False


def _kill(pid: int) -> None:
    """Kill the process and its descendants. Each is suspended first, so that it starts no more."""
    with contextlib.suppress(psutil.NoSuchProcess):
        (process := psutil.Process(pid)).suspend()
        for child in process.children():
            _kill(child.pid)
        process.kill()
