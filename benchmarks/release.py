"""Default fits of a release, in a process that alternates with this one on its core."""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.harness import Answer
from flowgp.data.dataset import Dataset

FIRST, LATEST = "1c851ed", "ca6e939"
SERVE = """
import pickle, sys
from benchmarks.fits import scored
from flowgp.data.dataset import Dataset

while sys.stdin.buffer.peek():
    rows, arguments = pickle.load(sys.stdin.buffer)
    pickle.dump(scored(Dataset(*rows), **arguments), sys.stdout.buffer)
    sys.stdout.flush()
"""


@contextlib.contextmanager
def checkout(commit: str = FIRST) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        root = Path(__file__).parents[1]
        files = subprocess.check_output(["git", "archive", commit], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        yield folder


@contextlib.contextmanager
def fits(commit: str = FIRST) -> Iterator[Callable[..., Answer]]:
    """Yield the release's `scored`, a function of a data set and the estimator's arguments."""
    command, pipes = [sys.executable, "-c", SERVE], {"stdin": -1, "stdout": -1}
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    with (
        checkout(commit) as folder,
        subprocess.Popen(command, cwd=folder, env=env, **pipes) as child,
    ):

        def scored(data: Dataset, **arguments: object) -> Answer:
            rows = data.x_train, data.y_train, data.x_test, data.y_test
            pickle.dump((rows, arguments), child.stdin)
            child.stdin.flush()
            return pickle.load(child.stdout)

        yield scored
