"""Start or join a Ray cluster."""

import contextlib
import importlib
import logging
import os
import secrets
import signal
import site
import socket
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import psutil

from flowgp import machine
from flowgp.config.cluster import Cluster
from flowgp.config.passwords import redact
from flowgp.environment import USER_HOME, switch_off_calls_out, variables
from flowgp.errors import FlowGPError
from flowgp.sweep.rpc import Server

OVERHEAD = 1.2e9
"""The memory of the driver, the MLflow logger and Ray's own processes."""


def prepare(settings: Cluster) -> None:
    """Set the environment variables that Ray reads when it is imported."""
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
        # Ray would print its own warnings on standard output, among the results.
        stack.enter_context(
            mock.patch("ray._private.worker.print_to_stdstream", lambda *_, **__: None)
        )
        stack.callback(ray.shutdown)
        options = {"log_to_driver": False, "logging_level": logging.CRITICAL}
        _hide_passwords()
        with (
            _sigterm_handler_restored(),
            variables(_absolute_paths(), force=True),
            _in_code_folder(scratch),
        ):
            if settings.name == "local":
                stack.enter_context(variables(_local_variables()))
                _start(scratch, options)
                stack.enter_context(_inherited_variables())
            else:
                _join(settings.address or os.environ.get("RAY_ADDRESS") or "auto", options)
        yield scratch


def rpc_server() -> Server:
    """A server for the workers' calls, on this node's address and one of Ray's worker ports."""
    import ray

    own = f"--node_id={ray.get_runtime_context().get_node_id()}"
    commands = (process.info["cmdline"] or [] for process in psutil.process_iter(["cmdline"]))
    raylet = next((command for command in commands if own in command), [])
    return Server(ray.util.get_node_ip_address(), worker_ports(raylet))


def worker_ports(raylet: list[str]) -> Sequence[int]:
    """The worker ports in a raylet's command line, last first since Ray takes the first ones."""
    options = dict(word.partition("=")[::2] for word in raylet)
    if listed := options.get("--worker_port_list"):
        return [int(port) for port in reversed(listed.split(","))]
    low, high = (int(options.get(f"--{end}_worker_port", 0)) for end in ("min", "max"))
    return range(high or 2**16 - 1, low - 1, -1) if low else []


def _absolute_paths() -> dict[str, str]:
    """The path variables that Ray reads, made absolute because it starts in another folder."""
    names = ["PYTHONPATH", "RAY_AUTH_TOKEN_PATH", "RAY_TMPDIR"]
    names += [f"RAY_TLS_{file}" for file in ("SERVER_CERT", "SERVER_KEY", "CA_CERT")]
    given = {name: os.environ[name].split(os.pathsep) for name in names if os.environ.get(name)}
    return {name: os.pathsep.join(map(os.path.abspath, paths)) for name, paths in given.items()}


def _in_code_folder(scratch: Path) -> contextlib.chdir:
    """Where to call `ray.init`, which puts the working directory first on the path of every worker.

    That must be what Python has put first on the driver's, or else a file in the working directory
    would shadow an installed module on the workers alone.
    """
    first = Path(sys.path[0])
    return contextlib.chdir(first if first.is_dir() and not sys.flags.safe_path else scratch)


def _hide_passwords() -> None:
    """Ray copies the driver's command line into its logs and its table of jobs."""
    from ray._raylet import setproctitle  # type: ignore[attr-defined]

    words = psutil.Process().cmdline()
    if (hidden := list(map(redact, words))) != words:
        setproctitle(" ".join(hidden))


@contextlib.contextmanager
def _sigterm_handler_restored() -> Iterator[None]:
    """Restore the driver's SIGTERM handler: `ray.init` installs one that exits at once."""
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


def _inherited_variables() -> contextlib.AbstractContextManager:
    """Keep Tune from passing on variables, which local workers inherit anyway.

    A worker with variables of its own cannot be one of those that Ray has started in advance.
    """
    module = "ray.tune.execution.class_cache"
    return mock.patch.multiple(module, DEFAULT_ENV_VARS={}, ENV_VARS_TO_PROPAGATE=())


def _start(scratch: Path, options: dict) -> None:
    import ray
    from ray._private.utils import get_num_cpus  # heeds a container's quota, but no affinity

    available = psutil.virtual_memory().available
    if limit := machine.memory_limit():
        available = min(available, limit)
        options = options | {"_memory": int(max(limit - OVERHEAD, limit / 2, 2**30))}
    # Ray probes cloud metadata addresses at its start, unless its home has this file.
    (scratch / "ray_bootstrap_config.yaml").write_text("{}")
    with variables({"HOME": str(scratch), USER_HOME: str(Path.home())}, force=True), _lean_node():
        ray.init(
            "local",
            include_dashboard=False,
            num_cpus=max(1, min(machine.cpus(), int(get_num_cpus()))),
            object_store_memory=int(min(2**31, max(0.1 * available, 8e7))),
            _temp_dir=str(scratch),
            **options,
        )


@contextlib.contextmanager
def _lean_node() -> Iterator[None]:
    """Leave out the dashboard, its agent and two monitors, for which `ray.init` has no switches.

    A local sweep uses none of them, and they take half of Ray's time to start.
    """
    from ray._private import node, services

    raylet: Any = importlib.import_module("ray._raylet")
    start = services.start_ray_process

    def without_agent(command: list[str], *args: Any, **kwargs: Any) -> Any:
        """The raylet requires an agent, so give it a shell that waits for its pipe to close."""
        flag = "--dashboard_agent_command="
        words = [f'{flag}/bin/sh -c "read _"' if w.startswith(flag) else w for w in command]
        return start(words, *args, **kwargs)

    class LeanNode(node.Node):
        _webui_url = None

        def start_api_server(self, *_: object, **__: object) -> None: ...
        def start_monitor(self) -> None: ...
        def start_log_monitor(self) -> None: ...

        def start_ray_processes(self) -> None:
            for port in ("METRICS_AGENT", "METRICS_EXPORT", "DASHBOARD_AGENT_LISTEN"):
                name = getattr(raylet, f"{port}_PORT_NAME")  # the agent would say that it has none
                raylet.persist_port(self.get_session_dir_path(), self.node_id, name, -1)
            super().start_ray_processes()
            importlib.import_module("ray.tune")  # while they start
            for _ in range(200):  # Ray itself would look for the new node only once a second
                if self.get_gcs_client().get_all_node_info():
                    break
                time.sleep(0.05)

    with (
        mock.patch.object(node, "Node", LeanNode),
        mock.patch.object(services, "start_ray_process", without_agent),
        variables({"RAY_enable_pipe_based_agent_to_parent_health_check": "1"}, force=True),
    ):
        yield


def _join(address: str, options: dict) -> None:
    """Join a cluster. Ray retries a bad address for minutes, so check for mistakes first."""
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
