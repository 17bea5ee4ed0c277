"""A small process that marks a folder's open runs as KILLED if their driver dies.

It only waits for its standard input to close. A driver that has closed its own runs kills it.
"""

import contextlib
import json
import signal
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import filelock

LOCK = ".tracking.lock"
"""The file in an output folder that is locked by whoever writes that folder's runs."""


def start(
    uri: str, experiment: str, root: Path, folder_id: str, cwd: Path, env: Mapping[str, str]
) -> subprocess.Popen[bytes]:
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        bufsize=0,
        cwd=cwd,
        env=env,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # so that it outlasts a signal to the driver's group
    )
    assert process.stdin
    with contextlib.suppress(OSError):
        process.stdin.write(json.dumps([uri, experiment, str(root), folder_id]).encode())
    return process


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    uri, experiment_id, root, folder_id = json.load(sys.stdin)
    signal.alarm(120)  # a store that hangs must not keep this process, and the lock, for ever

    # A `resume` that has the lock takes the open runs over.
    with filelock.FileLock(Path(root, LOCK), timeout=2):
        from flowgp.tracking.experiment import Experiment

        Experiment.open(uri, None, experiment_id, Path.cwd()).kill_open_runs(folder_id)


if __name__ == "__main__":
    main()
