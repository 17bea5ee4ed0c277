"""What only a node can tell, asked through Ray before a sweep with GPUs plans its batches."""

import contextlib
import math
from collections.abc import Iterable

import ray

from flowgp.config.plugin import Generated
from flowgp.config.run import RunConfig
from flowgp.data.messages import listing
from flowgp.data.sources import for_fit, source_key
from flowgp.errors import FlowGPError, warn
from flowgp.sweep.messages import WorkerContext
from flowgp.sweep.resources import Extent, Gpus, Node, data_key
from flowgp.sweep.worker import Worker

TIMEOUT = 120


def probe_gpus(cluster: Iterable[Node], required: bool) -> Gpus | None:
    """Test the GPUs that Ray counts, which include other makers' and broken ones.

    Returns None if none works.
    """

    def inspect() -> tuple[int, float | None] | str:  # nested, so that Ray pickles it by value
        """The memory and speed of the first GPU that works, or else what is wrong with the last."""
        import torch

        from flowgp.model import devices, duration

        for index in range(max(1, torch.cuda.device_count())):
            if not (fault := devices.gpu_fault(index)):
                rate = duration.product_rate(torch.device("cuda", index), 1)
                return devices.gpu_bytes(index), rate
            if devices.is_busy(fault):  # it works, for another process
                return devices.gpu_bytes(index), None
        return str(fault)

    all_gpus = {"env_vars": {"RAY_EXPERIMENTAL_NOSET_CUDA_VISIBLE_DEVICES": "1"}}
    task = ray.remote(num_cpus=0, max_calls=1, runtime_env=all_gpus)(inspect)
    asked = {
        task.options(label_selector={"ray.io/node-id": n.id}).remote(): n
        for n in cluster
        if n.resources.get("GPU") and n.resources.get("CPU")
    }
    answered, _ = ray.wait(list(asked), num_returns=len(asked), timeout=TIMEOUT)
    usable, faults = [], dict[str, list[str]]()
    for answer, node in asked.items():
        try:
            found = ray.get(answer) if answer in answered else "the node does not answer"
        except ray.exceptions.RayError as error:
            found = str(getattr(error, "cause", error)).splitlines()[0]
        if isinstance(found, str):
            faults.setdefault(found, []).append(node.name)
        else:
            usable.append((*found, node.resources["GPU"]))
    if usable:  # a worker that lands on one of the others finds that out for itself
        sizes, rates, counts = zip(*usable, strict=True)
        return Gpus(min(sizes), math.ceil(sum(counts)), min(filter(None, rates), default=None))
    for fault, names in faults.items():
        message = f"torch cannot use the GPUs of {listing(names)}: {fault}."
        if required:
            raise FlowGPError(f"{message} train.accelerator=cuda needs them.")
        warn(f"{message} Trials fit on the CPU.")
    return None


def measure_data(configs: Iterable[RunConfig], context: WorkerContext) -> dict[str, Extent]:
    """The extent of each data set that a user's function makes, if it does so in good time."""
    wanted = {data_key(c.data): c for c in configs if isinstance(c.data, Generated)}
    task, shared = ray.remote(max_retries=0)(_extent), ray.put(context)
    asked = {task.remote(config, shared): key for key, config in wanted.items()}
    answered, late = ray.wait(list(asked), num_returns=len(asked), timeout=TIMEOUT)
    for each in late:
        ray.cancel(each, force=True)
    found = {}
    for answer in answered:
        with contextlib.suppress(ray.exceptions.RayError):  # its trials will tell why
            found[asked[answer]] = ray.get(answer)
    return found


def _extent(config: RunConfig, context: WorkerContext) -> Extent:
    Worker(context, gpus=())
    _, data = for_fit(config, context.sources[source_key(config.data)])
    return Extent(*data.x_train.shape)
