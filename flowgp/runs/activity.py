"""The driver's heartbeat file, from which `flowgp status` learns what is running."""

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
UPDATE_EVERY, STALE_AFTER = 2.0, 60.0
"""Seconds between a sweep's heartbeats, and after which another machine ignores the last."""


@dataclass
class Activity:
    """`.activity.json`: which driver runs in the output folder `root`, and its running trials."""

    root: str
    host: str = field(default_factory=platform.node)
    pid: int = field(default_factory=os.getpid)
    started: float = field(default_factory=time.time)
    updated: float = 0.0
    alive: bool = True
    running: dict[int, tuple[str, float]] = field(default_factory=dict)
    """Each running trial's location and start time. If the driver is dead, it was interrupted."""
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
        """The activity of the folder's live driver, or else of its last one."""
        try:
            found = cls(**json.loads((root / FILE).read_bytes()))
        except (OSError, ValueError, TypeError):
            return cls(str(root), host="", alive=_is_locked(root))
        found.running = {
            int(trial): (location, since) for trial, (location, since) in found.running.items()
        }
        # On some network disks, a lock is visible only on the machine that holds it.
        remote = found.host != platform.node() and found.root == str(root)
        fresh = found.alive and time.time() < found.updated + STALE_AFTER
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
