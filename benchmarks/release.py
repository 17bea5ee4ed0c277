"""Default fits of the first release, in a process that takes turns with this one on its core."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.harness import Answer

RELEASE = "1c851ed"
SERVE = """
import json, sys
from benchmarks.fits import scored
from flowgp.data.simulated import simulate

for line in sys.stdin:
    design, arguments = json.loads(line)
    print(json.dumps(scored(simulate(*design), **arguments)), flush=True)
"""


@contextlib.contextmanager
def checkout() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        root = Path(__file__).parents[1]
        files = subprocess.check_output(["git", "archive", RELEASE], cwd=root)
        subprocess.run(["tar", "-x", "-C", folder], input=files, check=True)
        yield folder


@contextlib.contextmanager
def fits() -> Iterator[Callable[..., Answer]]:
    """Gives the release's `scored`, for the arguments of `simulate` and of the estimator."""
    command, pipes = [sys.executable, "-c", SERVE], {"stdin": -1, "stdout": -1, "text": True}
    env = os.environ | {"OMP_NUM_THREADS": "1"}
    with checkout() as folder, subprocess.Popen(command, cwd=folder, env=env, **pipes) as child:

        def scored(design: tuple, **arguments: object) -> Answer:
            print(json.dumps([design, arguments]), file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield scored
