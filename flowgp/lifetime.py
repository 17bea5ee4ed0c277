"""Fast start-up and exit for flowgp's own processes. A user's program is left alone."""

import atexit
import gc
import os
import sys
import threading

from flowgp import deferral

is_own = False
"""Whether flowgp started this process, rather than being imported into a user's program."""
_ran_foreign_code = False


def begin() -> None:
    """Mark this process as flowgp's own: defer slow imports, and collect garbage less often."""
    global is_own
    is_own = True
    deferral.install()
    gc.set_threshold(700_000)  # more objects than the imports make, which are not garbage
    gc.callbacks.append(lambda phase, info: gc.set_threshold(100_000))


def require_normal_exit() -> None:
    """Call this before a plugin or a callback runs. It may need a normal exit to close files."""
    global _ran_foreign_code
    _ran_foreign_code = True


def end(code: int) -> int:
    """Exit at once, which saves a second of unloading torch. Returns `code` if that is unsafe."""
    if not is_own or _ran_foreign_code or sys.gettrace() or sys.getprofile():
        return code
    threading._shutdown()  # type: ignore[attr-defined]
    atexit._run_exitfuncs()
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(code)
