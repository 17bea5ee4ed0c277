"""`cluster=slurm`: queue a job that finishes the sweep, and follow it.

The job is `deploy/slurm.sbatch`, with options from the config instead of its `#SBATCH` lines.
"""

import contextlib
import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from flowgp.config.cluster import SLURM_KEYS, Cluster
from flowgp.config.passwords import redact
from flowgp.errors import FlowGPError, NotStarted
from flowgp.files import shipped, write_atomically
from flowgp.report.comparison import Comparison
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.results import ResultsTable
from flowgp.sweep.batches import Planner
from flowgp.sweep.progress import summary
from flowgp.sweep.resources import GB
from flowgp.sweep.workload import Workload

NOTICE = 120
"""Seconds before the time limit at which the job stops and requeues itself, at most."""
LOCK_WAIT = 600
"""Seconds for which the job waits for a command that is using its output folder."""
_ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
_ENDED |= {"OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}


@dataclass
class BatchJob:
    """The Slurm job that runs a sweep."""

    id: str
    output_dir: OutputDir

    @property
    def log(self) -> Path:
        return self.output_dir.root / f"slurm-{self.id}.log"

    def advice(self) -> str:
        """The commands that follow, inspect and cancel the job."""
        return (
            f"Follow it:  tail -F {self.output_dir.shown()}/{self.log.name}\n"
            f"Its state:  squeue --job {self.id}\n"
            f"Cancel it:  scancel {self.id}"
        )

    def fields(self) -> dict[str, str] | None:
        """The fields of `scontrol show job`: empty if Slurm is down, None if it forgot the job."""
        asked = _call(["scontrol", "--oneliner", "show", "job", self.id])
        if "Invalid job id" in asked.stderr:
            return None
        return dict(reversed(re.findall(r"(?:^| )(\w+)=(\S*)", asked.stdout)))

    def is_live(self) -> bool:
        fields = self.fields() or {}
        return fields.get("JobName", "").startswith("flowgp") and fields["JobState"] not in _ENDED

    def follow(self) -> None:
        """Show the log until the job has ended, through any requeues, and raise if it failed."""
        shown, pause, final = 0, 1.0, None
        try:
            while True:
                fields = self.fields()
                shown += self._show_log(shown)
                ended = fields is None or fields.get("JobState") in _ENDED
                if ended and final is not None:  # a requeue can pass through a final state
                    break
                final = (fields or {}) if ended else None
                time.sleep(1 if ended else (pause := min(1.05 * pause, 15)))
        except KeyboardInterrupt:
            print(f"The job goes on.\n{self.advice()}", file=sys.stderr)
            raise
        self._conclude(fields or final)

    def _show_log(self, start: int) -> int:
        with contextlib.suppress(OSError), self.log.open("rb") as log:
            log.seek(start)
            lines = b"".join(log.read().rpartition(b"\n")[:2])
            print(lines.decode(errors="replace"), end="", file=sys.stderr, flush=True)
            return len(lines)
        return 0

    def _conclude(self, fields: dict[str, str]) -> None:
        """Raise unless the job succeeded. If `fields` is empty, the folder's results decide."""
        output_dir = OutputDir.open(self.output_dir.root)
        results = output_dir.results()
        if results and not sys.stdout.isatty():  # a terminal has just had them, in the log
            print(summary(Comparison([ResultsTable(output_dir, results)])))
        complete = sum(map(output_dir.is_final, results.values())) == output_dir.total
        if fields.get("JobState") == "COMPLETED" or (complete and not fields):
            return
        error = FlowGPError(
            f"Slurm job {self.id} has ended as {fields.get('JobState', 'unfinished')}. "
            f"Queue the rest with: flowgp resume {output_dir.shown()} cluster=slurm"
        )
        code, signal = map(int, fields.get("ExitCode", "1:0").split(":"))
        error.exit_code = code or (128 + signal if signal else 1)
        raise error


def queued(output_dir: OutputDir) -> BatchJob | None:
    """The sweep's job, if Slurm has it waiting or running."""
    if not ((number := _last_job(output_dir.root)) and shutil.which("scontrol")):
        return None
    job = BatchJob(number, output_dir)
    return job if job.is_live() else None


def lock_wait(root: Path) -> float:
    """How long this process waits for the folder's lock: not at all, unless it is the sweep's job.

    A `resume` or `extend` on the login node may hold the lock just as the job starts. That command
    leaves the work to the job, so the job must not give up.
    """
    own = os.environ.get("SLURM_JOB_ID")
    return LOCK_WAIT if own and own == _last_job(root) else 0


def _last_job(root: Path) -> str | None:
    record = root / "slurm.json"
    return json.loads(record.read_text())["job"] if record.exists() else None


def submit(
    output_dir: OutputDir, settings: Cluster, workload: Workload, tracking_uri: str
) -> BatchJob:
    """Queue a job that resumes the sweep in `output_dir`."""
    if not shutil.which("sbatch"):
        raise NotStarted("cluster=slurm needs sbatch on the PATH. Run this on a login node.")
    if job := queued(output_dir):
        raise NotStarted(f"This sweep is in the queue already, as job {job.id}.\n{job.advice()}")
    _require_capacity(settings, workload)
    lines = (shipped("deploy") / "slurm.sbatch").read_text().splitlines(keepends=True)
    script = output_dir.root / "slurm.sbatch"
    write_atomically(script, "".join(line for line in lines if not line.startswith("#SBATCH")))
    changes = (
        f"{key}={redact(value if isinstance(value, str) else json.dumps(value))}"
        for key, value in workload.changes.items()
        if key not in (*SLURM_KEYS, "cluster.name", "cluster.address")
    )
    options = _options(settings, output_dir)
    command = ["sbatch", *options, str(script), "--resume", str(output_dir.root), *changes]
    done = _call(command, _environment(tracking_uri))
    if done.returncode or not (number := re.search(r"^\d+", done.stdout, re.MULTILINE)):
        raise NotStarted(f"Slurm refuses `sbatch {shlex.join(options)}`:\n{done.stderr.strip()}")
    print(done.stderr, end="", file=sys.stderr)
    job = BatchJob(number[0], output_dir)
    write_atomically(
        output_dir.root / "slurm.json", json.dumps({"job": job.id, "command": command}, indent=2)
    )
    message = (
        f"Queued as Slurm job {job.id}. The results go to {output_dir.shown()}.\n{job.advice()}"
    )
    print(message, file=sys.stderr if settings.wait else sys.stdout)
    return job


def _options(settings: Cluster, output_dir: OutputDir) -> list[str]:
    wanted = {
        "job-name": f"flowgp-{output_dir.root.name}",
        "output": f"{str(output_dir.root).replace('%', '%%')}/slurm-%j.log",
        "open-mode": "append",
        "export": "ALL",
        "signal": f"B:USR1@{min(NOTICE, seconds(settings.time) / 4):.0f}",
        "nodes": settings.nodes,
        "ntasks-per-node": 1,
        "cpus-per-task": settings.cpus_per_node,
        "gpus-per-node": settings.gpus_per_node or None,
        "mem": settings.memory,
        "time": settings.time,
        "partition": settings.partition,
        "account": settings.account,
    }
    flags = [
        "--parsable",
        "--requeue",
        "--no-kill",
        *["--exclusive"] * (not settings.cpus_per_node),
    ]
    given = [f"--{name}={value}" for name, value in wanted.items() if value is not None]
    return [*flags, *given, *(settings.sbatch or [])]


def seconds(limit: str | None) -> float:
    """A time limit as Slurm writes it: M, M:S, H:M:S, D-H, D-H:M or D-H:M:S."""
    if not (limit and limit[0].isdigit()):
        return math.inf
    days, _, rest = limit.rpartition("-")
    parts = [int(part) for part in rest.split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    total = 86400 * int(days or 0) + sum(p * unit for p, unit in zip(parts, units, strict=False))
    return 60 * math.ceil(total / 60) or math.inf


def _require_capacity(settings: Cluster, workload: Workload) -> None:
    """Refuse now what the job would refuse after its wait in the queue."""
    offer = {"CPU": settings.cpus_per_node or math.inf, "GPU": math.inf, "memory": math.inf}
    if not settings.sbatch:  # which may ask for GPUs in its own way
        offer["GPU"] = int(re.sub(r".*\D", "", str(settings.gpus_per_node or 0)) or 1)
    if size := re.fullmatch(r"0*([1-9]\d*)([KMGT]?)B?", (settings.memory or "").upper()):
        offer["memory"] = 0.8 * int(size[1]) * 1024 ** ("KMGT".index(size[2] or "M") + 1)
    keys = {"CPU": "cpus_per_node", "GPU": "gpus_per_node", "memory": "memory"}
    try:
        groups = Planner(workload.sources, settings.batch_size).groups(workload.grouped_configs())
    except FlowGPError as error:
        raise NotStarted(str(error)) from None
    for request in (group.request for group in groups):
        for name in (name for name, amount in request.amounts().items() if amount > offer[name]):
            offered = f"{offer[name] / GB:.1f} GB" if name == "memory" else f"{offer[name]:g}"
            raise NotStarted(
                f"A trial needs {request}, and cluster.{keys[name]} leaves it {offered}."
            )


def _environment(tracking_uri: str) -> dict[str, str]:
    """The job's environment: this process's, so that it finds the same code and the same store."""
    environment = dict(os.environ)
    if "SLURM_JOB_ID" in environment:  # that job's sizes are not the new one's
        sizes = ("SLURM_CPU", "SLURM_MEM", "SLURM_GPU", "SLURM_NTASKS", "SLURM_TRES", "SRUN_")
        environment = {k: v for k, v in environment.items() if not k.startswith(sizes)}
    if not sys.flags.safe_path and Path(sys.path[0]).absolute() == Path.cwd():  # python -m flowgp
        path = filter(None, [str(Path.cwd()), environment.get("PYTHONPATH")])
        environment["PYTHONPATH"] = os.pathsep.join(path)
    if redact(tracking_uri) != tracking_uri:  # the folder has it without its password
        environment["MLFLOW_TRACKING_URI"] = tracking_uri
    return environment | {
        "FLOWGP_DEPLOY": str(shipped("deploy")),
        "FLOWGP_PYTHON": sys.executable,
        "CUDA_VISIBLE_DEVICES": "",  # Slurm sets it to the job's GPUs, if it has any
    }


def _call(
    command: list[str], env: dict[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, env=env, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise FlowGPError(f"Cannot run {command[0]}: {error.strerror}.") from error
