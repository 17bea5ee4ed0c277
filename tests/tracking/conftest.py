from pathlib import Path
from typing import NamedTuple

import pytest

from tests.support import free_port, mlflow_server


class Server(NamedTuple):
    uri: str
    folder: Path


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One MLflow server for all tests. Each uses an experiment of its own."""
    folder, port = tmp_path_factory.mktemp("server"), free_port()
    with mlflow_server(folder, port):
        yield Server(f"http://127.0.0.1:{port}", folder)
