"""Choose the subcommand, and show errors and warnings without a traceback."""

import contextlib
import importlib
import os
import sys
import warnings
from collections.abc import Iterator

from flowgp import lifetime
from flowgp.config.passwords import redact
from flowgp.environment import switch_off_calls_out
from flowgp.errors import FlowGPError, FlowGPWarning, Interrupted

COMMANDS = ("resume", "extend", "status", "report", "ui", "inspect", "predict", "plugins")


def main(argv: list[str] | None = None) -> int:
    """Without `argv` the process is the command's own, and may end in here."""
    if argv is not None:
        return _run(argv)
    lifetime.begin()
    return lifetime.end(_run(sys.argv[1:]))


def _run(argv: list[str]) -> int:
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
    except BrokenPipeError:  # the reader of standard output has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


@contextlib.contextmanager
def reporting() -> Iterator[None]:
    """Run a command in this block: its warnings become notes, and nothing calls out."""
    switch_off_calls_out()
    with contextlib.suppress(AttributeError):  # a name that the terminal's encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    with warnings.catch_warnings():
        warnings.simplefilter("always", FlowGPWarning)
        warnings.showwarning = lambda message, *_: _say(f"Note: {message}")
        yield
        sys.stdout.flush()


def _say(message: str) -> None:
    print(redact(message), file=sys.stderr)
