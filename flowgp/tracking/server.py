"""The process behind a `Tracker`: it serves calls from standard input until that closes.

A call that fails is kept and tried again, so an outage costs nothing but time. When the driver
dies, even by SIGKILL, the input closes and the runs that are still open are marked KILLED.
"""

import collections
import contextlib
import json
import os
import queue
import signal
import sys
import threading
import time
from typing import Any

from flowgp.config.passwords import redact

PAUSE = 20.0
"""Seconds between attempts during an outage."""
_PATIENCE = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "PGCONNECT_TIMEOUT": "15",
}


def serve() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    calls: queue.SimpleQueue[list[Any] | None] = queue.SimpleQueue()

    def read() -> None:
        with contextlib.suppress(ValueError):  # a line that the driver's death cut short
            for line in sys.stdin:
                calls.put(json.loads(line))
        calls.put(None)

    def reply(**message: Any) -> None:
        with contextlib.suppress(OSError):
            print(json.dumps(message), file=replies, flush=True)

    threading.Thread(target=read, daemon=True).start()
    os.environ.update(_PATIENCE | os.environ)
    from flowgp.tracking.logbook import Logbook

    logbook, backlog = Logbook(reply), collections.deque[list[Any]]()
    error, next_try = None, 0.0
    while (call := calls.get()) is not None:
        flush = call == ["flush"]
        if not flush:
            backlog.append(call)
        connecting = bool(error) and backlog[0][0] == "connect"
        if (flush and not connecting) or time.monotonic() >= next_try:
            before, error = error, _work_off(logbook, backlog)
            next_try = time.monotonic() + PAUSE if error else 0.0
            if error and not before and not flush and backlog[0][0] != "connect":
                reply(outage=f"MLflow cannot be written to ({error}). The work goes on.")
        if flush:
            reply(error=error)
    with contextlib.suppress(Exception):
        logbook.abandon()
    os._exit(0)  # unloading MLflow takes as long as logging a run


def _work_off(logbook: Any, backlog: collections.deque[list[Any]]) -> str | None:
    """Try each call once, unless the store itself is gone. Return the first failure."""
    failure, kept = None, []
    while backlog:
        method, *arguments = call = backlog.popleft()
        try:
            getattr(logbook, method)(*arguments)
        except Exception as error:
            reason = redact(" ".join(str(error).split()) or repr(error), logbook.uri)
            failure = failure or (
                reason if len(reason) < 400 else f"{reason[:200]}…{reason[-200:]}"
            )
            kept.append(call)
            if method in ("connect", "open") or not logbook.recover():
                break
    backlog.extendleft(reversed(kept))
    return failure


if __name__ == "__main__":
    serve()
