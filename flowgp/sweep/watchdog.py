"""Find the workers that are frozen, as by SIGSTOP or a deadlock. Ray and Tune would wait for ever.

A worker reports every few seconds, however slow its fits are. Silence alone proves nothing: the
driver may be behind, or the worker in a long call that holds Python's lock. So a silent worker is
called, and its node is asked whether it computes.
"""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import ray

SILENCE = 60.0
"""Seconds without a result after which a worker is examined."""
ANSWER, NO_ANSWER = 15.0, 300.0
"""Seconds after which its node is asked too, and after which neither answer is waited for."""


@dataclass
class _Watched:
    actor: Any
    process: tuple[str, int] | None = None
    """Its node and its process id, once it has reported."""
    since: float = field(default_factory=time.monotonic)
    """When it was last heard, or when its examination began."""
    questions: list[ray.ObjectRef] = field(default_factory=list)
    """Each is answered by True if the worker is alive."""


class Watchdog:
    def __init__(self) -> None:
        self._watched: dict[str, _Watched] = {}

    def watch(self, key: str, actor: Any) -> None:
        self._watched[key] = _Watched(actor)

    def saw(self, key: str, process: tuple[str, int] | None) -> None:
        if watched := self._watched.get(key):
            self._watched[key] = _Watched(watched.actor, process)

    def forget(self, key: str) -> None:
        self._watched.pop(key, None)

    def frozen(self) -> Iterator[str]:
        """The workers that have been found frozen since the last call."""
        for key, watched in list(self._watched.items()):
            waited, answers = time.monotonic() - watched.since, [*map(_answer, watched.questions)]
            if True in answers:
                self.saw(key, watched.process)
            elif not answers and waited > SILENCE:
                watched.since, watched.questions = time.monotonic(), [watched.actor.ping.remote()]
            elif len(answers) == 1 and waited > ANSWER and watched.process:
                watched.questions.append(_is_computing(*watched.process))
            elif False in answers[1:] or (answers and waited > NO_ANSWER):
                self.forget(key)
                yield key


def _is_computing(node: str, pid: int) -> ray.ObjectRef:
    def examine() -> bool:  # nested, so that Ray pickles it by value
        import psutil

        process = psutil.Process(pid)
        return process.cpu_percent(interval=5) > 2 or process.status() == psutil.STATUS_DISK_SLEEP

    there = {"ray.io/node-id": node}
    return ray.remote(num_cpus=0, max_calls=1, label_selector=there)(examine).remote()


def _answer(question: ray.ObjectRef) -> bool | None:
    try:
        return ray.get(question, timeout=0)
    except ray.exceptions.GetTimeoutError:
        return None
    except ray.exceptions.RayError:
        return False
