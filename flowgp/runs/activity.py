"""What a driver is doing, written down so that another shell can see it."""

import contextlib
import fcntl
import json
import os
import platform
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

from flowgp.errors import FlowGPError
from flowgp.files import write_atomically

LOCK, FILE = ".driver.lock", ".activity.json"
EVERY, FRESH = 2.0, 60.0
"""Seconds between a sweep's updates, and for which another machine believes one."""


@dataclass
class Activity:
    root: str
    host: str = field(default_factory=platform.node)
    pid: int = field(default_factory=os.getpid)
    started: float = field(default_factory=time.time)
    updated: float = 0.0
    alive: bool = True
    running: dict[int, tuple[str, float]] = field(default_factory=dict)
    """Where each trial runs, and since when. Once the driver has gone, they were interrupted."""
    busy_seconds: float = 0.0
    ended: int = 0
    """How many trials this driver has seen end, which took `busy_seconds` together."""

    def write(self) -> None:
        self.updated = time.time()
        with contextlib.suppress(FlowGPError):  # a full disk shows in the results' own writes
            write_atomically(Path(self.root, FILE), json.dumps(asdict(self)))

    def clear(self) -> None:
        Path(self.root, FILE).unlink(missing_ok=True)

    @classmethod
    def read(cls, root: Path) -> Self:
        """Of the driver that is in this folder, or else of the last one."""
        try:
            found = cls(**json.loads((root / FILE).read_bytes()))
        except (OSError, ValueError, TypeError):
            return cls(str(root), host="", alive=_is_locked(root))
        found.running = {
            int(trial): (place, since) for trial, (place, since) in found.running.items()
        }
        # Some network disks keep their locks to each machine.
        remote = found.host != platform.node() and found.root == str(root)
        fresh = found.alive and time.time() < found.updated + FRESH
        found.alive = _is_locked(root) or (remote and fresh)
        return found


def _is_locked(root: Path) -> bool:
    try:
        with (root / LOCK).open("rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False
