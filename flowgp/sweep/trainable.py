"""The Ray actor behind a Tune trial. It fits in a thread, so that it can always answer Tune.

This module is sent to the workers by value, and imports flowgp only within functions. So a node
that lacks flowgp can still say so.
"""

import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import ray
from ray import tune

HEARTBEAT = 10.0
"""Tune gets a result at least every so many seconds."""
GATHER = 1.0
"""Seconds for which events that need no answer are gathered into one result."""


class Cancelled(BaseException):
    """Tune has stopped the trial. This is not an `Exception`, so that it fails no fit."""


class Outbox:
    """Carries the events of one Tune trial from the thread that fits to Tune's calls of `step`."""

    def __init__(self) -> None:
        self._queue: queue.SimpleQueue[tuple[list[Any], dict[str, Any]]] = queue.SimpleQueue()
        self._urgent, self._answered = threading.Event(), threading.Event()
        self._is_closed = self._owes_answer = False
        self.hurry()  # the first result tells the driver where the trial runs

    def send(self, event: Any) -> None:
        self.require_open()
        self._queue.put(([event], {}))

    def ask(self, event: Any, **metrics: float) -> None:
        """Report these metrics to Tune's scheduler, and wait. Raises if that stops the trial."""
        self._answered.clear()
        self.hurry([event], metrics)
        while not self._answered.wait(0.1):
            self.require_open()

    def hurry(self, events: Sequence[Any] = (), fields: dict[str, Any] | None = None) -> None:
        """Have the next result go at once, with these further events and fields."""
        self._queue.put((list(events), fields or {}))
        self._urgent.set()

    def require_open(self) -> None:
        if self._is_closed:
            raise Cancelled

    def close(self) -> None:
        self._is_closed = True

    def collect(self) -> dict[str, Any]:
        """The next result. That Tune wants one shows that the last has not stopped the trial."""
        if self._owes_answer:
            self._answered.set()
        due = time.monotonic() + HEARTBEAT
        while not self._urgent.wait(GATHER) and self._queue.empty() and time.monotonic() < due:
            pass
        self._urgent.clear()
        items = [self._queue.get() for _ in range(self._queue.qsize())]
        fields = {name: value for _, each in items for name, value in each.items()}
        self._owes_answer = bool(fields)
        return fields | {"events": [event for events, _ in items for event in events]}


class Batch(tune.Trainable):
    """Runs one batch of fits. Tune then reuses the process for another."""

    @classmethod
    def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
        selector = {"ray.io/node-id": f"!in({','.join(config['excluded'])})"}
        return tune.PlacementGroupFactory(
            [config["amounts"]], bundle_label_selector=[selector] if config["excluded"] else None
        )

    def setup(self, config: dict[str, Any], context: list[ray.ObjectRef]) -> None:  # type: ignore[override]
        self._context = context[0]
        self._worker: Any = None
        self._thread, self._outbox = ThreadPoolExecutor(1), Outbox()
        self._error: BaseException | None = None
        self.reset_config(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._outbox.close()
        self._outbox = Outbox()
        self._submit(self._prepare)
        return True

    def assign(self, order: Any) -> None:
        """The driver calls this with the fits that are left, and their latest checkpoints."""
        self._submit(lambda outbox: self._worker.fit(order, outbox))

    def finish(self) -> None:
        """The driver calls this once the batch has no fit left."""
        self._outbox.hurry(fields={"done": True})

    def step(self) -> dict[str, Any]:
        result = self._outbox.collect()
        if self._error:
            raise RuntimeError(repr(self._error)) from self._error
        return result | {"node": ray.get_runtime_context().get_node_id()}

    def ping(self) -> bool:
        return True

    def cleanup(self) -> None:
        self._outbox.close()

    def load_worker(self) -> Any:
        from flowgp.sweep.worker import Worker

        return Worker(ray.get(self._context), tuple(map(str, ray.get_gpu_ids())))

    def _prepare(self, outbox: Outbox) -> None:
        try:
            self._worker = self._worker or self.load_worker()
        except ray.exceptions.RayError:
            raise
        except Exception as error:
            kind = type(error).__name__
            outbox.send(str(error) if kind == "FlowGPError" else f"{kind}: {error}")
        else:
            outbox.send(self._worker.ready())

    def _submit(self, task: Callable[[Outbox], None]) -> None:
        def run(outbox: Outbox) -> None:
            try:
                task(outbox)
            except Cancelled:
                pass
            except BaseException as error:
                self._error = error
            outbox.hurry()

        self._thread.submit(run, self._outbox)
