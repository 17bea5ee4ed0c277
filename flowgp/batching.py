"""Run many fits side by side, so that their like requests become one computation.

A fit is written as a generator, a `Work`. Wherever it could share a computation with other fits, it
yields a `Request` and is sent the answer. `together` advances all works, and answers the requests
of one shape at once. A lone fit is a batch of one.

Other works run while one waits, so no `with` block that sets global state may span a `yield`.
"""

import contextlib
import contextvars
import math
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

from flowgp.errors import FlowGPWarning

T = TypeVar("T")


class Exited(Exception):
    """Stands for the `SystemExit` of a plugin, which must end no work but its own."""


class Request(ABC):
    """A computation that a fit asks for."""

    stage: ClassVar[int]
    """Lower stages are answered first, so that fits which are ahead wait for the others."""
    share: float = 1.0
    """Its weight when the time of an answer is divided. `answer` may set it."""

    @abstractmethod
    def shape(self) -> Hashable:
        """Requests of one class and one shape can be answered together."""

    @abstractmethod
    def capacity(self) -> int:
        """The most requests of this shape that one answer should take."""

    @classmethod
    @abstractmethod
    def answer(cls, requests: Sequence[Self]) -> Sequence[Any]:
        """A result for each request. One that is an exception is raised in that fit alone.

        If this raises, as when memory runs out, it is called again on each half of the requests.
        """


Work = Generator[Request, Any, T]
Listener = Callable[[int, Warning], None]
"""Gets a work's index, and a warning that arose in it."""


@dataclass(eq=False)
class _Task:
    index: int
    work: Work[Any]
    seconds: float = 0.0
    resumed: float = 0.0


_running = contextvars.ContextVar[_Task]("running")


def spent() -> float:
    """Within a work: the seconds of its own code so far, and its shares of the answers."""
    task = _running.get()
    return task.seconds + time.perf_counter() - task.resumed


def alone(work: Work[T]) -> T:
    """The result of one work."""
    ((_, outcome),) = together([work])
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def together(
    works: Iterable[Work[T]], listener: Listener | None = None
) -> Iterator[tuple[int, T | Exception]]:
    """Yield each work's index with its result, or with what it has raised, as soon as it ends."""
    ready: list[tuple[_Task, Any]] = [(_Task(*pair), None) for pair in enumerate(works)]
    waiting: dict[tuple[int, type, Hashable], list[tuple[_Task, Request]]] = {}
    while ready or waiting:
        for task, answer in ready:
            try:
                request = _advance(task, answer, listener)
            except StopIteration as end:
                yield task.index, end.value
            except Exception as error:
                yield task.index, error
            else:
                key = request.stage, type(request), request.shape()
                waiting.setdefault(key, []).append((task, request))
        ready = []
        if waiting:
            group = waiting.pop(min(waiting, key=lambda key: key[0]))
            for batch in evenly(group, group[0][1].capacity()):
                ready += _answered(batch, listener)


def unless(stop: Callable[[], bool], work: Work[T]) -> Work[T | None]:
    """The work's result, or None if it is abandoned because `stop()` holds before a request."""
    answer = None
    while not stop():
        try:
            request = _resume(work, answer)
        except StopIteration as end:
            return end.value
        try:
            answer = yield request
        except Exception as error:
            answer = error
    return None


def evenly(items: Sequence[T], most: int) -> list[Sequence[T]]:
    """The fewest runs of at most `most` items, of nearly equal lengths."""
    count = math.ceil(len(items) / max(1, most))
    return [items[k * len(items) // count : (k + 1) * len(items) // count] for k in range(count)]


def _advance(task: _Task, answer: Any, listener: Listener | None) -> Request:
    token, task.resumed = _running.set(task), time.perf_counter()
    try:
        with _heard([task], listener):
            return _resume(task.work, answer)
    finally:
        task.seconds = spent()
        _running.reset(token)


def _resume(work: Work[Any], answer: Any) -> Request:
    return work.throw(answer) if isinstance(answer, Exception) else work.send(answer)


def _answered(
    batch: Sequence[tuple[_Task, Request]], listener: Listener | None
) -> list[tuple[_Task, Any]]:
    tasks, requests = zip(*batch, strict=True)
    started, answers = time.perf_counter(), None
    try:
        with _heard(tasks, listener):
            answers = requests[0].answer(requests)
    except Exception as error:
        answers = [error] if len(batch) == 1 else None
    if answers is None:  # outside the handler, whose traceback would hold on to the memory
        halves = evenly(batch, math.ceil(len(batch) / 2))
        return [pair for half in halves for pair in _answered(half, listener)]
    each = (time.perf_counter() - started) / sum(request.share for request in requests)
    for task, request in batch:
        task.seconds += each * request.share
    return list(zip(tasks, answers, strict=True))


@contextlib.contextmanager
def _heard(tasks: Sequence[_Task], listener: Listener | None) -> Iterator[None]:
    """Pass the block's warnings to the listener, as those of each task.

    A caller that listens also answers for the process, so no work may exit it.
    """
    if listener is None:
        yield
        return

    def show(message: Warning, *_: object) -> None:
        for task in tasks:
            listener(task.index, message)

    with warnings.catch_warnings(action="always", category=FlowGPWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except SystemExit as exit:
            raise Exited from exit
