import contextlib
import tempfile
from pathlib import Path

import pytest

from tests.cluster import gate as gates
from tests.cluster.lab import inside, laboratory
from tests.support import require_namespaces, wait_for

SMALL = "--object-store-memory=100000000"


@pytest.fixture(scope="session")
def lab():
    require_namespaces()
    with laboratory() as lab:
        lab.env |= gates.install(lab.folder / "site")
        yield lab


@pytest.fixture
def gate(lab):
    return gates.Gate(Path(tempfile.mkdtemp(prefix="gate", dir=lab.folder)))


@pytest.fixture(scope="session")
def node(lab):
    """Runs a Ray node for the length of a block, by the script that deploy/ has for it."""

    @contextlib.contextmanager
    def started(role, *options, **env):
        with lab.running(role, "ray-node.sh", role, SMALL, *options, **env) as process:
            wait_for(lambda: "Ray runtime started" in process.log.read_text(), process=process)
            yield process
            if process.poll() is None:  # sign off, so that the next test does not count on it
                inside(process).terminate()
                process.wait(120)

    return started


@pytest.fixture(scope="session")
def head(node):
    """The head has one CPU, no GPU and 1 GB. Each test brings the worker that it needs."""
    with node("head", "--num-cpus=1", "--num-gpus=0", f"--memory={2**30}") as process:
        yield process
