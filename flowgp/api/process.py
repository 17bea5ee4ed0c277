"""The process behind `run_sweep`. It stops the sweep when its caller has gone."""

import contextlib
import json
import os
import signal
import sys
import threading
from pathlib import Path

from flowgp.cli import fit, main, resume
from flowgp.config import overrides
from flowgp.config.composed import literal
from flowgp.config.passwords import redact
from flowgp.errors import FlowGPError, TrialsFailed
from flowgp.launch.request import Request
from flowgp.runs.output import Output


def serve() -> int:
    order = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_caller, daemon=True).start()
    answer: dict[str, object] = {}
    try:
        with main.reporting():
            _sweep(order["overrides"], order["output_dir"])
    except FlowGPError as error:
        answer = {"error": redact(str(error)), "trials_failed": isinstance(error, TrialsFailed)}
    except KeyboardInterrupt:
        answer = {"error": "Interrupted."}
    root = Output.last_held
    Path(order["answer"]).write_text(json.dumps(answer | {"output_dir": root and str(root)}))
    return int(bool(answer))


def _sweep(words: list[str], folder: str | None) -> None:
    if any(word.startswith("hydra/sweeper=basic") for word in words):
        raise FlowGPError("run_sweep does not take hydra/sweeper=basic. Use cluster= instead.")
    for word in (word for word in words if word.lstrip("+").startswith("output_dir=")):
        if folder is not None:
            raise FlowGPError("output_dir is given twice.")
        folder = None if "${" in word else word.partition("=")[2].strip("'\"")
        words = words if folder is None else [each for each in words if each != word]
    if (
        folder is None
        or not (root := Path(folder).expanduser().absolute()).joinpath("run.json").exists()
    ):
        place = [f"output_dir={overrides.text(literal(folder))}"] if folder else []
        return fit.main(["-m", *words, *place])
    output = Output.open(root)
    if not output.is_sweep or _asked(words) != _asked(output.manifest["overrides"]):
        raise FlowGPError(
            f"output_dir={root} holds a run with other overrides. Choose another folder, or add to "
            f"that sweep with: flowgp extend {output.shown()} [overrides]"
        )
    given = [word for word in words if word.lstrip("+").startswith(("cluster", "tracking"))]
    changed = [w for w in given if w not in output.manifest["overrides"] and "${" not in w]
    resume.resume(root, Request.of(changed, extends=False))


def _asked(words: list[str]) -> list[str]:
    """The overrides that say what is fitted."""
    keys = ("output_dir=", "cluster", "tracking", "hydra", "-")
    lines = (word.lstrip("+") for word in words if "=" in word or word.startswith("~"))
    return sorted(line for line in lines if not line.startswith(keys))


def _end_with_caller() -> None:
    with contextlib.suppress(OSError):
        os.read(0, 1)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(nowhere, stream)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    raise SystemExit(serve())
