"""The driver's handle on the process that writes to MLflow. Only `connected` and `flush` wait."""

import contextlib
import json
import queue
import subprocess
import sys
import threading
from typing import Any, Self

from flowgp.config.passwords import redact
from flowgp.config.run import Tracking
from flowgp.environment import switch_off_calls_out
from flowgp.errors import FlowGPError
from flowgp.tracking import store


class Tracker:
    """Passes calls to a `Logbook` in another process, or nowhere if tracking is off."""

    def __init__(self, settings: Tracking) -> None:
        self.run_ids: dict[int, str] = {}
        self._replies: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._process: subprocess.Popen[str] | None = None
        self.uri = store.resolve(settings.uri) if settings.enabled else ""
        if not settings.enabled:
            return
        switch_off_calls_out()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "flowgp.tracking.server"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,  # MLflow's own messages can hold the password
            text=True,
            start_new_session=True,  # so that it outlasts Ctrl-C long enough to close the runs
        )
        threading.Thread(target=self._listen, daemon=True).start()
        self.send("connect", self.uri, settings.experiment, settings.log_model)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._process and self._process.stdin:
            with contextlib.suppress(OSError):
                self._process.stdin.close()
            self._process.wait()

    def send(self, method: str, *arguments: Any) -> None:
        if self._process and self._process.stdin:
            with contextlib.suppress(OSError):  # if it has died, `flush` says so
                print(json.dumps([method, *arguments]), file=self._process.stdin, flush=True)

    def connected(self) -> None:
        if error := self.flush():
            raise FlowGPError(
                f"Cannot use the tracking store {redact(self.uri)}: {error}\n"
                "Set tracking.uri to one that works, or tracking.enabled=false."
            )

    def flush(self) -> str | None:
        """Wait until all that was sent is logged. If some is not, return the reason."""
        if self._process is None:
            return None
        self.send("flush")
        reply = self._replies.get()
        if reply.get("ended"):
            self._replies.put(reply)
        return reply["error"]

    def _listen(self) -> None:
        assert self._process and self._process.stdout
        with self._process.stdout as lines:
            for message in map(json.loads, lines):
                if "run_id" in message:
                    self.run_ids[message["trial"]] = message["run_id"]
                elif "outage" in message:
                    print(f"Note: {message['outage']}", file=sys.stderr)
                else:
                    self._replies.put(message)
        self._replies.put({"ended": True, "error": "the process that logs to MLflow has ended"})
