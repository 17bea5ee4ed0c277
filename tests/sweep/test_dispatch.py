"""The driver's decisions, on a simulated cluster and clock, where any fault can be had at any size.

`test_faults.py` and `tests/cluster` show the same on Ray.
"""

import collections
import itertools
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
from flowgp.runs.results import ResultsTable
from flowgp.sweep import dispatch, slots, supply
from flowgp.sweep.batches import Batch, OnCpu
from flowgp.sweep.health import Health
from flowgp.sweep.jobs import HydraJobs
from flowgp.sweep.resources import ResourceRequest
from flowgp.sweep.state import SweepState
from flowgp.tracking.tracker import Tracker
from tests.report.sweeps import grid, sweep
from tests.sweep.simulation import BUSY, HANGS, Simulation

CPU, GPU, HALF = ResourceRequest(1, 0, 0), ResourceRequest(1, 1, 0), ResourceRequest(1, 0.5, 0)


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    folders = (tmp_path / str(k) for k in itertools.count())

    def run(nodes, fit, trials=40, wanted=CPU, size=1, on_cpu=None, **settings):
        cluster, settings = Simulation(nodes, fit), Cluster(**settings)
        clock = types.SimpleNamespace(monotonic=lambda: cluster.now, time=time.time)
        for module in (dispatch, supply, slots):
            monkeypatch.setattr(module, "time", clock)
        output_dir = sweep(next(folders), grid({"seed": range(trials)}), lambda point: None)
        state = SweepState(
            output_dir, Tracker(Tracking(enabled=False)), {}, HydraJobs.resumed(output_dir)
        )
        health = Health(lambda: cluster.nodes)
        request = wanted if callable(wanted) else lambda trial: wanted

        def plan(order):
            alike = collections.defaultdict(list)
            for trial in order:
                alike[request(trial)].append(trial)
            found = [
                Batch(run, key, size, on_cpu)
                for key, own in alike.items()
                for run in evenly(own, size)
            ]
            return sorted(found, key=lambda batch: order.index(batch.trials[0]))

        cluster.error = ""
        with warnings.catch_warnings(record=True, action="always") as notes:
            try:
                cluster.run(dispatch.Dispatcher(supply.Supply(state, settings, health, plan)))
            except FlowGPError as error:
                cluster.error = str(error)
        state.flush()
        cluster.batches = [[each.trial for each in order.trials] for order in cluster.orders]
        cluster.warned = "\n".join(str(note.message) for note in notes)
        cluster.statuses = {k: result.status for k, result in output_dir.results().items()}
        assert cluster.statuses == state.statuses
        cluster.failed = {k for k, status in cluster.statuses.items() if status == "failed"}
        cluster.excluded = {(at.node, "".join(at.gpus)) for at in health.excluded}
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
    ran = simulate(dict.fromkeys("abc", (4, 0)), bad(cause, *locations, own={7, 150}), 200)
    assert ran.failed == {7, 150} and ran.excluded == set(locations)
    assert all(f"The node {node} gets no more trials" in ran.warned for node in broken)
    assert sum(attempt.node in broken for attempt in ran.attempts) < 25 * len(broken)


@pytest.mark.parametrize(("trials", "size"), [(40, 1), (80, 8)])
@pytest.mark.parametrize("nodes", [{"a": (1, 0)}, {"a": (4, 0)}, {"a": (2, 0), "b": (2, 0)}])
def test_a_worker_that_goes_bad_is_replaced_and_its_node_is_kept(simulate, nodes, trials, size):
    def fit(attempt):
        return (0.1, "error") if attempt.worker == 0 and attempt.start > 15 else (3, None)

    ran = simulate(nodes, fit, trials, size=size)
    assert (
        not (ran.failed or ran.excluded) and "the node a or its worker was at fault" in ran.warned
    )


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
    monkeypatch.setattr(
        Simulation, "start", lambda self, process: HANGS if process.node == "a" else 8
    )
    ran = simulate({"a": (1, 0), "b": (1, 0)}, bad(None), max_concurrent=1)
    assert not ran.error and "The node a cannot run these trials: A worker hung" in ran.warned


def test_trials_that_are_too_long_are_not_finished_from_checkpoints(simulate, monkeypatch):
    monkeypatch.setattr(FitFolder, "checkpoint", lambda self: b"most of it")
    ran = simulate({"a": (2, 0), "b": (2, 0)}, lambda a: (3 + a.trial // 20 * 9, None), timeout=9)
    assert ran.failed == set(range(20, 40)) and not ran.excluded
    tried = collections.Counter()
    for assigned in (each for order in ran.orders for each in order.trials):
        tried[assigned.trial] += 1
        assert (assigned.checkpoint is None) == (tried[assigned.trial] > 1)
    assert max(tried.values()) == 2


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


@pytest.mark.parametrize("size", [1, 2, 16])
@pytest.mark.parametrize("limit", [0.1, 10])
def test_slow_trials_time_out_by_their_share_and_keep_their_worker(simulate, size, limit):
    def fit(attempt):
        return limit * (6 if attempt.trial % 4 else 0.9), None

    ran = simulate({"a": (1, 0)}, fit, 32, size=size, timeout=limit)
    assert ran.failed == {trial for trial in range(32) if trial % 4}
    assert len(ran.attempts) == 32 and {attempt.worker for attempt in ran.attempts} == {0}


@pytest.mark.parametrize("wanted", [HALF, ResourceRequest(1, 0.25, 0)])
def test_a_card_in_exclusive_mode_keeps_its_one_worker(simulate, monkeypatch, wanted):
    def fault(self, process):
        holder = self.holder = next(
            p for p in [vars(self).get("holder"), process] if p in self.processes
        )
        return None if holder is process else BUSY

    monkeypatch.setattr(Simulation, "gpu_fault", fault)
    ran = simulate({"a": (4, 1)}, bad(None), wanted=wanted, size=4)
    assert not (ran.failed or ran.error or ran.excluded) and len(ran.attempts) == 40
    assert "Another process has GPU 0 of a to itself" in ran.warned and ran.now < 40 * 3 + 30


def on_either(attempt):
    return (0.1 if attempt.gpu else 3), None


BESIDE = OnCpu(CPU, 16, seconds=3, gpu_seconds=0.1, gpu_overhead=0)


@pytest.mark.parametrize(
    ("trials", "gpus", "size"), [(3000, 1, 250), (3000, 2, 250), (240, 1, 240)]
)
def test_the_cpus_beside_the_gpus_work_too_and_all_end_together(simulate, trials, gpus, size):
    ran = simulate({"a": (16, gpus)}, on_either, trials, GPU, size, BESIDE)
    rate = gpus / 0.1 + (16 - gpus) / 3
    assert len(ran.attempts) == trials and ran.now < 10 + 1.15 * trials / rate + 3
    assert len({attempt.worker for attempt in ran.attempts if attempt.gpu}) == gpus
    assert sum(not attempt.gpu for attempt in ran.attempts) > 0.15 * trials


@pytest.mark.parametrize("fault", ["no kernel image", BUSY])
def test_without_a_usable_gpu_the_cpus_take_over_if_they_may(simulate, monkeypatch, fault):
    monkeypatch.setattr(Simulation, "gpu_fault", lambda self, process: process.gpus and fault)
    ran = simulate({"a": (2, 1)}, on_either, 100, GPU, 50, BESIDE)
    assert not (ran.error or ran.failed or any(attempt.gpu for attempt in ran.attempts))
    if fault != BUSY:
        assert "Nothing is left" in simulate({"a": (2, 1)}, on_either, 100, GPU, 50).error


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
        state.started(batch, "the node a")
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

    ran = simulate(nodes, fit, 60, wanted, size, retries=9, max_concurrent=most)
    assert not ran.error and ran.failed == own and {node for node, _ in ran.excluded} <= {broken}
