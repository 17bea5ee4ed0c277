"""The driver's decisions, on a simulated cluster and clock, where any fault can be had at any size.

`test_faults.py` and `tests/cluster` show the same on Ray.
"""

import collections
import heapq
import itertools
import math
import random
import re
import time
import types
import warnings

import pytest

from flowgp.batching import evenly
from flowgp.cli import status
from flowgp.config.cluster import Cluster
from flowgp.config.tracking import Tracking
from flowgp.errors import FlowGPError
from flowgp.runs.folder import FitFolder
from flowgp.runs.payload import FitResult, Payload
from flowgp.runs.results import ResultsTable
from flowgp.sweep import dispatch, health, pool
from flowgp.sweep.batches import Batch
from flowgp.sweep.jobs import HydraJobs
from flowgp.sweep.messages import (
    Done,
    Location,
    Proceed,
    Ready,
    RunBatch,
    Wait,
    WorkerGone,
    WorkerPlaced,
)
from flowgp.sweep.resources import Node, ResourceRequest
from flowgp.sweep.rpc import Call
from flowgp.sweep.state import SweepState
from flowgp.tracking.tracker import Tracker
from tests.report.sweeps import grid, sweep

START, HANGS = 8, 1e9
CPU, GPU, HALF = ResourceRequest(1, 0, 0), ResourceRequest(1, 1, 0), ResourceRequest(1, 0.5, 0)
Attempt = collections.namedtuple("Attempt", "trial worker node gpu start")


class Simulation:
    """Fakes Tune and the RPC server. `fit(attempt)` gives the seconds, and a cause or None.

    A batch takes the sum of its trials' seconds, and then they all end. A fit notices by itself
    that its time is up, unless it hangs.
    """

    def __init__(self, nodes, fit):
        self.nodes = {
            name: Node(name, name, name, {"CPU": cpus, "GPU": gpus})
            for name, (cpus, gpus) in nodes.items()
        }
        self.fit, self.now, self.attempts = fit, 0.0, []
        self.batches, self.unsent = [], {}
        self.orders, self.held, self.pending_events, self.agenda, self.serials = (
            [],
            {},
            [],
            [],
            itertools.count(),
        )

    def start(self, worker, node):
        return START + worker % 3

    def request(self, worker, resources, nodes):
        self.orders.append((worker, resources, nodes or "!in()"))

    def kill(self, worker):
        del self.held[worker]

    def events(self):
        pending_events, self.pending_events = self.pending_events, []
        return pending_events

    def receive(self, seconds):
        self.orders = [order for order in self.orders if not self.place(*order)]
        self.now = min([self.now + 1, *(entry[0] for entry in self.agenda[:1])])
        assert self.now < 1e5, "the sweep is stuck"
        if self.agenda and self.agenda[0][0] <= self.now:
            _, _, worker, message = heapq.heappop(self.agenda)
            if worker in self.held and message is None:
                self.kill(worker)
                self.pending_events.append(WorkerGone(worker, "it was killed.", False))
            elif worker in self.held:
                return Call(worker, message, None)
        return None

    def reply(self, call, reply):
        worker = call.worker
        node, gpu, _ = self.held[worker]
        if isinstance(reply, Wait):
            self.post(1, worker, Ready(gpu))
        elif isinstance(reply, RunBatch):
            trials = [assigned.trial for assigned in reply.trials]
            attempts = [Attempt(trial, worker, node, "".join(gpu), self.now) for trial in trials]
            self.attempts += attempts
            self.batches.append(trials)
            seconds, ends = zip(*(self.end(each, reply.timeout) for each in attempts), strict=True)
            self.unsent[worker] = iter([None] if None in ends else ends)
            self.post(sum(seconds), worker, next(self.unsent[worker]))
        elif isinstance(reply, Proceed):
            self.post(0, worker, next(self.unsent[worker]))
        else:
            self.kill(worker)

    def end(self, attempt, timeout):
        """The attempt's seconds, and its message or else None if it kills the worker."""
        seconds, cause = self.fit(attempt)
        if timeout and timeout < seconds < HANGS:
            seconds, cause = timeout + 0.5, "timeout"
        result = FitResult("failed", error=f"an {cause}") if cause else FitResult("finished")
        done = Done(attempt.trial, Payload(result, {}, cause=cause))
        return seconds, None if cause == "lost" else done

    def post(self, seconds, worker, message):
        heapq.heappush(self.agenda, (self.now + seconds, next(self.serials), worker, message))

    def place(self, worker, resources, selector):
        """On the first node and GPU with room, as Ray packs them."""
        for name, node in self.nodes.items():
            used = collections.Counter()
            for there, gpu, amounts in self.held.values():
                if there == name:
                    used.update({"CPU": amounts.get("CPU", 0), gpu: amounts.get("GPU", 0)})
            gpus = [(str(k),) for k in range(node.resources["GPU"])] if "GPU" in resources else [()]
            free = [gpu for gpu in gpus if used[gpu] + resources.get("GPU", 0) <= 1]
            allowed = name not in selector[4:-1].split(",") if "!" in selector else name == selector
            if allowed and free and used["CPU"] + resources.get("CPU", 0) <= node.resources["CPU"]:
                self.held[worker] = name, free[0], resources
                self.pending_events.append(WorkerPlaced(worker, name))
                self.post(self.start(worker, name), worker, Ready(free[0]))
                return True
        return False


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    folders = (tmp_path / str(k) for k in itertools.count())

    def run(nodes, fit, trials=40, wanted=CPU, spare=0, size=1, **settings):
        cluster, settings = Simulation(nodes, fit), Cluster(**settings)
        clock = types.SimpleNamespace(monotonic=lambda: cluster.now, time=time.time)
        for module in (dispatch, health, pool):
            monkeypatch.setattr(module, "time", clock)
        output_dir = sweep(next(folders), grid({"seed": range(trials)}), lambda point: None)
        state = SweepState(
            output_dir, Tracker(Tracking(enabled=False)), {}, HydraJobs.resumed(output_dir)
        )
        limits = pool.Limits(settings.max_concurrent or math.inf, spare_workers=spare)
        workers = pool.Pool(cluster, health.Health(settings.retries), lambda: cluster.nodes, limits)
        request = wanted if callable(wanted) else lambda trial: wanted

        def plan(order):
            alike = collections.defaultdict(list)
            for trial in order:
                alike[request(trial)].append(trial)
            found = [Batch(run, key) for key, own in alike.items() for run in evenly(own, size)]
            return sorted(found, key=lambda batch: order.index(batch.trials[0]))

        cluster.dispatcher, cluster.error = dispatch.Dispatcher(state, settings, workers, plan), ""
        with warnings.catch_warnings(record=True, action="always") as notes:
            try:
                cluster.dispatcher.run(cluster, lambda: False)
            except FlowGPError as error:
                cluster.error = str(error)
        state.flush()
        cluster.warned = "\n".join(str(note.message) for note in notes)
        cluster.statuses = {k: result.status for k, result in output_dir.results().items()}
        assert cluster.statuses == state.statuses
        cluster.failed = {k for k, status in cluster.statuses.items() if status == "failed"}
        cluster.excluded = {(at.node, "".join(at.gpus)) for at in workers.health.excluded}
        assert cluster.error or len(cluster.statuses) == trials
        return cluster

    return run


def bad(cause, *locations, own=()):
    """Fits of 3 s, which fail at once at these locations. The `own` trials fail anywhere."""

    def fit(attempt):
        if (attempt.node, attempt.gpu) in locations:
            return 0.1, cause
        return (0.1, "error") if attempt.trial in own else (3, None)

    return fit


def test_no_worker_idles_while_a_trial_waits(simulate):
    seconds = [500 if trial % 50 == 3 else 1 for trial in range(200)]
    ran = simulate({"a": (4, 0), "b": (4, 0)}, lambda attempt: (seconds[attempt.trial], None), 200)
    assert len(ran.attempts) == 200 and len({attempt.worker for attempt in ran.attempts}) == 8
    for worker in range(8):
        own = [attempt for attempt in ran.attempts if attempt.worker == worker]
        assert all(b.start == a.start + seconds[a.trial] for a, b in itertools.pairwise(own))
        assert own[-1].start + seconds[own[-1].trial] >= ran.attempts[-1].start


@pytest.mark.parametrize("cause", ["device", "error", "lost"])
@pytest.mark.parametrize("most", [None, 1])
@pytest.mark.parametrize(("cpus", "wanted"), [(2, GPU), (1, GPU), (2, HALF), (8, HALF)])
@pytest.mark.parametrize("gpu", ["0", "1"])
def test_a_bad_gpu_costs_no_trial(simulate, cause, most, cpus, wanted, gpu):
    ran = simulate({"a": (cpus, 2)}, bad(cause, ("a", gpu)), wanted=wanted, max_concurrent=most)
    there = [attempt for attempt in ran.attempts if attempt.gpu == gpu]
    assert (
        not (ran.failed or ran.error) and len(there) <= {"device": 2, "error": 8, "lost": 8}[cause]
    )
    assert ran.excluded <= {("a", gpu)} and (f"GPU {gpu} of a" in ran.warned or not there)


@pytest.mark.parametrize("cause", ["error", "lost"])
@pytest.mark.parametrize("broken", ["a", "c", "ab"])
def test_bad_nodes_are_named_and_a_trials_own_error_is_not_theirs(simulate, cause, broken):
    locations = [(node, "") for node in broken]
    ran = simulate(dict.fromkeys("abc", (4, 0)), bad(cause, *locations, own={7, 150}), 200, spare=4)
    assert ran.failed == {7, 150} and ran.excluded == set(locations)
    assert all(f"The node {node} gets no more trials" in ran.warned for node in broken)
    assert sum(attempt.node in broken for attempt in ran.attempts) < 25 * len(broken)


@pytest.mark.parametrize(("trials", "size"), [(40, 1), (80, 8)])
@pytest.mark.parametrize("nodes", [{"a": (1, 0)}, {"a": (4, 0)}, {"a": (2, 0), "b": (2, 0)}])
def test_a_worker_that_goes_bad_is_replaced_and_its_node_is_kept(simulate, nodes, trials, size):
    def fit(attempt):
        return (0.1, "error") if attempt.worker == 0 and attempt.start > 15 else (3, None)

    ran = simulate(nodes, fit, trials, size=size)
    assert not (ran.failed or ran.excluded) and "A worker on the node a is replaced" in ran.warned


@pytest.mark.parametrize("nodes", [{"a": (2, 0)}, dict.fromkeys("abc", (8, 0))])
def test_many_bad_trials_are_not_all_run_twice_and_exclude_nothing(simulate, nodes):
    own = set(range(300)) | set(range(300, 400, 4))
    ran = simulate(nodes, bad(None, own=own), 400)
    assert ran.failed == own and not ran.excluded and len(ran.attempts) < 450


@pytest.mark.parametrize("gpus", [1, 2])
def test_a_device_error_that_follows_the_trial_is_its_own(simulate, gpus):
    ran = simulate({"a": (2, gpus)}, lambda a: (1, "device" if a.trial == 5 else None), wanted=GPU)
    tries = [attempt for attempt in ran.attempts if attempt.trial == 5]
    assert ran.failed == {5} and not ran.excluded
    assert len(tries) == len({t.worker for t in tries}) == 2 and len({t.gpu for t in tries}) == gpus


@pytest.mark.parametrize("cause", ["error", "device", "lost"])
@pytest.mark.parametrize("nodes", [{"a": (1, 1)}, dict.fromkeys("abc", (4, 2))])
def test_a_sweep_that_fails_everywhere_stops(simulate, cause, nodes):
    ran = simulate(nodes, lambda attempt: (0.1, cause), 2000, HALF)
    assert "all failed with the same error" in ran.error and len(ran.attempts) < 200


def test_fail_fast_stops_for_a_trials_fault_and_not_for_a_machines(simulate):
    fit = bad("device", ("a", "0"), own={20})
    ran = simulate({"a": (2, 2)}, fit, wanted=GPU, fail_fast=True)
    assert "Trial 20 failed, and cluster.fail_fast" in ran.error and ran.failed == {20}
    assert len(ran.statuses) < 30


def test_fail_fast_does_not_stop_for_a_node_that_goes_bad_midway(simulate):
    def fit(attempt):
        return (0.1, "error") if attempt.node == "a" and attempt.start > 20 else (3, None)

    ran = simulate({"a": (2, 0), "b": (2, 0)}, fit, 100, fail_fast=True)
    assert not (ran.error or ran.failed) and ran.excluded == {("a", "")}


def test_a_worker_that_hangs_as_it_starts_does_not_hang_the_sweep(simulate, monkeypatch):
    monkeypatch.setattr(Simulation, "start", lambda self, worker, node: 1e9 if node == "a" else 8)
    ran = simulate({"a": (1, 0), "b": (1, 0)}, bad(None), max_concurrent=1)
    assert not ran.error and "The node a cannot run these trials: A worker hung" in ran.warned


def test_trials_that_are_too_long_are_not_finished_from_checkpoints(simulate, monkeypatch):
    monkeypatch.setattr(FitFolder, "checkpoint", lambda self: b"most of it")
    tried, reply = collections.Counter(), Simulation.reply

    def counted(self, call, job):
        for trial, _, checkpoint in job.trials if isinstance(job, RunBatch) else ():
            tried[trial] += 1
            assert (checkpoint is None) == (tried[trial] > 1)
        reply(self, call, job)

    monkeypatch.setattr(Simulation, "reply", counted)
    ran = simulate({"a": (2, 0), "b": (2, 0)}, lambda a: (3 + a.trial // 20 * 9, None), timeout=9)
    assert ran.failed == set(range(20, 40)) and not ran.excluded and max(tried.values()) == 2


def test_the_time_limit_is_each_trials_own(simulate):
    ran = simulate({"a": (2, 0)}, lambda a: (HANGS if a.trial == 9 else 4, None), timeout=5)
    assert ran.failed == {9} and len(ran.attempts) == 40


@pytest.mark.parametrize("nodes", [{"a": (1, 1)}, {"a": (2, 2), "b": (1, 1)}])
@pytest.mark.parametrize("fault", [(1, "lost"), (1, "device"), (HANGS, None)])
def test_a_trial_that_takes_its_worker_along_costs_its_batch_no_retry(simulate, nodes, fault):
    def fit(attempt):
        return fault if attempt.trial == 6 else (1, None)

    ran = simulate(nodes, fit, 48, GPU, size=16, retries=0, timeout=5)
    assert ran.failed == {6} and not ran.excluded and "goes on in smaller ones" in ran.warned
    tries = [batch for batch in ran.batches if 6 in batch]
    assert len(tries[0]) == 16 and tries[-1] == [6] and len(tries) <= 6


def test_slow_trials_of_a_batch_time_out_by_their_share_and_keep_their_worker(simulate):
    ran = simulate(
        {"a": (1, 0)}, lambda a: (60 if a.trial % 4 else 9, None), 32, size=16, timeout=10
    )
    assert ran.failed == {trial for trial in range(32) if trial % 4}
    assert len(ran.attempts) == 32 and {attempt.worker for attempt in ran.attempts} == {0}


def test_max_concurrent_counts_batches(simulate):
    ran = simulate({"a": (8, 0)}, bad(None), 64, size=16, max_concurrent=2)
    assert list(map(len, ran.batches)) == [16] * 4 and len({a.worker for a in ran.attempts}) == 2


@pytest.mark.parametrize("cause", ["device", "error", "lost"])
def test_a_bad_gpu_is_found_out_in_batches_too(simulate, cause):
    ran = simulate({"a": (2, 2)}, bad(cause, ("a", "0")), 160, GPU, size=16)
    assert not (ran.failed or ran.error) and ran.excluded == {("a", "0")}
    assert len({attempt.worker for attempt in ran.attempts if attempt.gpu == "0"}) <= 6


@pytest.mark.parametrize("cause", ["error", "device", "lost"])
@pytest.mark.parametrize("nodes", [{"a": (1, 0)}, dict.fromkeys("ab", (2, 0))])
def test_batches_that_fail_everywhere_stop_the_sweep(simulate, cause, nodes):
    ran = simulate(nodes, lambda attempt: (0.1, cause), 2000, size=16)
    assert "all failed with the same error" in ran.error and len(ran.failed) < 100


def test_many_bad_trials_in_batches_are_not_all_run_twice(simulate):
    own = set(range(300)) | set(range(300, 400, 4))
    ran = simulate({"a": (2, 0)}, bad(None, own=own), 400, size=16)
    assert ran.failed == own and not ran.excluded and len(ran.attempts) < 500


def test_the_time_left_allows_for_fit_seconds_being_a_share(tmp_path):
    def earlier(point):
        return {"fit_seconds": 60.0} if point["seed"] < 8 else None

    output_dir = sweep(tmp_path / "out", grid({"seed": range(40)}), earlier)
    tracker, jobs = Tracker(Tracking(enabled=False)), HydraJobs.resumed(output_dir)
    state = SweepState(output_dir, tracker, output_dir.results(), jobs)
    for batch in (range(8, 16), range(16, 24)):
        state.started(batch, Location("a", (), "a"))
    said = status.describe(ResultsTable(output_dir, activity=state.activity))
    assert re.search(r"Time left: about (16 min 0|15 min \d+) s", said)


@pytest.mark.parametrize("size", [1, 6])
@pytest.mark.parametrize("seed", range(12))
def test_any_mix_of_faults_ends_with_just_the_bad_trials_failed(simulate, seed, size):
    rng = random.Random(seed)
    nodes = {
        name: (rng.choice([1, 2, 6]), rng.choice([1, 2])) for name in "abc"[: rng.randint(2, 3)]
    }
    broken, cause = rng.choice(list(nodes)), rng.choice(["error", "device"])
    requests, own = rng.sample([CPU, GPU, HALF], rng.randint(1, 2)), set(rng.sample(range(60), 3))
    most = rng.choice([None, None, 1, 3])

    def fit(attempt):
        if rng.random() < 0.03:
            return rng.random(), "lost"
        if attempt.node == broken:
            return 0.1, cause
        return rng.choice([1, 5, 200]), "error" if attempt.trial in own else None

    def wanted(trial):
        return requests[trial % len(requests)]

    ran = simulate(nodes, fit, 60, wanted, 0 if most else 4, size, retries=9, max_concurrent=most)
    assert not ran.error and ran.failed == own and {node for node, _ in ran.excluded} <= {broken}
