"""The batches that wait, and which of them should run next."""

import collections
import itertools
from collections.abc import Callable, Iterable

from flowgp.batching import evenly
from flowgp.sweep.batches import Batch
from flowgp.sweep.resources import ResourceRequest

Room = Callable[[ResourceRequest], bool]
"""Says whether the cluster has room for one more batch of a request."""


class Backlog:
    """A queue of batches for each request."""

    def __init__(self) -> None:
        self._queues = collections.defaultdict[ResourceRequest, collections.deque](
            collections.deque
        )
        self._places = itertools.count()
        self.preferred: ResourceRequest | None = None
        """The request of a worker that has just become free, and need not be replaced."""

    def requests(self) -> list[ResourceRequest]:
        return [request for request, queue in self._queues.items() if queue]

    def add(self, batches: Iterable[Batch]) -> None:
        for batch in batches:
            self._queues[batch.request].append((next(self._places), batch))

    def put_back(self, batch: Batch) -> None:
        self._queues[batch.request].appendleft((-1, batch))

    def take(self, has_room: Room) -> Batch | None:
        """The first batch that there is room for. GPUs go first, since they need CPUs too."""

        def urgency(request: ResourceRequest) -> tuple[bool, bool, int]:
            return not request.GPU, request != self.preferred, self._queues[request][0][0]

        request = next(filter(has_room, sorted(self.requests(), key=urgency)), None)
        return self._queues[request].popleft()[1] if request else None

    def take_from_gpus(self, has_room: Room, gpus: int) -> Batch | None:
        """Some trials that wait for a GPU, for a CPU that would finish them before the GPUs could.

        They come from the largest of the last batches, so that all GPUs end together.
        """
        for request in (request for request in self.requests() if request.GPU):
            queue = self._queues[request]
            last = range(max(0, len(queue) - max(1, gpus)), len(queue))
            index = max(reversed(last), key=lambda k: len(queue[k][1].trials))
            place, batch = queue[index]
            if not (batch.on_cpu and has_room(batch.on_cpu.request)):
                continue
            cpu, count = batch.on_cpu, min(batch.on_cpu.most, len(batch.trials))
            if gpus:
                left = sum(each.gpu_seconds() for _, each in itertools.islice(queue, 100 * gpus))
                count = min(count, int(left / (gpus * cpu.seconds + cpu.gpu_seconds)))
            if count:
                kept, taken = batch.trials[:-count], batch.trials[-count:]
                queue[index] = place, batch._replace(trials=kept)
                if not kept:
                    del queue[index]
                return cpu.batch(taken)
        return None

    def take_point(self, has_room: Room, gpus: int, later: float) -> Batch | None:
        """Likewise a search's whole point, behind which `later` more would wait for the GPUs."""
        for queue in filter(None, self._queues.values()):
            cpu, trials = (batch := queue[0][1]).on_cpu, len(batch.trials)
            pays = cpu and gpus * trials * cpu.seconds <= (1 + later) * batch.gpu_seconds()
            if cpu and pays and has_room(cpu.request):
                return cpu.batch(queue.popleft()[1].trials)
        return None

    def give_up_gpus(self, request: ResourceRequest, may_split: bool) -> None:
        """Move to the CPUs those batches of the request that can do without a GPU."""
        for _, batch in self._queues.pop(request):
            if cpu := batch.on_cpu:
                parts = evenly(batch.trials, cpu.most if may_split else len(batch.trials))
                self.add(map(cpu.batch, parts))
            else:
                self.add([batch])
