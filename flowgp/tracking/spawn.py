"""Start the MLflow logger's process, if possible early, so that it imports MLflow meanwhile."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

_IGNORED_PREFIXES = ("RAY_", "KMP_", "TORCH")
"""Prefixes of environment variables that flowgp's libraries set, and MLflow does not read."""


class _Prestarted(NamedTuple):
    process: subprocess.Popen[bytes]
    launch_key: object


_prestarted: list[_Prestarted] = []


@contextlib.contextmanager
def prestarted() -> Iterator[None]:
    """Prestart a process for the block's first `start`. It opens no store until it gets a task."""
    cwd, environment = Path.cwd(), dict(os.environ)
    _prestarted.append(_Prestarted(start(cwd, environment), _launch_key(cwd, environment)))
    try:
        yield
    finally:
        discard_prestarted()


def start(cwd: Path, environment: Mapping[str, str]) -> subprocess.Popen[bytes]:
    """A logger's process: the prestarted one if its directory and variables match, or a new one."""
    if _prestarted and _prestarted[0].launch_key == _launch_key(cwd, environment):
        return _prestarted.pop().process
    discard_prestarted()
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "flowgp.tracking.process"],
        cwd=cwd,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # MLflow's own messages can hold the password
        start_new_session=True,  # so that it outlasts Ctrl-C long enough to close the runs
    )


def discard_prestarted() -> None:
    """Kill the prestarted process, if `start` has not taken it."""
    with contextlib.suppress(IndexError), _prestarted.pop().process as process:
        process.kill()


def _launch_key(cwd: Path, environment: Mapping[str, str]) -> object:
    return cwd, {
        name: text for name, text in environment.items() if not name.startswith(_IGNORED_PREFIXES)
    }
