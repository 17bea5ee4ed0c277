"""The CPUs, GPUs and memory that a trial reserves, and that the cluster's nodes offer."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from flowgp.config.data import Synthetic
from flowgp.config.plugin import Generated
from flowgp.config.run import Cluster, RunConfig
from flowgp.data.messages import listing
from flowgp.data.sources import Source, source_key
from flowgp.errors import FlowGPError, warn
from flowgp.model import duration, memory

GB = 2**30
SMALL_ROWS, MAX_FITS_PER_GPU = 1000, 8
"""Up to this many fits of up to this many rows share a GPU, which one of them cannot fill."""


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
    cpus_each: float
    """CPUs per GPU, on the node that has the fewest."""
    trials_each: float = math.inf
    """The most trials per GPU that the sweep can run at once."""


class ResourceRequest(NamedTuple):
    """What one trial reserves, under Ray's names. A worker runs only trials of one request."""

    CPU: int
    GPU: float
    memory: int

    def amounts(self) -> dict[str, float]:
        return {name: amount for name, amount in self._asdict().items() if amount}

    def fits(self, offer: dict[str, float]) -> int:
        """How many such trials a node can run at once."""
        counts = {name: offer.get(name, 0) / amount for name, amount in self.amounts().items()}
        if 0 < self.GPU < 1:  # no trial straddles two GPUs
            counts["GPU"] = offer.get("GPU", 0) * int(1 / self.GPU + 1e-9)
        return int(min(counts.values()) + 1e-9)

    def __str__(self) -> str:
        size = f" and {self.memory / GB:g} GB of memory" if self.memory else ""
        return f"{_units(self.CPU, 'CPU')}, {_units(self.GPU, 'GPU')}{size}"


def request(
    config: RunConfig, sources: dict[str, Source], usable: Gpus | None, tight: bool = False
) -> ResourceRequest:
    """What a trial of this config reserves. A small one reserves memory only if that is `tight`."""
    cluster, train = config.cluster, config.train
    if isinstance(config.data, Synthetic):
        rows, columns = config.data.n, config.data.d
        data_bytes = memory.LIBRARIES + 8 * config.data.floats()
    elif isinstance(config.data, Generated):  # its size is known only once a worker has made it
        rows, columns, data_bytes = SMALL_ROWS + 1, 1, 0
    else:
        table = sources[source_key(config.data)].table
        assert table is not None
        rows, data_bytes = len(table), 0
        columns = table.shape[1] + getattr(config.data, "noise_columns", 0)
    cpus, gpus = cluster.cpus_per_trial or train.devices, cluster.gpus_per_trial
    if gpus is None:
        gpus = _default_gpus(config, rows, columns, cpus, usable)
    if train.devices > 1 and 0 < gpus < train.devices:
        raise FlowGPError(
            f"train.devices={train.devices} needs {train.devices} GPUs a trial, and "
            f"cluster.gpus_per_trial is {gpus:g}."
        )
    if train.accelerator == "cuda" and not gpus:
        raise FlowGPError("train.accelerator=cuda needs cluster.gpus_per_trial above 0.")
    if not gpus and len(sizes := memory.sizes(rows, columns, config)) == 1:
        duration.announce(sizes[0], config, threads=cpus)
    needed = max(data_bytes, train.devices * memory.needed_bytes(rows, columns, config))
    large = needed > train.devices * GB
    unit = GB if large else GB // 8  # few sizes, since a worker runs trials of one size alone
    return ResourceRequest(cpus, gpus, math.ceil(needed / unit) * unit if large or tight else 0)


def _default_gpus(
    config: RunConfig, rows: int, columns: int, cpus: int, usable: Gpus | None
) -> float:
    train, needed = config.train, memory.needed_gpu_bytes(rows, columns, config)
    if train.accelerator == "cpu" or not usable:
        return train.devices if train.accelerator == "cuda" else 0
    if needed > usable.memory and train.accelerator == "auto":
        warn(
            f"Trials of {rows:,} rows fit on the CPU, since they need about {needed / 1e9:,.1f} GB "
            f"and the smallest GPU has {usable.memory / 1e9:,.1f} GB."
        )
        return 0
    if train.devices > 1 or rows > SMALL_ROWS:
        return train.devices
    # Ray fills one GPU before the next, so sharing more than need be would leave GPUs idle.
    limits = MAX_FITS_PER_GPU, usable.cpus_each / cpus, usable.trials_each, usable.memory / needed
    fits_per_gpu = max(1, int(min(limits)))
    return math.floor(1e4 / fits_per_gpu) / 1e4  # Ray counts in ten-thousandths


def nodes() -> dict[str, Node]:
    import ray

    def node(entry: dict) -> Node:
        address = entry["NodeManagerAddress"]
        name = f"{entry['NodeManagerHostname']} ({address})"
        return Node(entry["NodeID"], name, address, entry["Resources"])

    return {entry["NodeID"]: node(entry) for entry in ray.nodes() if entry["Alive"]}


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


def probe_gpus(cluster: Iterable[Node], required: bool, trials: int) -> Gpus | None:
    """Test the GPUs that Ray counts, which include other makers' and broken ones.

    Returns None if none works. `trials` is the most that can run at once.
    """
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    def inspect() -> int | str:  # nested, so that Ray pickles it by value
        """The memory of the first GPU that works, or else what is wrong with the last."""
        import torch

        from flowgp.model import devices

        for index in range(max(1, torch.cuda.device_count())):
            if not (fault := devices.gpu_fault(index)):
                return devices.gpu_bytes(index)
        return str(fault)

    all_gpus = {"env_vars": {"RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES": "1"}}
    task = ray.remote(num_cpus=0, max_calls=1, runtime_env=all_gpus)(inspect)
    asked = {
        task.options(scheduling_strategy=NodeAffinitySchedulingStrategy(n.id, False)).remote(): n
        for n in cluster
        if n.resources.get("GPU") and n.resources.get("CPU")
    }
    answered, _ = ray.wait(list(asked), num_returns=len(asked), timeout=120) if asked else ([], [])
    usable, faults = [], dict[str, list[str]]()
    for answer, node in asked.items():
        try:
            found = ray.get(answer) if answer in answered else "the node does not answer"
        except ray.exceptions.RayError as error:
            found = str(getattr(error, "cause", error)).splitlines()[0]
        if isinstance(found, str):
            faults.setdefault(found, []).append(node.name)
        else:
            usable.append((found, node.resources["CPU"], node.resources["GPU"]))
    if usable:  # a worker that lands on one of the others finds that out for itself
        smallest, total = min(size for size, _, _ in usable), sum(gpus for _, _, gpus in usable)
        return Gpus(
            smallest, min(cpus / gpus for _, cpus, gpus in usable), math.ceil(trials / total)
        )
    for fault, names in faults.items():
        message = f"torch cannot use the GPUs of {listing(names)}: {fault}."
        if required:
            raise FlowGPError(f"{message} train.accelerator=cuda needs them.")
        warn(f"{message} Trials fit on the CPU.")
    return None


def _units(amount: float, noun: str) -> str:
    return f"{amount:g} {noun}{'' if amount == 1 else 's'}"
