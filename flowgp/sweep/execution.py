"""Put the parts of a running sweep together: the cluster, Tune, the mailbox and the dispatcher."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path

from flowgp import machine
from flowgp.config.run import Cluster
from flowgp.errors import warn
from flowgp.sweep import cluster, resources
from flowgp.sweep.code import Code
from flowgp.sweep.dispatch import Dispatcher
from flowgp.sweep.health import Health
from flowgp.sweep.messages import Briefing
from flowgp.sweep.pool import Limits, Pool
from flowgp.sweep.resources import Gpus, Request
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
    code = Code.of((config for config, _ in workload.kinds()), workload.code)
    tight = settings.name == "local" and _memory_is_tight()
    with (
        state.output_dir.staging() as staging,
        cluster.connected(settings) as scratch,
        cluster.mailbox() as mailbox,
    ):
        from flowgp.sweep.scheduling import Scheduler  # Ray need not wait for Tune's import

        scheduler = Scheduler()
        pool = Pool(scheduler, Health(settings.retries), resources.nodes, _limits(settings))
        at_once = int(min(state.total - len(state.statuses), pool.limits.max_trials))
        gpus, needs_gpu = _usable_gpus(workload, pool, at_once)
        requests = _requests(workload, gpus, tight)
        offers = [node.resources for node in pool.nodes.values()]
        resources.require_room(set(requests.values()), offers, resources.grows(settings))

        def request(number: int) -> Request:
            if not state.search:
                return requests[number]
            config = workload.changed(state.output_dir.trials[number].config())
            with warnings.catch_warnings(action="ignore"):  # said for the search's choices
                return workload.request(config, gpus, tight)

        dispatcher = Dispatcher(state, settings, pool, request)
        dispatcher.tend()
        briefing = Briefing(
            mailbox.address,
            workload.sources,
            code,
            needs_gpu,
            Path.cwd(),
            staging,
            state.jobs.variables,
        )
        with scheduler.running(briefing, scratch):
            begin()
            with live_count(state) as refresh:
                try:
                    dispatcher.run(mailbox, lambda: refresh() or bool(caught))
                finally:
                    state.flush()  # while the staged files are still there
    for fault in pool.faults():  # the first mention may be hours back
        warn(fault)


def _memory_is_tight() -> bool:
    """Whether this process has a memory limit that leaves less than 1 GB to each of its CPUs."""
    limit = machine.memory_limit()
    return limit is not None and limit - cluster.OVERHEAD < machine.cpus() * resources.GB


def _usable_gpus(workload: Workload, pool: Pool, trials: int) -> tuple[Gpus | None, bool]:
    """The GPUs that work, and whether trials that reserve one must get one of those."""
    if not any(node.resources.get("GPU") for node in pool.nodes.values()):
        return None, any(config.train.accelerator == "cuda" for config, _ in workload.kinds())
    wishes = {c.train.accelerator for c, _ in workload.kinds() if c.cluster.gpus_per_trial != 0}
    if wishes <= {"cpu"}:
        return None, False
    gpus = resources.survey_gpus(pool.nodes.values(), "cuda" in wishes, trials)
    return gpus, gpus is not None


def _requests(workload: Workload, gpus: Gpus | None, tight: bool) -> dict[int, Request]:
    requests: dict[int, Request] = {}
    with warnings.catch_warnings(record=True) as notes:
        for config, numbers in workload.kinds():
            requests |= dict.fromkeys(numbers, workload.request(config, gpus, tight))
    for note in dict.fromkeys(str(note.message) for note in notes):  # many trials say the same
        warn(note)
    return requests


def _limits(settings: Cluster) -> Limits:
    most = settings.max_concurrent
    return Limits(
        max_trials=most or math.inf,
        awaited_workers=(most or 1) if resources.grows(settings) else 0,
        spare_workers=SPARE_WORKERS if settings.name == "existing" and not most else 0,
    )
