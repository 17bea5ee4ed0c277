"""Which of a sweep's trials train as one batch, and what that batch reserves."""

import collections
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from flowgp.batching import evenly
from flowgp.config.fit import VARIATIONAL
from flowgp.config.plugin import Generated
from flowgp.config.run import RunConfig
from flowgp.data.sources import Source, decided, source_key
from flowgp.model import duration, memory
from flowgp.sweep import resources
from flowgp.sweep.resources import GB, Extent, Gpus, ResourceRequest


class Bounds(NamedTuple):
    """The largest batch that `cluster.batch_size=null` chooses. `memory` is the host's."""

    fits: int
    rows: float
    memory: int


PROBES = 5
"""This many trials from across the grid go first. If all fail with one error, the sweep stops."""
ON_CPU = Bounds(fits=16, rows=500, memory=GB)
"""Above that many rows the likelihood is nearly all of a fit's time, and a batch gains nothing."""
ON_GPU = Bounds(fits=256, rows=math.inf, memory=4 * GB)
UNSEEN_FITS = 4
"""The largest batch if the data come from a user's function, and so may be of any size."""
OVERHEAD = 4_000_000
"""What a fit in a batch costs besides its likelihood, in the units of `Size.cost`."""


class OnCpu(NamedTuple):
    """How trials that are meant for a GPU would run on a CPU, and their estimated times."""

    request: ResourceRequest
    most: int
    seconds: float
    gpu_seconds: float
    """Those of each further fit of a batch on a GPU, beyond `gpu_overhead`."""
    gpu_overhead: float

    def batch(self, trials: Sequence[int]) -> "Batch":
        return Batch(trials, self.request, self.most)


class Group(NamedTuple):
    """Trials that can share a batch."""

    trials: list[int]
    request: ResourceRequest
    most: int
    """The size of the largest batch, which `request` has room for."""
    cost: int
    """Roughly the time of one of them, relative to the trials of other groups."""
    on_cpu: OnCpu | None = None


class Batch(NamedTuple):
    """The trials of one Tune trial. At `most` so many of them train together."""

    trials: Sequence[int]
    request: ResourceRequest
    most: int
    on_cpu: OnCpu | None = None
    is_second_try: bool = False

    def requests(self) -> list[ResourceRequest]:
        return [self.request, *([self.on_cpu.request] if self.on_cpu else [])]

    def gpu_seconds(self) -> float:
        cpu = self.on_cpu
        return cpu.gpu_overhead + len(self.trials) * cpu.gpu_seconds if cpu else 0


@dataclass(frozen=True)
class Planner:
    """Forms the batches of a sweep on one cluster. `size` is `cluster.batch_size`."""

    sources: dict[str, Source]
    size: int | None = None
    gpus: Gpus | None = None
    tight: bool = False
    """Whether memory is so short that even small batches reserve it."""
    measured: dict[str, Extent] = field(default_factory=dict)
    """The extents of data that users' functions make, by `resources.data_key`."""

    def groups(self, configs: Iterable[tuple[RunConfig, list[int]]]) -> list[Group]:
        """Group the trials. Each config stands for the trials whose numbers it comes with."""
        alike: dict[Hashable, tuple[RunConfig, Extent, list[int]]] = {}
        for config, numbers in configs:
            extent = resources.extent(config, self.sources, self.measured)
            alike.setdefault(_likeness(config, extent), (config, extent, []))[2].extend(numbers)
        return [self._group(*found) for found in alike.values()]

    def cut(
        self, groups: list[Group], order: Sequence[int], workers: Callable[[ResourceRequest], int]
    ) -> list[Batch]:
        """The trials of `order` in batches. Those with its first `PROBES` trials come first, and
        then the longest, so that short ones fill the gaps at the end.

        `workers` says how many batches of a request can run at once. Groups of equal size and cost
        are cut alike, so that their `fit_seconds` compare.
        """
        place = {trial: k for k, trial in enumerate(order)}
        parts = [sorted(place[t] for t in group.trials if t in place) for group in groups]
        total = collections.Counter[ResourceRequest]()
        for group, places in zip(groups, parts, strict=True):
            total[group.request] += group.cost * len(places)
        shares = {request: cost / max(1, workers(request)) for request, cost in total.items()}
        ranked: list[tuple[tuple[int, int, int], Batch]] = []
        for group, places in (pair for pair in zip(groups, parts, strict=True) if pair[1]):
            size = min(len(places), self._size(group, shares[group.request]))
            for run in evenly(places, size):
                batch = Batch([order[k] for k in run], group.request, group.most, group.on_cpu)
                ranked.append(((min(run[0], PROBES), -size * group.cost, run[0]), batch))
        return [batch for _, batch in sorted(ranked)]

    def points(self, configs: Iterable[tuple[RunConfig, list[int]]]) -> list[Batch]:
        """A batch for each point of a search, whose trials differ only in their repeats."""
        groups = (group for point in configs for group in self.groups([point]))
        return [Batch(group.trials, group.request, group.most, group.on_cpu) for group in groups]

    def _size(self, group: Group, share: float) -> int:
        """The size at which the fewest whole batches make up a worker's `share` of the cost."""
        if self.size:
            return group.most
        fits = share / group.cost
        return math.ceil(fits / math.ceil(fits / group.most))

    def _group(self, config: RunConfig, extent: Extent, trials: list[int]) -> Group:
        if source := self.sources.get(source_key(config.data)):
            config = decided(config, source)

        def sized(gpus: float) -> tuple[ResourceRequest, int]:
            most = self.size or _default_size(config, extent, ON_GPU if gpus else ON_CPU)
            most = 1 if runs_alone(config, extent) else min(most, len(trials))
            return resources.request(config, extent, gpus, most, self.tight), most

        gpus = resources.gpus_for(config, extent, self.gpus, len(trials))
        sizes, (request, most) = memory.sizes(extent.rows, extent.columns, config), sized(gpus)
        on_cpu, is_chosen = None, config.cluster.gpus_per_trial is not None
        if self.gpus and gpus and config.train.accelerator == "auto" and not is_chosen:
            one, two = (duration.gpu_seconds(sizes[-1], config, n, self.gpus.rate) for n in (1, 2))
            with warnings.catch_warnings(action="ignore"):  # of how long a CPU would take
                seconds = duration.cpu_seconds(sizes[-1], config) / request.CPU
                on_cpu = OnCpu(*sized(0), seconds, two - one, 2 * one - two)
        return Group(trials, request, most, OVERHEAD + int(sizes[0].cost), on_cpu)


def runs_alone(config: RunConfig, extent: Extent) -> bool:
    """Whether fits like this one share no computation."""
    return (
        any(config.callbacks.values())
        or config.train.devices > 1
        or config.method not in VARIATIONAL
        or not config.model.is_gaussian
        or len(config.outputs()) > 1
        or any(size.inducing for size in memory.sizes(extent.rows, extent.columns, config))
    )


def _likeness(config: RunConfig, extent: Extent) -> Hashable:
    """What the trials of a batch have in common."""
    data, cluster = config.data, config.cluster
    if isinstance(data, Generated):  # any of its options may decide its size
        rows = resources.data_key(data)
    else:
        rows = data.model_dump_json(include={"test_fraction", "folds"})
    reserved = cluster.cpus_per_trial, cluster.gpus_per_trial
    return config.shape(), extent, rows, reserved, runs_alone(config, extent)


def _default_size(config: RunConfig, extent: Extent, bounds: Bounds) -> int:
    if extent is resources.UNSEEN:
        return UNSEEN_FITS
    if extent.rows > bounds.rows:
        return 1
    one, two = (resources.needed_bytes(config, extent, fits) for fits in (1, 2))
    return max(1, min(bounds.fits, 1 + int((bounds.memory - one) // (two - one))))
