"""The worker pool: how many workers to ask Tune for, and which nodes cannot start any.

Ray cannot be told to avoid a GPU, so a worker on a bad one is *parked*: it idles there and keeps it
reserved. Take two CPUs, two GPUs and trials of half a GPU. Ray puts both workers on GPU 0. If that
is bad, they hold both CPUs, and GPU 1 could get no worker. So each *lends* its CPU to an extra
worker, for which only a GPU is reserved.
"""

import collections
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from flowgp.errors import FlowGPError, warn
from flowgp.sweep.health import Health
from flowgp.sweep.messages import Location, WorkerGone
from flowgp.sweep.resources import Node, ResourceRequest

if TYPE_CHECKING:
    from flowgp.sweep.scheduling import Scheduler

REFRESH_EVERY = 5.0
"""Seconds between refreshes of the list of nodes."""
MAX_CRASHES = 10
"""A node is given up when this many workers in a row die there before they are ready."""
START_TIMEOUT = 900.0
"""Seconds that a worker may take to get ready. Imports from a busy network disk can be slow."""


@dataclass(eq=False)
class Worker:
    """The driver's record of one worker."""

    id: int
    request: ResourceRequest
    lender: "Worker | None" = None
    """A parked worker on whose CPUs and memory this one runs."""
    node: str | None = None
    """Known once Tune has placed it."""
    location: Location | None = None
    """Known once it is ready."""
    parked: bool = False
    """Whether it idles at a suspect location, so that Ray puts no other worker there."""
    trials: list[int] = field(default_factory=list)
    """The trials of its batch that have not ended."""
    deadline: float = math.inf
    """The monotonic time by which its batch must end, or by which it must be ready."""


@dataclass(frozen=True)
class Limits:
    """The bounds on the size of the pool."""

    max_batches: float = math.inf
    """The most batches that may run at once."""
    awaited_workers: int = 0
    """Workers to request although no node fits them, under `cluster.wait_for_nodes`."""
    spare_workers: int = 0
    """Workers to request beyond those that fit, which tells an autoscaler that there is work."""


class Pool:
    """Tracks the sweep's workers and the cluster's nodes, and requests workers from `scheduler`."""

    def __init__(
        self,
        scheduler: "Scheduler",
        health: Health,
        list_nodes: Callable[[], dict[str, Node]],
        limits: Limits,
    ) -> None:
        self.scheduler, self.health, self.limits = scheduler, health, limits
        self._list_nodes = list_nodes
        self.workers: dict[int, Worker] = {}
        self.broken_nodes: dict[str, str] = {}
        """The nodes that cannot start a worker, with the reasons."""
        self._ids, self._crashes = itertools.count(), collections.Counter[str | None]()
        self._known: dict[str, Node] = {}
        self._refreshed_at = 0.0
        self.refresh_nodes(now=True)

    def refresh_nodes(self, now: bool = False) -> None:
        if now or time.monotonic() > self._refreshed_at + REFRESH_EVERY:
            self.nodes, self._refreshed_at = self._list_nodes(), time.monotonic()
            self._known |= self.nodes

    def name(self, node: str) -> str:
        if node not in self._known:
            self.refresh_nodes(now=True)
        return self._known[node].name if node in self._known else node

    def workers_for(self, request: ResourceRequest) -> list[Worker]:
        return [worker for worker in self.workers.values() if worker.request == request]

    def slots(self, request: ResourceRequest) -> int:
        """How many workers for this request the usable nodes can hold."""
        nodes = (node for node in self.nodes.values() if self._locations_on(request, node))
        return max(self.limits.awaited_workers, sum(request.fits(node.resources) for node in nodes))

    def capacity(self, request: ResourceRequest) -> int:
        """How many batches of this request can run at once."""
        return int(min(self.slots(request), self.limits.max_batches))

    def busy(self) -> list[Worker]:
        return [worker for worker in self.workers.values() if worker.trials]

    def count_locations(self, request: ResourceRequest) -> int:
        """How many different nodes or GPUs can run this request, and are not excluded."""
        return sum(self._locations_on(request, node) for node in self.nodes.values())

    def node_is_unusable(self, worker: Worker) -> bool:
        """Whether the worker's node has no location left for its request."""
        node = self._known.get(worker.node or "")
        return node is not None and not self._locations_on(worker.request, node)

    def all_nodes_are_unusable(self, request: ResourceRequest) -> bool:
        """Whether every node that fits the request is faulty. One that has left may come back."""
        fitting = [node for node in self._known.values() if request.fits(node.resources)]
        return bool(fitting) and not any(self._locations_on(request, node) for node in fitting)

    def describe_faults(self) -> list[str]:
        """A sentence on each node and GPU that gets no more trials."""
        return [
            *map(self._describe_broken, self.broken_nodes),
            *map(self.describe_excluded, self.health.excluded),
        ]

    def describe_excluded(self, location: Location) -> str:
        text = f"{location} gets no more trials, since {self.health.excluded[location]}"
        return text[0].upper() + text[1:]

    def placed(self, worker: Worker, node: str) -> None:
        worker.node, worker.deadline = node, time.monotonic() + START_TIMEOUT

    def ready(self, worker: Worker, gpus: tuple[str, ...]) -> Location:
        assert worker.node is not None
        self._crashes.pop(worker.node, None)
        self._crashes.pop(None, None)
        worker.location = Location(worker.node, gpus, self.name(worker.node))
        worker.deadline = math.inf
        return worker.location

    def remove(self, worker: Worker) -> None:
        worker.parked = False
        del self.workers[worker.id]

    def failed_to_start(self, worker: Worker, gone: WorkerGone) -> None:
        named = [node.id for node in self.nodes.values() if f"ip={node.address}," in gone.details]
        node = worker.node or (named[0] if len(named) == 1 else None)
        self._crashes[node] += 1
        if node in self.broken_nodes or not (gone.raised or self._crashes[node] >= MAX_CRASHES):
            return
        reason = gone.cause if gone.raised else f"{MAX_CRASHES} workers died there as they started."
        if node is not None:
            self.broken_nodes[node] = reason
            warn(self._describe_broken(node))
        elif self._crashes[node] >= MAX_CRASHES and not any(w.node for w in self.workers.values()):
            raise FlowGPError(f"Ray cannot start a worker: {gone.details.strip()[-500:]}")

    def scale(self, demand: dict[ResourceRequest, int]) -> None:
        """Request the missing workers. `demand` counts the waiting and running batches."""
        by_request = {
            request: [
                worker for worker in self.workers_for(request) if not self.node_is_unusable(worker)
            ]
            for request, batches in demand.items()
            if batches
        }
        slots = {request: self.slots(request) for request in by_request}
        active = {
            request: _active(workers, slots[request]) for request, workers in by_request.items()
        }
        room = self.limits.max_batches - sum(active.values())
        for request, workers in by_request.items():
            missing = max(0, int(min(room, min(demand[request], slots[request]) - active[request])))
            own = sum(worker.lender is None for worker in workers)
            new = max(0, min(missing, slots[request] - own))
            for lender in self._lenders(workers)[: missing - new]:
                self._add_worker(request, lender)
            spare = min(demand[request], slots[request] + self.limits.spare_workers) - own
            for _ in range(max(new, spare if self.limits.spare_workers else 0)):
                self._add_worker(request)
            room -= missing

    def _lenders(self, workers: list[Worker]) -> list[Worker]:
        """The workers that are parked on a GPU, and hold a CPU that other GPUs may need."""
        lent = {worker.lender for worker in workers}
        return [w for w in workers if w.parked and w.request.GPU and w not in lent]

    def _add_worker(self, request: ResourceRequest, lender: Worker | None = None) -> None:
        worker = Worker(next(self._ids), request, lender)
        self.workers[worker.id] = worker
        if lender:
            self.scheduler.request(worker.id, {"GPU": request.GPU}, lender.node)
            return
        fitting = (node for node in self._known.values() if request.fits(node.resources))
        unusable = ",".join(node.id for node in fitting if not self._locations_on(request, node))
        self.scheduler.request(
            worker.id, request.amounts(), f"!in({unusable})" if unusable else None
        )

    def _locations_on(self, request: ResourceRequest, node: Node) -> int:
        excluded = self.health.is_excluded(Location(node.id, (), ""))
        if excluded or node.id in self.broken_nodes or not request.fits(node.resources):
            return 0
        if not request.GPU:
            return 1
        bad = {gpu for each in self.health.excluded if each.node == node.id for gpu in each.gpus}
        return int((node.resources["GPU"] - len(bad)) // math.ceil(request.GPU))

    def _describe_broken(self, node: str) -> str:
        return f"The node {self.name(node)} cannot run these trials: {self.broken_nodes[node]}"


def _active(workers: list[Worker], slots: int) -> int:
    """The workers that can take trials, or will once they have started."""
    own = sum(worker.lender is None for worker in workers)
    borrowers = sum(bool(w.lender and w.node) for w in workers)  # an unplaced one may never fit
    return min(own, slots) + borrowers - sum(worker.parked for worker in workers)
