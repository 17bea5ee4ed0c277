"""A quick start and a quick end for a process that is flowgp's own, and not a user's program."""

import atexit
import gc
import os
import sys
import threading

from flowgp import deferral

is_own = False
_has_guests = False


def begin() -> None:
    global is_own
    is_own = True
    deferral.install()
    gc.set_threshold(700_000)  # more objects than the imports make, which are not garbage
    gc.callbacks.append(lambda phase, info: gc.set_threshold(100_000))


def admit_guest() -> None:
    """Call this before a plugin or a callback runs: it may leave files for Python to close."""
    global _has_guests
    _has_guests = True


def end(code: int) -> int:
    """Exit without the second that Python takes to unload torch, or else return the code."""
    if not is_own or _has_guests or sys.gettrace() or sys.getprofile():
        return code
    threading._shutdown()  # type: ignore[attr-defined]
    atexit._run_exitfuncs()
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(code)
