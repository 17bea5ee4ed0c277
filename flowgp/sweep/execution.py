"""Put the parts of a running sweep together: the cluster, Tune, the mailbox and the dispatcher."""

import math
from collections.abc import Callable
from pathlib import Path

from flowgp import machine
from flowgp.config.run import Cluster
from flowgp.errors import warn
from flowgp.sweep import cluster, resources
from flowgp.sweep.code import Code
from flowgp.sweep.dispatch import Dispatcher
from flowgp.sweep.health import Health
from flowgp.sweep.mailbox import Mailbox
from flowgp.sweep.messages import Briefing
from flowgp.sweep.pool import Limits, Pool
from flowgp.sweep.resources import Gpus, Request
from flowgp.sweep.scheduling import Scheduler
from flowgp.sweep.state import SweepState
from flowgp.sweep.status import live_count
from flowgp.sweep.workload import Workload

SPARE_WORKERS = 32


def run(
    state: SweepState,
    settings: Cluster,
    workload: Workload,
    begin: Callable[[], None],
    caught: list[int],
) -> None:
    """Run the trials that are left, until a signal is `caught`. `begin` comes before the first."""
    code = Code.of(config for config, _ in workload.kinds())
    with cluster.connected(settings) as scratch:
        scheduler, mailbox = Scheduler(), Mailbox()
        pool = Pool(scheduler, Health(settings.retries), resources.nodes, _limits(settings))
        gpus, needs_gpu = _usable_gpus(workload, pool)
        requests = _requests(workload, gpus)
        offers = [node.resources for node in pool.nodes.values()]
        resources.require_room(set(requests.values()), offers, resources.grows(settings))

        def request(number: int) -> Request:
            if not state.search:
                return requests[number]
            return workload.request(workload.changed(state.output.trials[number].config()), gpus)

        dispatcher = Dispatcher(state, settings, pool, request)
        dispatcher.tend()
        briefing = Briefing(workload.sources, code, needs_gpu, str(Path.cwd()))
        with scheduler.running(briefing, mailbox.actor, scratch):
            begin()
            with live_count(state) as refresh:
                dispatcher.run(mailbox, lambda: refresh() or bool(caught))
                state.flush()
    for fault in pool.faults():  # the first mention may be hours back
        warn(fault)


def _usable_gpus(workload: Workload, pool: Pool) -> tuple[Gpus | None, bool]:
    """The GPUs that work, and whether trials that reserve one must get one of those."""
    if not any(node.resources.get("GPU") for node in pool.nodes.values()):
        return None, any(config.train.accelerator == "cuda" for config, _ in workload.kinds())
    wishes = {c.train.accelerator for c, _ in workload.kinds() if c.cluster.gpus_per_trial != 0}
    if wishes <= {"cpu"}:
        return None, False
    gpus = resources.survey_gpus(pool.nodes.values(), required="cuda" in wishes)
    return gpus, gpus is not None


def _requests(workload: Workload, gpus: Gpus | None) -> dict[int, Request]:
    requests: dict[int, Request] = {}
    for config, numbers in workload.kinds():
        requests |= dict.fromkeys(numbers, workload.request(config, gpus))
    return requests


def _limits(settings: Cluster) -> Limits:
    most = settings.max_concurrent or math.inf
    if settings.name == "local":
        affordable = cluster.affordable_workers()
        if affordable < min(most, machine.cpus()):
            warn(f"The memory limit leaves room for {affordable} of {machine.cpus()} workers.")
        return Limits(min(most, affordable))
    least = (settings.max_concurrent or 1) if resources.grows(settings) else 0
    return Limits(most, least, 0 if settings.max_concurrent else SPARE_WORKERS)
