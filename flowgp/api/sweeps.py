"""`run_sweep` and `load_results`: sweeps from Python.

A sweep runs in a process of its own, as the command's does. So it leaves the caller's Ray, Hydra,
signal handlers and environment alone, and always imports the user's modules as they are now.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import pandas as pd

from flowgp.errors import FlowGPError, warn
from flowgp.report.comparison import Comparison
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.results import ResultsTable


def run_sweep(
    overrides: Iterable[str], output_dir: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Run [a sweep](docs/python.md#sweeps) as `flowgp -m` does, and wait for it to end.

    Args:
        overrides: The command's arguments, such as `["data=simulated", "flow=iaf,planar"]`.
        output_dir: The folder to write to, by default a new one under `outputs/`. If it holds the
            same sweep already, that is resumed.

    Returns:
        The frame that `load_results` gives. Failed trials are rows of it, and give a warning.

    Raises:
        FlowGPError: An override is not valid, the folder holds another run, or every trial failed.

    Examples:
        >>> from flowgp import run_sweep
        >>> small = ["data=simulated", "data.n=30", "data.d=4", "train.steps=20"]
        >>> local = ["cluster.max_concurrent=1", "tracking.enabled=false"]
        >>> table = run_sweep(["flow=iaf,planar", *small, *local], output_dir="night")
        >>> table[["flow", "status"]]
             flow    status
        0     iaf  finished
        1  planar  finished
    """
    arguments = [] if isinstance(overrides, str) else list(overrides)
    if isinstance(overrides, str) or not all(isinstance(word, str) for word in arguments):
        raise FlowGPError('overrides must be a list of strings, such as ["flow=iaf,planar"].')
    folder = None if output_dir is None else os.fspath(output_dir)
    with tempfile.NamedTemporaryFile("r") as reply:
        code = _run({"overrides": arguments, "output_dir": folder, "reply": reply.name})
        ended = json.loads(reply.read() or "{}")
    if code and not ended.get("trials_failed"):
        raise FlowGPError(ended.get("error") or f"The sweep's process ended with code {code}.")
    if not ended["output_dir"]:  # a dry run
        return pd.DataFrame()
    table = load_results(ended["output_dir"])
    if code and (table["status"] == "failed").all():
        raise FlowGPError(f"{ended['error']}\nThe first cause: {table['error'][0]}")
    if code:
        warn(ended["error"])
    return table


def load_results(output_dir: str | os.PathLike[str]) -> pd.DataFrame:
    """Read the results of a sweep, also while it is running.

    Args:
        output_dir: The sweep's folder.

    Returns:
        A frame like [`results.csv`](docs/configuration.md#files-of-a-fit), with a row per trial.
        Its `attrs["output_dir"]` is the folder.

    Examples:
        With the folder that the example of `run_sweep` wrote:

        >>> from flowgp import load_results
        >>> load_results("night").set_index("flow")["steps"].to_dict()
        {'iaf': 20, 'planar': 20}
    """
    opened = OutputDir.open(Path(output_dir).expanduser())
    if (results := ResultsTable(opened)).found:
        results.pooled = Comparison([results]).evidence()
    table = results.table()
    table.attrs["output_dir"] = str(opened.root)
    return table


def _run(request: dict[str, object]) -> int:
    """Run the sweep's process, relay its output and any Ctrl-C, and return its exit code."""
    path = os.pathsep.join(entry for entry in sys.path if Path(entry).resolve() != Path.cwd())
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "flowgp.api.process"],
        env=os.environ | {"PYTHONPATH": path},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        start_new_session=True,
    ) as process:
        assert process.stdin and process.stdout
        # Overrides may hold passwords, and other users can read a command line.
        print(json.dumps(request), file=process.stdin, flush=True)
        try:
            _show(process.stdout)
        except KeyboardInterrupt:
            process.send_signal(signal.SIGINT)
            _show(process.stdout)
            raise
        return process.wait()


def _show(lines: IO[str]) -> None:
    for line in lines:
        print(line, end="", file=sys.stderr, flush=True)
