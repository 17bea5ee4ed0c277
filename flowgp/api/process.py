"""The subprocess that runs a sweep for `run_sweep`. It stops the sweep if its caller exits."""

import contextlib
import json
import os
import signal
import sys
import threading
from pathlib import Path

from flowgp.cli import arguments, fit, main, resume
from flowgp.config import overrides
from flowgp.config.catalog import CONF
from flowgp.config.hydra_results import literal
from flowgp.config.passwords import redact
from flowgp.errors import FlowGPError, TrialsFailed
from flowgp.launch.request import THIS_RUN, Request
from flowgp.runs.output_dir import OutputDir
from flowgp.sweep import jobs, presets


def serve() -> int:
    """Run the sweep that a JSON line on standard input asks for, and write the reply file."""
    request = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_caller, daemon=True).start()
    reply: dict[str, object] = {}
    try:
        with main.reporting():
            _sweep(request["overrides"], request["output_dir"])
    except FlowGPError as error:
        reply = {"error": redact(str(error)), "trials_failed": isinstance(error, TrialsFailed)}
    except KeyboardInterrupt:
        reply = {"error": "Interrupted."}
    except SystemExit as exit:  # Hydra's flags, and argparse's refusals
        reply = {"error": "Hydra's flags are not valid."} if exit.code else {}
    root = OutputDir.last_held
    Path(request["reply"]).write_text(json.dumps(reply | {"output_dir": root and str(root)}))
    return int(bool(reply))


def _sweep(words: list[str], folder: str | None) -> None:
    """Start the sweep, or resume it if the folder holds it already."""
    if "hydra/sweeper=basic" in words:
        raise FlowGPError("run_sweep does not take hydra/sweeper=basic. Use cluster= instead.")
    typed = [word.partition("=")[2] for word in words if word.lstrip("+").startswith("output_dir=")]
    if typed and folder is not None:
        raise FlowGPError("output_dir is given twice.")
    root = Path(typed[-1].strip("'\"") if typed else folder or "").expanduser()
    if not ((typed or folder) and (root / "run.json").exists()):
        extra = [f"output_dir={overrides.text(literal(folder))}"] if folder else []
        return fit.main(["-m", *words, *extra])

    output_dir, given = OutputDir.open(root), arguments.parse(words)
    if not (output_dir.is_sweep and _is_same_sweep(output_dir, given)):
        raise FlowGPError(
            f"output_dir={output_dir.root} holds a run with other overrides or presets. Choose "
            "another folder, or add to that sweep with: "
            f"flowgp extend {output_dir.shown()} [overrides]"
        )
    shared = [word for word in given.overrides if word.lstrip("+").startswith(THIS_RUN)]
    changed = [w for w in shared if w not in output_dir.manifest["overrides"] and "${" not in w]
    resume.resume(root, Request.of(changed, extends=False))


def _is_same_sweep(output_dir: OutputDir, given: arguments.Arguments) -> bool:
    """Whether the folder's sweep has these overrides and presets, but for cluster and tracking."""

    def fitted(lines: list[str]) -> list[str]:
        others = (*THIS_RUN, "output_dir=", "hydra")
        return sorted(line.lstrip("+") for line in lines if not line.lstrip("+").startswith(others))

    stored = list(map(overrides.stored, given.overrides))  # a migrated folder has them as shown
    hydra = output_dir.manifest.get("hydra", {})
    folder = next((folder for folder in given.folders if folder != CONF), None)
    return (
        fitted(output_dir.manifest["overrides"]) in map(fitted, (stored, given.shown))
        and jobs.axes(given.overrides) == hydra.get("axes", [])
        and given.config_name == hydra.get("config_name", given.config_name).removesuffix(".yaml")
        and not presets.edited(output_dir, folder)
    )


def _end_with_caller() -> None:
    """Wait for standard input to close, as it does when the caller exits, then send SIGTERM."""
    with contextlib.suppress(OSError):
        os.read(0, 1)
    nowhere = os.open(os.devnull, os.O_WRONLY)
    for stream in (1, 2):
        os.dup2(nowhere, stream)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    raise SystemExit(serve())
