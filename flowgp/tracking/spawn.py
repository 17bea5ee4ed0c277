"""Start the process of the MLflow logger, if need be before the config says what it is to do."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

_UNREAD = ("RAY_", "KMP_", "TORCH")
"""How those variables begin that flowgp and its libraries set, and MLflow does not read."""


class _Spare(NamedTuple):
    process: subprocess.Popen[bytes]
    setting: object


_spares: list[_Spare] = []


@contextlib.contextmanager
def ahead() -> Iterator[None]:
    """Have a process import MLflow for the block's first `logger`. It opens nothing until told."""
    cwd, environment = Path.cwd(), dict(os.environ)
    _spares.append(_Spare(logger(cwd, environment), _setting(cwd, environment)))
    try:
        yield
    finally:
        dismiss()


def logger(cwd: Path, environment: Mapping[str, str]) -> subprocess.Popen[bytes]:
    """The one that was started `ahead`, unless a config or a plugin has since changed these."""
    if _spares and _spares[0].setting == _setting(cwd, environment):
        return _spares.pop().process
    dismiss()
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "flowgp.tracking.process"],
        cwd=cwd,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,  # MLflow's own messages can hold the password
        start_new_session=True,  # so that it outlasts Ctrl-C long enough to close the runs
    )


def dismiss() -> None:
    """End the one that was started `ahead`, if nobody has taken it."""
    with contextlib.suppress(IndexError), _spares.pop().process as process:
        process.kill()


def _setting(cwd: Path, environment: Mapping[str, str]) -> object:
    return cwd, {name: text for name, text in environment.items() if not name.startswith(_UNREAD)}
