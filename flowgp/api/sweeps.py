"""`run_sweep` and `load_results`.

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
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.results import ResultsTable


def run_sweep(
    overrides: Iterable[str], output_dir: str | os.PathLike[str] | None = None
) -> pd.DataFrame:
    """Run what `flowgp -m` would with these overrides, and return `results.csv` as a frame.

    The folder is in the frame's `attrs["output_dir"]`. If it holds this sweep already, that is
    resumed. Trials that fail give a warning, unless all do.
    """
    words = [] if isinstance(overrides, str) else list(overrides)
    if isinstance(overrides, str) or not all(isinstance(word, str) for word in words):
        raise FlowGPError('overrides must be a list of strings, such as ["flow=iaf,planar"].')
    folder = None if output_dir is None else os.fspath(output_dir)
    with tempfile.NamedTemporaryFile("r") as answer:
        code = _run({"overrides": words, "output_dir": folder, "answer": answer.name})
        ended = json.loads(answer.read() or "{}")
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
    """A row per trial, as in `results.csv`. It is up to date also while the sweep runs."""
    opened = OutputDir.open(Path(output_dir).expanduser())
    table = ResultsTable(opened).table()
    table.attrs["output_dir"] = str(opened.root)
    return table


def _run(order: dict[str, object]) -> int:
    """Show what the process prints. An interrupt stops it in good order, and is raised again."""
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
        print(json.dumps(order), file=process.stdin, flush=True)  # a command line is public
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
