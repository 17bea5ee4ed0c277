"""Start the further processes of a DDP fit. The calling process is rank 0.

The ranks meet through a file and talk over loopback. This works alike from the command, from
Python and inside a Ray worker, none of which Lightning's own launcher could run again.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

from flowgp.environment import variables
from flowgp.errors import FlowGPError
from flowgp.inference.elbo import Elbo
from flowgp.inference.trainer import train


@contextlib.contextmanager
def other_ranks(module: Elbo, device: torch.device) -> Iterator[None]:
    """Have ranks 1 and up train copies of `module` for as long as the block runs."""
    count = module.settings.devices
    if count == 1:
        yield
        return
    threads = torch.get_num_threads()
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        folder = Path(name)
        torch.set_num_threads(max(1, threads // count))
        stack.callback(torch.set_num_threads, threads)
        try:
            job = pickle.dumps((module, device.type, torch.get_num_threads()))
        except (pickle.PicklingError, AttributeError) as error:
            raise FlowGPError(f"train.devices={count} needs importable plugins: {error}") from error
        (folder / "job").write_bytes(job)
        ranks = [stack.enter_context(_started(folder, rank)) for rank in range(1, count)]
        try:
            while not all((folder / f"{rank}.ready").exists() for rank in range(1, count)):
                if any(process.poll() is not None for process in ranks):
                    raise RuntimeError("it ended before training began")
                time.sleep(0.05)
            with _group(folder, 0, count, device.type):
                yield
        except RuntimeError as error:
            said = [log.read_text().strip() for log in folder.glob("*.log")]
            cause = next((text.splitlines()[-1] for text in said if "Traceback" in text), error)
            raise FlowGPError(f"A rank of train.devices={count} failed: {cause}") from error


@contextlib.contextmanager
def _started(folder: Path, rank: int) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, "-m", __name__, str(folder), str(rank), str(os.getpid())]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with (
        (folder / f"{rank}.log").open("w") as log,
        subprocess.Popen(command, env=env, stdout=log, stderr=log, start_new_session=True) as child,
    ):
        try:
            yield child
        finally:
            child.kill()


@contextlib.contextmanager
def _group(folder: Path, rank: int, count: int, device_type: str) -> Iterator[None]:
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    with variables({"GLOO_SOCKET_IFNAME": loopback, "NCCL_SOCKET_IFNAME": loopback}):
        backend = "nccl" if device_type == "cuda" else "gloo"
        store = dist.FileStore(str(folder / "store"), count)
        dist.init_process_group(
            backend, store=store, rank=rank, world_size=count, timeout=timedelta(hours=1)
        )
        try:
            yield
        finally:
            if dist.is_initialized():
                dist.destroy_process_group()


def _serve(folder: Path, rank: int, parent: int) -> None:
    def end_with_parent() -> None:
        while psutil.Process().ppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    module, device_type, threads = pickle.loads((folder / "job").read_bytes())
    torch.set_num_threads(threads)
    (folder / f"{rank}.ready").touch()
    with _group(folder, rank, module.settings.devices, device_type):
        train(module, torch.device(f"cuda:{rank}" if device_type == "cuda" else "cpu"), rank)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
