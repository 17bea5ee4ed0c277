"""A cluster, a clock and a Tune that are simulated, so that any fault can be had at any size."""

import collections
import heapq
import itertools

from flowgp.runs.payload import FitResult, Payload
from flowgp.sweep.messages import Done, Ready
from flowgp.sweep.resources import Node

START, HANGS = 8, 1e9
BUSY = "CUDA error: CUDA-capable device(s) is/are busy or unavailable"
Attempt = collections.namedtuple("Attempt", "trial worker node gpu start")


class Process:
    """A worker. `key` is its Tune trial."""

    def __init__(self, tune, key, node, gpus, placement):
        self.tune, self.key, self.node, self.gpus, self.placement = tune, key, node, gpus, placement
        self.number, self.has_fitted = next(tune.numbers), False

    def assign(self, order):
        tune, self.has_fitted = self.tune, True
        gpu = "".join(self.gpus)
        attempts = [Attempt(a.trial, self.number, self.node, gpu, tune.now) for a in order.trials]
        tune.attempts += attempts
        tune.orders.append(order)
        seconds, ends = zip(*(tune.end(each, order.timeout) for each in attempts), strict=True)
        if None in ends:
            tune.post(sum(seconds), self, self.kill)
        else:
            tune.post(sum(seconds), self, lambda: self.send(*ends))

    def send(self, *events):
        self.tune.dispatcher.heard(self.key, self.node, events)

    def finish(self):
        self.tune.post(0, self, lambda: self.tune.completed(self))

    def kill(self):
        if self not in self.tune.processes:
            return
        self.tune.agenda = [entry for entry in self.tune.agenda if entry[2] is not self]
        heapq.heapify(self.tune.agenda)
        self.tune.post(0, self, lambda: self.tune.died(self))


class Simulation:
    """`fit(attempt)` gives the seconds, and a cause or None.

    A batch takes the sum of its trials' seconds, and then they all end. A fit notices by itself
    that its time is up, unless it hangs.
    """

    def __init__(self, nodes, fit):
        self.nodes = {
            name: Node(name, name, name, {"CPU": cpus, "GPU": gpus})
            for name, (cpus, gpus) in nodes.items()
        }
        self.fit, self.now, self.attempts, self.orders = fit, 0.0, [], []
        self.pending, self.processes, self.agenda = {}, [], []
        self.serials, self.numbers = itertools.count(), itertools.count()

    def start(self, process):
        return START + process.number % 3

    def gpu_fault(self, process):
        return None

    def run(self, dispatcher):
        self.dispatcher = dispatcher
        while not dispatcher.state.done:
            while placement := dispatcher.supply.suggest(key := str(next(self.serials))):
                self.pending[key] = placement
            if self.agenda and self.agenda[0][0] <= self.now:
                heapq.heappop(self.agenda)[3]()
                continue
            self.pending = {k: each for k, each in self.pending.items() if not self.place(k, each)}
            self.now = min([self.now + 1, *(entry[0] for entry in self.agenda[:1])])
            assert self.now < 1e5, "the sweep is stuck"
            dispatcher.state.poll()
            dispatcher.maintain()
            if dispatcher.supply.is_stale():
                for key in list(dispatcher.slots):
                    dispatcher.closed(key)
                self.pending, self.processes, self.agenda = {}, [], []

    def post(self, seconds, process, action):
        heapq.heappush(self.agenda, (self.now + seconds, next(self.serials), process, action))

    def end(self, attempt, timeout):
        """The attempt's seconds, and its event or else None if it kills the worker."""
        seconds, cause = self.fit(attempt)
        if timeout and timeout < seconds < HANGS:
            seconds, cause = timeout + 0.5, "timeout"
        result = FitResult("failed", error=f"an {cause}") if cause else FitResult("finished")
        done = Done(attempt.trial, Payload(result, {}, cause=cause))
        return seconds, None if cause == "lost" else done

    def died(self, process):
        self.processes.remove(process)
        self.dispatcher.lost(process.key, "it was killed.")
        self.pending[process.key] = process.placement

    def completed(self, process):
        self.dispatcher.closed(process.key)
        self.agenda = [entry for entry in self.agenda if entry[2] is not process]
        heapq.heapify(self.agenda)
        for key, placement in reversed(self.pending.items()):
            if placement == process.placement:
                del self.pending[key]
                process.key = key
                return self.begin(process, 0)
        self.processes.remove(process)

    def begin(self, process, seconds):
        def ready():
            process.send(Ready(process.gpus, self.gpu_fault(process), process.has_fitted))

        self.dispatcher.started(process.key, process)
        process.send()
        self.post(seconds, process, ready)

    def place(self, key, placement):
        """On the first node and GPU with room, as Ray packs them."""
        wanted = collections.Counter(placement.amounts)
        for name, node in self.nodes.items():
            used = collections.Counter()
            for other in (other for other in self.processes if other.node == name):
                amounts = collections.Counter(other.placement.amounts)
                used.update({"CPU": amounts["CPU"], other.gpus: amounts["GPU"]})
            gpus = [(str(k),) for k in range(node.resources["GPU"])] if wanted["GPU"] else [()]
            free = [gpu for gpu in gpus if used[gpu] + wanted["GPU"] <= 1]
            has_cpu = used["CPU"] + wanted["CPU"] <= node.resources["CPU"]
            if free and has_cpu and name not in placement.excluded:
                self.processes.append(process := Process(self, key, name, free[0], placement))
                self.begin(process, self.start(process))
                return True
        return False
