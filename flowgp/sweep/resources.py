"""The CPUs, GPUs and memory that a batch of trials reserves, and that the cluster's nodes offer."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from flowgp.config.cluster import Cluster
from flowgp.config.data import Synthetic
from flowgp.config.plugin import Generated
from flowgp.config.run import RunConfig
from flowgp.data.sources import Source, source_key
from flowgp.errors import FlowGPError, warn
from flowgp.model import duration, memory

GB = 2**30


class Node(NamedTuple):
    """A live Ray node, with its total resources."""

    id: str
    name: str
    address: str
    resources: dict[str, float]


class Gpus(NamedTuple):
    """A summary of the cluster's GPUs that torch can compute on."""

    memory: int
    """The bytes of the smallest GPU."""
    number: int
    rate: float | None = None
    """The `duration.product_rate` of the slowest GPU."""


class Extent(NamedTuple):
    """The size of a trial's data, as far as the driver knows it."""

    rows: int
    columns: int
    peak: float = 0
    """The bytes that a process needs to simulate them."""


UNSEEN = Extent(1000, 1)
"""What is assumed of a user's function, whose data only a worker makes."""


class ResourceRequest(NamedTuple):
    """What one batch reserves, under Ray's names. A worker runs only batches of one request."""

    CPU: int
    GPU: float
    memory: int

    def amounts(self) -> dict[str, float]:
        return {name: amount for name, amount in self._asdict().items() if amount}

    def fits(self, offer: dict[str, float]) -> int:
        """How many such batches a node can run at once."""
        counts = {name: offer.get(name, 0) / amount for name, amount in self.amounts().items()}
        if 0 < self.GPU < 1:  # no batch straddles two GPUs
            counts["GPU"] = offer.get("GPU", 0) * int(1 / self.GPU + 1e-9)
        return int(min(counts.values()) + 1e-9)

    def __str__(self) -> str:
        size = f" and {self.memory / GB:g} GB of memory" if self.memory else ""
        return f"{_units(self.CPU, 'CPU')}, {_units(self.GPU, 'GPU')}{size}"


ONE_CPU = ResourceRequest(1, 0, 0)


def data_key(data: Generated) -> str:
    return data.model_dump_json(exclude={"seed"})


def extent(config: RunConfig, sources: dict[str, Source], measured: dict[str, Extent]) -> Extent:
    if isinstance(data := config.data, Synthetic):
        return Extent(data.n, data.d, memory.LIBRARIES + 8 * data.floats())
    if isinstance(data, Generated):
        return measured.get(data_key(data), UNSEEN)
    table = sources[source_key(data)].table
    assert table is not None
    return Extent(len(table), table.shape[1] + getattr(data, "noise_columns", 0))


def needed_bytes(config: RunConfig, data: Extent, fits: int) -> float:
    """The peak memory of a batch of this many fits."""
    one = memory.needed_bytes(data.rows, data.columns, config)
    return max(data.peak, config.train.devices * one) + (fits - 1) * (one - memory.LIBRARIES)


def request(
    config: RunConfig, data: Extent, gpus: float, fits: int, tight: bool = False
) -> ResourceRequest:
    """What a batch of such fits reserves. A small one reserves memory only if that is `tight`."""
    train = config.train
    cpus = config.cluster.cpus_per_trial or train.devices
    if train.devices > 1 and 0 < gpus < train.devices:
        raise FlowGPError(
            f"train.devices={train.devices} needs {train.devices} GPUs a trial, and "
            f"cluster.gpus_per_trial is {gpus:g}."
        )
    if train.accelerator == "cuda" and not gpus:
        raise FlowGPError("train.accelerator=cuda needs cluster.gpus_per_trial above 0.")
    if not gpus and len(sizes := memory.sizes(data.rows, data.columns, config)) == 1:
        duration.announce(sizes[0], config, threads=cpus)
    needed = needed_bytes(config, data, fits)
    large = needed > train.devices * GB
    unit = GB if large else GB // 8  # few sizes, since a worker runs trials of one size alone
    return ResourceRequest(cpus, gpus, math.ceil(needed / unit) * unit if large or tight else 0)


def gpus_for(config: RunConfig, data: Extent, usable: Gpus | None, trials: int) -> float:
    """The GPUs of each batch, in a sweep that has this many trials like this one."""
    train, (rows, columns, _) = config.train, data
    if config.cluster.gpus_per_trial is not None:
        return config.cluster.gpus_per_trial
    if train.accelerator != "auto" or not usable or data is UNSEEN or config.is_baseline:
        return train.devices if train.accelerator == "cuda" else 0
    if (needed := memory.needed_gpu_bytes(rows, columns, config)) > usable.memory:
        warn(
            f"Trials of {rows:,} rows fit on the CPU, since they need about {needed / 1e9:,.1f} GB "
            f"and the smallest GPU has {usable.memory / 1e9:,.1f} GB."
        )
        return 0
    size, fits = memory.sizes(rows, columns, config)[-1], math.ceil(trials / usable.number)
    cpus = config.cluster.cpus_per_trial or 1  # the other CPUs work beside the GPUs
    return train.devices if duration.gpu_is_quicker(size, config, fits, cpus, usable.rate) else 0


def require_capacity(
    wanted: Iterable[ResourceRequest], offers: list[dict[str, float]], waits_for_nodes: bool
) -> None:
    """Refuse a request that no node can meet, or only warn if the sweep waits for nodes."""
    for each in (each for each in wanted if not any(map(each.fits, offers))):
        cpus, gpus, size = (
            max(offer.get(name, 0) for offer in offers) for name in ResourceRequest._fields
        )
        cpus_gpus = f"{_units(cpus, 'CPU')}, {_units(gpus, 'GPU')}"
        message = (
            f"A trial needs {each}, and no node has that: they offer at most {cpus_gpus} and "
            f"{size / GB:.1f} GB."
        )
        if not waits_for_nodes:
            raise FlowGPError(
                f"{message} Lower cluster.cpus_per_trial, cluster.gpus_per_trial or train.devices; "
                "for memory set model.inducing_points; on a cluster that grows by itself, set "
                "cluster.wait_for_nodes=true."
            )
        warn(f"{message} Waiting for such a node to join.")


def waits_for_nodes(settings: Cluster) -> bool:
    return settings.name == "existing" and settings.wait_for_nodes


def _units(amount: float, noun: str) -> str:
    return f"{amount:g} {noun}{'' if amount == 1 else 's'}"
