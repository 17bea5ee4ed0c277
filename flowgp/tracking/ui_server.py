"""Run `mlflow server` on loopback for `flowgp ui`, and end it with all its processes."""

import contextlib
import http.client
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

HOST = "127.0.0.1"
_GUNICORN = "threads = 8\ntimeout = 0\nloglevel = 'error'\ncontrol_socket_disable = True\n"
"""Under Gunicorn, MLflow has neither its gateway nor its assistant, which can run commands."""
_UNTIL_INPUT_ENDS = 'exec 3<&0; (read line <&3; kill -9 0) >/dev/null 2>&1 & exec "$@"'
"""A shell script that runs a command, and kills its process group when the input closes."""


@contextlib.contextmanager
def running(uri: str, port: int) -> Iterator[subprocess.Popen[str]]:
    """The server, which ends with the block or this process. Its output can hold the password."""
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
            ["sh", "-c", _UNTIL_INPUT_ENDS, "sh", *command],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            start_new_session=True,
        ) as server:
            assert server.stdin
            with server.stdin:
                yield server


def answers(port: int) -> bool:
    with (
        contextlib.suppress(OSError, http.client.HTTPException),
        contextlib.closing(http.client.HTTPConnection(HOST, port, timeout=0.5)) as server,
    ):
        server.request("GET", "/health")
        return server.getresponse().status == 200
    return False
