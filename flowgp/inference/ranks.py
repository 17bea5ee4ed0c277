"""Train on `train.devices` processes with DistributedDataParallel (DDP). The caller is rank 0.

The ranks rendezvous through a file and use loopback. This works alike from the command, from
Python and inside a Ray worker, none of which Lightning's own launcher could run again.

When a rank dies, Gloo raises in the others, but NCCL leaves them waiting. So rank 0 trains in a
thread, while its caller monitors the other processes and can abandon that thread.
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
from concurrent import futures
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import psutil
import torch
import torch.distributed as dist

from flowgp.environment import variables
from flowgp.errors import FlowGPError, MachineError
from flowgp.inference import trainer
from flowgp.inference.checkpoints import Checkpoint
from flowgp.inference.elbo import Elbo
from flowgp.inference.quiet import quiet

GRACE = 2.0
"""Seconds that rank 0 gets to raise an error of its own, once another rank has died."""
_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


class _Job(NamedTuple):
    module: Elbo
    device_type: str
    checkpoint: Checkpoint | None


def train(module: Elbo, device: torch.device, checkpoint: Checkpoint | None) -> None:
    """Train `module` in place. Rank 0 alone reports its progress."""
    with quiet(), contextlib.ExitStack() as stack:
        if module.settings.devices == 1:
            trainer.train(module, device, checkpoint)
            return
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        job = _Job(module, device.type, checkpoint)
        _supervise(job, folder, stack.enter_context(_other_ranks(job, folder)))


@contextlib.contextmanager
def _other_ranks(job: _Job, folder: Path) -> Iterator[list]:
    """Pickle the job into `folder`, and start a process for each rank but 0."""
    count, threads = job.module.settings.devices, torch.get_num_threads()
    with contextlib.ExitStack() as stack:
        torch.set_num_threads(max(1, threads // count))
        stack.callback(torch.set_num_threads, threads)
        stack.enter_context(variables({f"{b}_SOCKET_IFNAME": _LOOPBACK for b in ("GLOO", "NCCL")}))
        finders = [f for f in sys.meta_path if type(f).__module__.startswith("flowgp.")]
        (folder / "finders").write_bytes(pickle.dumps(finders))
        try:
            torch.save((job, torch.get_num_threads()), folder / "job")
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise FlowGPError(
                f"train.devices={count} needs importable plugins and picklable callbacks: {error}"
            ) from error
        yield [stack.enter_context(_started(folder, rank)) for rank in range(1, count)]


@contextlib.contextmanager
def _started(folder: Path, rank: int) -> Iterator[subprocess.Popen[bytes]]:
    # -P keeps the working directory from shadowing the modules that this process has imported.
    command = [sys.executable, "-P", "-m", __name__, str(folder), str(rank), str(os.getpid())]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with (
        (folder / f"{rank}.log").open("w") as log,
        subprocess.Popen(command, env=env, stdout=log, stderr=log, start_new_session=True) as child,
    ):
        try:
            yield child
        finally:
            child.kill()


def _supervise(job: _Job, folder: Path, others: list[subprocess.Popen[bytes]]) -> None:
    """Train rank 0 in a thread, and raise if it fails or another rank dies."""
    own: futures.Future[None] = futures.Future()

    def run() -> None:
        try:
            # A rendezvous that never completes would leave torch unable to make another.
            while not all((folder / f"{k}.ready").exists() for k in range(1, len(others) + 1)):
                if dead():
                    raise RuntimeError("A rank has ended before training began.")
                time.sleep(0.05)
            _train_as(0, job, folder)
            own.set_result(None)
        except BaseException as error:
            own.set_exception(error)

    def dead() -> list[int]:
        ended = (rank for rank, process in enumerate(others, 1) if process.poll() is not None)
        return [rank for rank in ended if not (folder / f"{rank}.done").exists()]

    threading.Thread(target=run, daemon=True).start()
    try:
        while not (futures.wait([own], 0.2).done or dead()):
            pass
        if futures.wait([own], GRACE).done and not isinstance(own.exception(), RuntimeError):
            return own.result()
        deadline = time.monotonic() + GRACE  # Gloo can be quicker than the process is to end
        while not dead() and time.monotonic() < deadline:
            time.sleep(0.05)
        if not (lost := dead()):
            return own.result()
        raise _rank_error(folder, lost[0], others[lost[0] - 1].returncode, len(others) + 1)
    finally:
        if dist.is_initialized():
            if (not own.done() or own.exception()) and dist.group.WORLD is not None:
                dist.group.WORLD.abort()  # or NCCL waits for the ranks that are in a collective
            dist.destroy_process_group()


def _rank_error(folder: Path, rank: int, code: int, count: int) -> FlowGPError:
    """The error for a rank that has died, from its log or its exit code."""
    said = (folder / f"{rank}.log").read_text(errors="replace").strip()
    failed = f"A rank of train.devices={count} failed:"
    if "Traceback" not in said:
        how = f"was killed by signal {-code}" if code < 0 else f"exited with code {code}"
        return MachineError(f"{failed} rank {rank} {how}.")
    lines = said.rpartition("Traceback")[2].splitlines()[1:]
    messages = (line.removeprefix(f"[rank{rank}]: ") for line in lines)
    return FlowGPError(f"{failed} {next((m for m in messages if not m.startswith(' ')), said)}")


def _train_as(rank: int, job: _Job, folder: Path) -> None:
    count = job.module.settings.devices
    device = torch.device(f"cuda:{rank}" if job.device_type == "cuda" else "cpu")
    backend, store = "nccl" if device.type == "cuda" else "gloo", str(folder / "store")
    dist.init_process_group(
        backend,
        store=dist.FileStore(store, count),
        rank=rank,
        world_size=count,
        timeout=timedelta(hours=1),
    )
    trainer.train(job.module, device, job.checkpoint, rank)


def _serve(folder: Path, rank: int, parent: int) -> None:
    """The main function of every rank but 0."""

    def end_with_parent() -> None:
        while psutil.Process().ppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    # The job may name modules that only rank 0's import finders can serve.
    sys.meta_path[:0] = pickle.loads((folder / "finders").read_bytes())
    # Loaded as they were saved, the tensors would open a context on rank 0's GPU.
    job, threads = torch.load(folder / "job", "cpu", weights_only=False)
    torch.set_num_threads(threads)
    (folder / f"{rank}.ready").touch()
    _train_as(rank, job, folder)
    (folder / f"{rank}.done").touch()
    dist.destroy_process_group()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
