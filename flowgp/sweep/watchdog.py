"""Find the workers that are frozen, as by SIGSTOP or a deadlock. Ray and Tune would wait for ever.

A worker reports every few seconds, however slow its fits are. One that has fallen silent may still
be in a long call that holds Python's lock, so its node is asked whether it computes.
"""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import ray

SILENCE = 60.0
"""Seconds without a result after which a worker is examined, and that its node has to answer."""


class _Watched(NamedTuple):
    since: float
    process: tuple[str, int] | None
    """Its node and its process id, once it has reported."""
    examination: ray.ObjectRef | None = None


class Watchdog:
    def __init__(self) -> None:
        self._watched: dict[str, _Watched] = {}

    def saw(self, key: str, process: tuple[str, int] | None = None) -> None:
        self._watched[key] = _Watched(time.monotonic(), process)

    def forget(self, key: str) -> None:
        self._watched.pop(key, None)

    def frozen(self) -> Iterator[str]:
        """The workers that have been found frozen since the last call."""
        for key, (since, process, examination) in list(self._watched.items()):
            silence = time.monotonic() - since
            if silence < SILENCE:
                continue
            if process and not examination:
                self._watched[key] = _Watched(
                    time.monotonic() - SILENCE, process, _examine(*process)
                )
            elif examination and _is_computing(examination):
                self.saw(key, process)
            elif silence > 2 * SILENCE or (examination and ray.wait([examination], timeout=0)[0]):
                self._watched[key] = _Watched(math.inf, None)
                yield key


def _examine(node: str, pid: int) -> ray.ObjectRef:
    def is_computing() -> bool:  # nested, so that Ray pickles it by value
        import psutil

        process = psutil.Process(pid)
        waits_for_disk = process.status() == psutil.STATUS_DISK_SLEEP
        return waits_for_disk or process.cpu_percent(interval=5) > 5

    there = {"ray.io/node-id": node}
    return ray.remote(num_cpus=0, max_calls=1, label_selector=there)(is_computing).remote()


def _is_computing(examination: ray.ObjectRef) -> bool:
    try:
        return ray.get(examination, timeout=0)
    except ray.exceptions.RayError:  # no answer yet, or no such process
        return False
