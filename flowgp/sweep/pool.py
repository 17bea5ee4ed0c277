"""The workers of a sweep: how many to ask Tune for, and which nodes cannot start any.

Ray cannot be told to avoid a GPU, so a worker on a bad one is *parked*: it idles there and keeps
it. Take two CPUs, two GPUs and trials of half a GPU. Ray puts both workers on GPU 0. If that is
bad, they hold both CPUs, and GPU 1 could get no worker. So each *lends* its CPU to a further
worker, for which only a GPU is reserved.
"""

import collections
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from flowgp.errors import FlowGPError, warn
from flowgp.sweep.health import Health
from flowgp.sweep.messages import Gone, Place
from flowgp.sweep.resources import Node, Request

if TYPE_CHECKING:
    from flowgp.sweep.scheduling import Scheduler

LOOK_EVERY = 5.0
"""Seconds between looks at the cluster's nodes."""
CRASHES = 10
"""A node is given up when this many workers in a row die there before they are ready."""
START = 900.0
"""Seconds that a worker may take to get ready. Imports from a busy network disk can be slow."""


@dataclass(eq=False)
class Worker:
    id: int
    request: Request
    lender: "Worker | None" = None
    """A parked worker on whose CPUs and memory this one runs."""
    node: str | None = None
    """Known once Tune has placed it."""
    place: Place | None = None
    """Known once it is ready."""
    parked: bool = False
    """Idle at a place that is under suspicion, so that Ray does not hand that out again."""
    trial: int | None = None
    deadline: float = math.inf
    """For its trial to end, or else for it to be ready."""


@dataclass(frozen=True)
class Limits:
    max_trials: float = math.inf
    """At once."""
    awaited_workers: int = 0
    """To ask for although no node fits them, on a cluster that grows."""
    spare_workers: int = 0
    """To ask for beyond those that fit, which tells an autoscaler that there is work."""


class Pool:
    def __init__(
        self,
        scheduler: "Scheduler",
        health: Health,
        look: Callable[[], dict[str, Node]],
        limits: Limits,
    ) -> None:
        self.scheduler, self.health, self.limits, self._look = scheduler, health, limits, look
        self.workers: dict[int, Worker] = {}
        self.broken_nodes: dict[str, str] = {}
        """The nodes that cannot start a worker, with the reasons."""
        self._ids, self._crashes = itertools.count(), collections.Counter[str | None]()
        self._known: dict[str, Node] = {}
        self._looked = 0.0
        self.look(now=True)

    def look(self, now: bool = False) -> None:
        if now or time.monotonic() > self._looked + LOOK_EVERY:
            self.nodes, self._looked = self._look(), time.monotonic()
            self._known |= self.nodes

    def name(self, node: str) -> str:
        if node not in self._known:
            self.look(now=True)
        return self._known[node].name if node in self._known else node

    def crew(self, request: Request) -> list[Worker]:
        return [worker for worker in self.workers.values() if worker.request == request]

    def slots(self, request: Request) -> int:
        """How many workers the open nodes can hold."""
        nodes = (node for node in self.nodes.values() if self._places(request, node))
        return max(self.limits.awaited_workers, sum(request.fits(node.resources) for node in nodes))

    def places(self, request: Request) -> int:
        """How many different nodes or GPUs are open to this request."""
        return sum(self._places(request, node) for node in self.nodes.values())

    def node_is_closed(self, worker: Worker) -> bool:
        """Whether nothing on this worker's node is open to its request."""
        node = self._known.get(worker.node or "")
        return node is not None and not self._places(worker.request, node)

    def all_nodes_are_closed(self, request: Request) -> bool:
        """Whether all that ever could run it is at fault. A node that has left may come back."""
        fitting = [node for node in self._known.values() if request.fits(node.resources)]
        return bool(fitting) and not any(self._places(request, node) for node in fitting)

    def faults(self) -> list[str]:
        """A sentence on each node and GPU that gets no more trials."""
        return [*map(self._broken, self.broken_nodes), *map(self.barred, self.health.barred)]

    def barred(self, place: Place) -> str:
        text = f"{place} gets no more trials, since {self.health.barred[place]}"
        return text[0].upper() + text[1:]

    def placed(self, worker: Worker, node: str) -> None:
        worker.node, worker.deadline = node, time.monotonic() + START

    def ready(self, worker: Worker, gpus: tuple[str, ...]) -> Place:
        assert worker.node is not None
        self._crashes.pop(worker.node, None)
        self._crashes.pop(None, None)
        worker.place, worker.deadline = Place(worker.node, gpus, self.name(worker.node)), math.inf
        return worker.place

    def remove(self, worker: Worker) -> None:
        worker.parked = False
        del self.workers[worker.id]

    def failed_to_start(self, worker: Worker, gone: Gone) -> None:
        named = [node.id for node in self.nodes.values() if f"ip={node.address}," in gone.details]
        node = worker.node or (named[0] if len(named) == 1 else None)
        self._crashes[node] += 1
        if node in self.broken_nodes or not (gone.raised or self._crashes[node] >= CRASHES):
            return
        reason = gone.cause if gone.raised else f"{CRASHES} workers died there as they started."
        if node is not None:
            self.broken_nodes[node] = reason
            warn(self._broken(node))
        elif self._crashes[node] >= CRASHES and not any(w.node for w in self.workers.values()):
            raise FlowGPError(f"Ray cannot start a worker: {gone.details.strip()[-500:]}")

    def staff(self, demand: dict[Request, int]) -> None:
        """Ask for the workers that are missing, given the trials that wait or run."""
        crews = {
            request: [worker for worker in self.crew(request) if not self.node_is_closed(worker)]
            for request, trials in demand.items()
            if trials
        }
        slots = {request: self.slots(request) for request in crews}
        active = {request: _active(crew, slots[request]) for request, crew in crews.items()}
        room = self.limits.max_trials - sum(active.values())
        for request, crew in crews.items():
            lack = max(0, int(min(room, min(demand[request], slots[request]) - active[request])))
            own = sum(worker.lender is None for worker in crew)
            new = max(0, min(lack, slots[request] - own))
            for lender in self._lenders(crew)[: lack - new]:
                self._ask(request, lender)
            spare = min(demand[request], slots[request] + self.limits.spare_workers) - own
            for _ in range(max(new, spare if self.limits.spare_workers else 0)):
                self._ask(request)
            room -= lack

    def _lenders(self, crew: list[Worker]) -> list[Worker]:
        """Those that are parked on a GPU, and hold a CPU that the node's other GPUs may need."""
        lent = {worker.lender for worker in crew}
        return [w for w in crew if w.parked and w.request.GPU and w not in lent]

    def _ask(self, request: Request, lender: Worker | None = None) -> None:
        worker = Worker(next(self._ids), request, lender)
        self.workers[worker.id] = worker
        if lender:
            self.scheduler.request(worker.id, {"GPU": request.GPU}, lender.node)
            return
        fitting = (node for node in self._known.values() if request.fits(node.resources))
        closed = ",".join(node.id for node in fitting if not self._places(request, node))
        self.scheduler.request(worker.id, request.amounts(), f"!in({closed})" if closed else None)

    def _places(self, request: Request, node: Node) -> int:
        barred = node.id in self.broken_nodes or self.health.bars(Place(node.id, (), ""))
        if barred or not request.fits(node.resources):
            return 0
        if not request.GPU:
            return 1
        bad = {gpu for place in self.health.barred if place.node == node.id for gpu in place.gpus}
        return int((node.resources["GPU"] - len(bad)) // math.ceil(request.GPU))

    def _broken(self, node: str) -> str:
        return f"The node {self.name(node)} cannot run these trials: {self.broken_nodes[node]}"


def _active(crew: list[Worker], slots: int) -> int:
    """The workers that can take trials, or will once they have started."""
    own = sum(worker.lender is None for worker in crew)
    borrowers = sum(bool(worker.lender and worker.node) for worker in crew)  # others may never fit
    return min(own, slots) + borrowers - sum(worker.parked for worker in crew)
