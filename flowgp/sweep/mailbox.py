"""How workers reach the driver, which Ray cannot call: through an actor on the driver's node.

The actor holds each letter until it is answered, and nothing else. If it dies, Ray starts it again
and repeats the calls, so the driver may see a letter twice. The serial number tells.
"""

import itertools
import pickle
from typing import Any, NamedTuple

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from flowgp.sweep.messages import Message, Reply

PATIENCE = 1.0
"""Seconds that the driver waits for letters before it looks after other things."""
MOST_LETTERS = 16
"""Bounds the results and the checkpoints that are in the driver's memory at once."""


class Letter(NamedTuple):
    worker: int
    serial: int
    message: Message


class Mailbox:
    """The driver's end."""

    def __init__(self) -> None:
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        options: Any = {"max_restarts": -1, "max_task_retries": -1, "max_concurrency": 100_000}
        options |= {"num_cpus": 0, "scheduling_strategy": here, "enable_task_events": False}
        self.actor: Any = ray.remote(_actor_class()).options(**options).remote()
        self._replies: dict[tuple[int, int], bytes] = {}
        self._call: ray.ObjectRef | None = None

    def reply(self, letter: Letter, reply: Reply) -> None:
        """It leaves with the next `exchange`."""
        self._replies[letter.worker, letter.serial] = pickle.dumps(reply)

    def exchange(self) -> list[Letter]:
        """Send the replies, and get the oldest letters that have none. Each must be given one."""
        if self._call is None:
            self._call = self.actor.exchange.remote(self._replies, MOST_LETTERS, PATIENCE)
            self._replies = {}
        try:
            letters: Any = ray.get(self._call, timeout=2 * PATIENCE)
        except ray.exceptions.GetTimeoutError:
            return []
        self._call = None
        return [Letter(worker, serial, pickle.loads(text)) for (worker, serial), text in letters]


class Line:
    """A worker's end."""

    def __init__(self, actor: Any, worker: int) -> None:
        self.actor, self.worker, self.serials = actor, worker, itertools.count()

    def ask(self, message: Message) -> Reply:
        key = self.worker, next(self.serials)
        return pickle.loads(ray.get(self.actor.ask.remote(key, pickle.dumps(message))))


def _actor_class() -> type:
    """Defined in here, it travels as code, and its process need not import flowgp."""
    import asyncio

    class FlowGPMailbox:
        def __init__(self) -> None:
            self.open: dict[Any, tuple[bytes, asyncio.Future[bytes]]] = {}
            self.arrived = asyncio.Event()

        async def ask(self, key: Any, content: bytes) -> bytes:
            _, reply = self.open.setdefault(key, (content, asyncio.Future()))
            self.arrived.set()
            return await reply

        async def exchange(self, replies: dict, most: int, seconds: float) -> list:
            for key in replies.keys() & self.open.keys():
                self.open.pop(key)[1].set_result(replies[key])
            if not self.open:
                self.arrived.clear()
                try:
                    await asyncio.wait_for(self.arrived.wait(), seconds)
                except TimeoutError:
                    return []
            oldest = itertools.islice(self.open.items(), most)
            return [(key, content) for key, (content, _) in oldest]

    return FlowGPMailbox
