"""Start or join a Ray cluster, and check that it can run the trials."""

import contextlib
import logging
import math
import os
import secrets
import signal
import site
import socket
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from flowgp import __version__
from flowgp.config.data import Simulated
from flowgp.config.passwords import redact
from flowgp.config.run import Cluster, RunConfig
from flowgp.data.messages import listing
from flowgp.data.sources import Source, source_key
from flowgp.environment import switch_off_calls_out, variables
from flowgp.errors import FlowGPError, warn
from flowgp.model import memory

GB = 2**30


class Request(NamedTuple):
    """What one trial reserves. Workers are reused only between equal requests."""

    CPU: int
    GPU: float
    memory: int

    def amounts(self) -> dict[str, float]:
        return {name: amount for name, amount in self._asdict().items() if amount}

    def fits(self, node: dict[str, float]) -> int:
        """How many such trials the node can run at once."""
        return min(int(node.get(k, 0) / amount + 1e-9) for k, amount in self.amounts().items())

    def __str__(self) -> str:
        size = f" and {self.memory / GB:g} GB of memory" if self.memory else ""
        return f"{_units(self.CPU, 'CPU')}, {_units(self.GPU, 'GPU')}{size}"


def prepare(settings: Cluster) -> None:
    """Set what Ray reads when it is imported."""
    switch_off_calls_out()
    if settings.name == "local":  # listen on loopback alone, where no second node could join
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")


@contextlib.contextmanager
def connected(settings: Cluster) -> Iterator[Path]:
    """Be connected to Ray within the block. Yields a scratch folder."""
    import ray

    # Ray's socket paths go below this folder, and may have little more than 100 bytes.
    short = tempfile.gettempdir() if len(tempfile.gettempdir()) < 20 else "/tmp"
    with contextlib.ExitStack() as stack:
        folder = tempfile.TemporaryDirectory(prefix="flowgp", dir=short, ignore_cleanup_errors=True)
        scratch = Path(stack.enter_context(folder))
        stack.callback(ray.shutdown)
        options = {"log_to_driver": False, "logging_level": logging.CRITICAL}
        _hide_passwords()
        with _sigterm_kept():
            if settings.name == "local":
                stack.enter_context(variables(_local_variables()))
                _start(scratch, options)
            else:
                _join(settings.address or os.environ.get("RAY_ADDRESS") or "auto", options)
        yield scratch


def request(config: RunConfig, sources: dict[str, Source], cluster_has_gpus: bool) -> Request:
    cluster, train = config.cluster, config.train
    gpus = cluster.gpus_per_trial
    if gpus is None:
        wanted = train.accelerator == "cuda" or (train.accelerator == "auto" and cluster_has_gpus)
        gpus = train.devices if wanted else 0
    if train.devices > 1 and 0 < gpus < train.devices:
        raise FlowGPError(
            f"train.devices={train.devices} needs {train.devices} GPUs a trial, and "
            f"cluster.gpus_per_trial is {gpus:g}."
        )
    if train.accelerator == "cuda" and not gpus:
        raise FlowGPError("train.accelerator=cuda needs cluster.gpus_per_trial above 0.")
    if isinstance(config.data, Simulated):
        rows, columns = config.data.n, config.data.d
        making = memory.LIBRARIES + 24 * (rows + config.data.n_test) ** 2
    else:
        table = sources[source_key(config.data)].table
        assert table is not None
        rows, making = len(table), 0
        columns = table.shape[1] + getattr(config.data, "noise_columns", 0)
    needed = max(making, train.devices * memory.needed_bytes(rows, columns, config))
    reserved = math.ceil(needed / GB) * GB if needed > train.devices * GB else 0
    return Request(cluster.cpus_per_trial or train.devices, gpus, reserved)


def nodes() -> dict[str, dict]:
    import ray

    return {node["NodeID"]: node for node in ray.nodes() if node["Alive"]}


def capacity(requests: set[Request], settings: Cluster) -> int:
    """The most trials that can run at once. A request that no node can meet is refused."""
    offers = [node["Resources"] for node in nodes().values()]
    slots = {wanted: sum(map(wanted.fits, offers)) for wanted in requests}
    grows = settings.name == "existing" and settings.wait_for_nodes
    for wanted in (wanted for wanted, count in slots.items() if not count):
        most = (max(offer.get(name, 0) for offer in offers) for name in Request._fields)
        cpus, gpus, size = most
        message = (
            f"A trial needs {wanted}, and no node has that: they offer at most "
            f"{_units(cpus, 'CPU')}, {_units(gpus, 'GPU')} and {size / GB:.1f} GB."
        )
        if grows:
            warn(f"{message} Waiting for such a node to join.")
        else:
            raise FlowGPError(
                f"{message} Lower cluster.cpus_per_trial, cluster.gpus_per_trial or train.devices; "
                "for memory set model.inducing_points; on a cluster that grows by itself, set "
                "cluster.wait_for_nodes=true."
            )
    return max((settings.max_concurrent or 1) if grows else 1, *slots.values())


def check_workers(configs: Iterable[RunConfig], requests: set[Request]) -> None:
    """Refuse a cluster with a node that could get a trial and lacks what it needs."""
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    plugins, modules, needs_cuda = set(), {"lightning"}, False
    for config in configs:
        plugins |= {(plugin.kind, plugin.name) for plugin in config.plugins()}
        modules |= {"pyro"} if config.method == "nuts" else set()
        needs_cuda |= config.train.accelerator == "cuda"

    def inspect(version: str) -> bool:  # nested, so that it travels to a node without flowgp
        """Raise what the node lacks. Return whether its torch is built for GPUs."""
        import importlib.util

        import flowgp.registry

        if flowgp.__version__ != version:
            raise ImportError(f"It has flowgp {flowgp.__version__}, and the driver {version}.")
        for kind, name in plugins:
            flowgp.registry.load(kind, name)
        if absent := [name for name in modules if not importlib.util.find_spec(name)]:
            raise ImportError(f"It lacks {', '.join(absent)}.")
        return importlib.import_module("torch").backends.cuda.is_built()

    task = ray.remote(num_cpus=0, max_retries=0, max_calls=1)(inspect)
    asked = []
    for name, node in nodes().items():
        if fitting := [wanted for wanted in requests if wanted.fits(node["Resources"])]:
            there = task.options(scheduling_strategy=NodeAffinitySchedulingStrategy(name, False))
            asked.append((node, any(wanted.GPU for wanted in fitting), there.remote(__version__)))
    faults, without_cuda = [], []
    for node, gets_gpu_trials, answer in asked:
        name = f"{node['NodeManagerHostname']} ({node['NodeManagerAddress']})"
        try:
            if not ray.get(answer, timeout=300) and gets_gpu_trials:
                without_cuda.append(name)
        except ray.exceptions.RayError as error:
            if node["NodeID"] in nodes():  # one that has left meanwhile gets no trial
                cause = getattr(error, "cause", error)
                faults.append(f"The node {name} cannot run these trials: {cause}")
    if without_cuda:
        message = f"torch is built without CUDA on {listing(without_cuda)}"
        if needs_cuda:
            faults.append(f"{message}, and train.accelerator=cuda needs it.")
        else:
            warn(f"{message}, so trials there reserve GPUs but fit on the CPU.")
    if faults:
        raise FlowGPError("\n".join([*faults, "Install the same packages on every node."]))


def _units(amount: float, noun: str) -> str:
    return f"{amount:g} {noun}{'' if amount == 1 else 's'}"


def _hide_passwords() -> None:
    """Ray copies the driver's command line into its logs and its table of jobs."""
    from ray._raylet import setproctitle  # type: ignore[attr-defined]

    words = psutil.Process().cmdline()
    if (hidden := list(map(redact, words))) != words:
        setproctitle(" ".join(hidden))


@contextlib.contextmanager
def _sigterm_kept() -> Iterator[None]:
    """`ray.init` puts in a handler that exits at once, and the driver's stops in good order."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    except SystemExit as error:
        raise SystemExit(128 + signal.SIGTERM) if error.code == signal.SIGTERM else error from None
    finally:
        if signal.getsignal(signal.SIGTERM) != handler:
            signal.signal(signal.SIGTERM, handler)


def _local_variables() -> dict[str, str]:
    token = {} if "RAY_AUTH_TOKEN_PATH" in os.environ else {"RAY_AUTH_TOKEN": secrets.token_hex()}
    return token | {"RAY_worker_niceness": "0", "PYTHONUSERBASE": site.getuserbase()}


def _start(scratch: Path, options: dict) -> None:
    import ray

    from flowgp.sweep.worker import USER_HOME

    # Ray asks cloud metadata addresses where it runs, unless its home has this file.
    (scratch / "ray_bootstrap_config.yaml").write_text("{}")
    with variables({"HOME": str(scratch), USER_HOME: str(Path.home())}, force=True):
        ray.init(
            "local",
            include_dashboard=False,
            object_store_memory=int(min(2 * GB, 0.1 * psutil.virtual_memory().available)),
            _temp_dir=str(scratch),
            **options,
        )


def _join(address: str, options: dict) -> None:
    """Ray keeps trying a hopeless address for minutes, so the plain mistakes are found first."""
    import ray

    refusal = f"Cannot join the Ray cluster at {address}:"
    if address != "auto":
        host, _, port = address.rpartition(":")
        if "://" in address or not (host and port.isdecimal() and int(port) < 2**16):
            raise FlowGPError(
                f"{refusal} give the head's HOST:PORT, as for `ray start --address`. The "
                "addresses of Ray Client and of the dashboard do not work."
            )
        try:
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        except (OSError, UnicodeError) as error:
            raise FlowGPError(f"{refusal} nothing answers there ({error}).") from error
    if not any(process.info["name"] == "raylet" for process in psutil.process_iter(["name"])):
        raise FlowGPError(
            f"{refusal} no Ray node runs on this machine. Run flowgp on one of the cluster's "
            "nodes, or make this machine one with `ray start --address=HOST:PORT --num-cpus=0`."
        )
    try:
        with variables({"RAY_gcs_server_port_wait_time_s": "1"}):  # one attempt, not twenty
            ray.init(address, **options)
    except ray.exceptions.AuthenticationError as error:
        raise FlowGPError(
            f"{refusal} the token is missing or wrong. Put the cluster's token in RAY_AUTH_TOKEN, "
            "or name its file in RAY_AUTH_TOKEN_PATH. If it has none, set RAY_AUTH_MODE=disabled."
        ) from error
    except Exception as error:
        raise FlowGPError(f"{refusal} {error}\nIs that the address of a running head?") from error
