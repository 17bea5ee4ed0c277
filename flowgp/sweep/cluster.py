"""Start or join a Ray cluster."""

import contextlib
import gc
import io
import logging
import os
import secrets
import signal
import site
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import psutil

from flowgp import machine
from flowgp.config.cluster import Cluster
from flowgp.environment import USER_HOME, switch_off_calls_out, variables
from flowgp.errors import FlowGPError
from flowgp.sweep.resources import GB, Node

OVERHEAD = 1.2e9
"""The memory of the driver and of Ray's own processes."""


def prepare(settings: Cluster) -> None:
    """Set the environment variables that Ray reads when it is imported."""
    switch_off_calls_out()
    os.environ.setdefault("RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO", "0")  # or an older Ray warns
    if settings.name == "local":  # listen on loopback alone, where no second node could join
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")


@contextlib.contextmanager
def connected(settings: Cluster) -> Iterator[Path]:
    """Be connected to Ray within the block. Yields a scratch folder."""

    # Ray's socket paths go below this folder, and may have little more than 100 bytes.
    short = tempfile.gettempdir() if len(tempfile.gettempdir()) < 16 else "/tmp"
    with contextlib.ExitStack() as stack:
        folder = tempfile.TemporaryDirectory(prefix="flowgp", dir=short, ignore_cleanup_errors=True)
        scratch = Path(stack.enter_context(folder))
        stack.enter_context(contextlib.redirect_stdout(_MainThreadOnly(sys.stdout)))
        stack.callback(_shut_down)
        options = {"log_to_driver": False, "logging_level": logging.CRITICAL}
        with (
            _sigterm_handler_restored(),
            variables(_absolute_paths(), force=True),
            _in_code_folder(scratch),
        ):
            if settings.name == "local":
                stack.enter_context(variables(_local_variables()))
                _start(scratch, options)
            else:
                _join(settings.address or os.environ.get("RAY_ADDRESS") or "auto", options)
        yield scratch


def _shut_down() -> None:
    """If another thread frees one of Ray's handles meanwhile, Ray ends the whole process."""
    import ray

    gc.disable()
    try:
        ray.shutdown()
    finally:
        gc.enable()


def nodes(settings: Cluster) -> dict[str, Node]:
    """The live nodes. A local one offers no more memory than this process's limit leaves."""
    import ray

    limit = machine.memory_limit() if settings.name == "local" else None
    own = {"memory": max(limit - OVERHEAD, limit / 2, GB)} if limit else {}

    def node(entry: dict) -> Node:
        address = entry["NodeManagerAddress"]
        name = f"{entry['NodeManagerHostname']} ({address})"
        return Node(entry["NodeID"], name, address, entry["Resources"] | own)

    return {entry["NodeID"]: node(entry) for entry in ray.nodes() if entry["Alive"]}


def memory_is_tight() -> bool:
    """Whether this process has a memory limit that leaves less than 1 GB to each of its CPUs."""
    limit = machine.memory_limit()
    return limit is not None and limit - OVERHEAD < machine.cpus() * GB


class _MainThreadOnly(io.TextIOBase):
    """Standard output, without the warnings that Ray's threads would print there."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        is_main = threading.current_thread() is threading.main_thread()
        return self._stream.write(text) if is_main else len(text)

    def flush(self) -> None:
        self._stream.flush()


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


def _start(scratch: Path, options: dict) -> None:
    import ray

    available = min(psutil.virtual_memory().available, machine.memory_bytes())
    # Ray probes cloud metadata addresses at its start, unless its home has this file.
    (scratch / "ray_bootstrap_config.yaml").write_text("{}")
    private = {"HOME": str(scratch), "RAY_TMPDIR": str(scratch), USER_HOME: str(Path.home())}
    with variables(private, force=True):
        ray.init(
            "local",
            include_dashboard=False,
            num_cpus=machine.cpus(),
            object_store_memory=int(min(2**31, max(0.1 * available, 8e7))),
            **options,
        )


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
