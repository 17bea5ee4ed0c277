"""Debian's real Slurm, with a node on each of a laboratory's two machines."""

import contextlib
import secrets
import shutil

from tests.cluster.lab import laboratory
from tests.support import require, require_namespaces, wait_for

CONF = """
ClusterName=lab
SlurmctldHost=head
AuthInfo=socket={0}/munge,cred_expire=10
SlurmUser=root
StateSaveLocation={0}/state
SlurmdSpoolDir={0}/spool-%n
SlurmctldPidFile={0}/controller.pid
SlurmdPidFile={0}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/affinity
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=sched_interval=2
SlurmdParameters=config_overrides
NodeName=head,worker CPUs=2 RealMemory=6000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


@contextlib.contextmanager
def slurm_laboratory():
    require_namespaces()
    require(all(map(shutil.which, ["munged", "slurmctld", "slurmd", "sbatch"])), "Slurm and munge")
    with laboratory() as lab, contextlib.ExitStack() as daemons:
        (folder := lab.folder / "slurm").mkdir()
        (folder / "slurm.conf").write_text(CONF.format(folder))
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(secrets.token_bytes(64))
        lab.env |= {"RAY_ADDRESS": "", "RAY_AUTH_TOKEN": ""}
        lab.env["SLURM_CONF"] = folder / "slurm.conf"
        files = {"key-file": "key", "socket": "munge", "pid-file": "munge.pid", "seed-file": "seed"}
        munge = [f"--{option}={folder / name}" for option, name in files.items()]
        daemons.enter_context(lab.running("head", "munged", "--foreground", "--force", *munge))
        wait_for((folder / "munge").exists)
        controller = daemons.enter_context(lab.running("head", "slurmctld", "-D"))
        for machine in ("head", "worker"):
            daemons.enter_context(lab.running(machine, "slurmd", "-D"))
        idle = ["sinfo", "--noheader", "--format=%D %T"]
        wait_for(lambda: lab.run("head", *idle, check=False).stdout == "2 idle\n", 60, controller)
        yield lab
