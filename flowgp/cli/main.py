"""Choose the subcommand, and show errors and warnings without a traceback."""

import contextlib
import errno
import importlib
import json
import os
import sys
import traceback
import warnings
from collections.abc import Iterator

from flowgp.config import references
from flowgp.config.passwords import redact
from flowgp.environment import switch_off_calls_out
from flowgp.errors import FlowGPError, FlowGPWarning, Interrupted

COMMANDS = ["resume", "extend", "rerun", "score", "status", "report", "ui"]
COMMANDS += ["inspect", "predict", "plugins"]
_ARGUMENTS = "FLOWGP_ARGUMENTS"
"""The variable that takes the arguments to the process that has none of their secrets on show."""


def main(argv: list[str] | None = None) -> int:
    """Run the command and return its exit code."""
    if argv is None:
        argv = _own_arguments()
        sys.excepthook = lambda *error: _say("".join(traceback.format_exception(*error)).rstrip())
    command, arguments = (argv[0], argv[1:]) if argv and argv[0] in COMMANDS else ("fit", argv)
    try:
        with reporting():
            importlib.import_module(f"flowgp.cli.{command}").main(arguments)
    except Interrupted as error:
        _say(str(error))
        return error.exit_code
    except FlowGPError as error:
        _say(f"Error: {error}")
        return error.exit_code
    except KeyboardInterrupt:
        _say("Interrupted.")
        return 130
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        with contextlib.suppress(OSError):  # or Python would try the rest again as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno == errno.EPIPE:  # standard output was closed early, as by `head`
            return 141
        _say(f"Error: Cannot write {error.filename or 'the output'}: {error.strerror}.")
        return 1
    return 0


def _own_arguments() -> list[str]:
    """The process's arguments. If they hold a secret, it starts again with them in its environment.

    Other users can read a command line, and Ray copies it into its logs and its table of jobs.
    """
    if given := os.environ.pop(_ARGUMENTS, None):
        return json.loads(given)
    argv = sys.argv[1:]
    if (shown := list(map(references.masked, argv))) != argv and sys.orig_argv[
        -len(argv) :
    ] == argv:
        command = [sys.executable, *sys.orig_argv[1 : -len(argv)], *shown]
        os.execve(sys.executable, command, os.environ | {_ARGUMENTS: json.dumps(argv)})
    return argv


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """The context of a command: warnings are printed as notes, and telemetry is off."""
    switch_off_calls_out()
    if "SLURM_JOB_ID" in os.environ:  # Slurm sets this only for a job that has asked for GPUs
        os.environ.setdefault("CUDA_VISIBLE_DEVICES", "")
    with contextlib.suppress(AttributeError):  # escape what the terminal cannot encode
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    with warnings.catch_warnings(), references.temporary():
        warnings.simplefilter("always", FlowGPWarning)
        warnings.showwarning = lambda message, *_: _say(f"Note: {message}")
        yield
        sys.stdout.flush()


def _say(message: str) -> None:
    print(redact(message), file=sys.stderr)
