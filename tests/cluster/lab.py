"""Two machines, `head` and `worker`: network namespaces joined by a veth pair, with no way out.

Each has its own host name and folder, and cannot see the other's. All of it lives in one PID and
mount namespace, whose first process ends when the test's does. That takes every other process
and both network namespaces with it, and no name or port can clash with another test's.
"""

import contextlib
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from tests.support import ROOT, background

DEPLOY = ROOT / "deploy"
ADDRESS = "head:6379"

HOSTS = """\
127.0.0.1 localhost
10.213.0.1 head mlflow postgres
10.213.0.2 worker
"""
SET_UP = """
mount -t tmpfs none /run
mount --bind hosts /etc/hosts
mount --bind nsswitch.conf /etc/nsswitch.conf
ip netns add head
ip netns add worker
ip -n head link add eth0 type veth peer eth0 netns worker
ip -n head address add 10.213.0.1/30 dev eth0
ip -n worker address add 10.213.0.2/30 dev eth0
for name in head worker; do
  ip -n $name link set lo up
  ip -n $name link set eth0 up
done
echo ready
exec "$@"
"""
INIT = "import signal, sys; signal.signal(signal.SIGCHLD, signal.SIG_IGN); sys.stdin.read()"
ON = """#!/bin/sh
# on MACHINE COMMAND...
exec nsenter --net="/run/netns/$1" unshare --mount --uts sh -ec '
  name=$1 other=head
  shift
  [ $name = worker ] || other=worker
  hostname $name
  mount -t tmpfs none "$LAB/$other"
  cd "$LAB/$name"
  HOME=$PWD TMPDIR=$PWD RAY_TMPDIR=$PWD exec "$@"' - "$@"
"""


class Lab:
    def __init__(self, folder, pid):
        self.folder, self.pid = folder, pid
        self.head, self.worker, self.bin = folder / "head", folder / "worker", folder / "bin"
        paths = [self.bin, DEPLOY, Path(sys.executable).parent, os.environ["PATH"]]
        self.env = {
            "LAB": str(folder),
            "PATH": os.pathsep.join(map(str, paths)),
            "RAY_ADDRESS": ADDRESS,
            "RAY_AUTH_TOKEN": secrets.token_hex(),
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "1",  # as on Linux by default
            "RAY_worker_niceness": "0",
        }

    def script(self, name, text):
        (self.bin / name).write_text(text)
        (self.bin / name).chmod(0o755)

    def on(self, machine, **env):
        """The words that run a command on that machine, in its folder."""
        enter = ["nsenter", f"--target={self.pid}", "--mount", "--pid"]
        return [*enter, "env", *(f"{k}={v}" for k, v in (self.env | env).items()), "on", machine]

    def run(self, machine, *command, check=True, **env):
        command = [*self.on(machine, **env), *map(str, command)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def running(self, machine, *command, **env):
        return background([*self.on(machine, **env), *command], self.folder)


def inside(process):
    """The command itself. `process` is the `nsenter` that waits for it, and passes no signal on."""
    return psutil.Process(process.pid).children()[0]


@contextlib.contextmanager
def laboratory():
    # Not pytest's folder: Ray's socket paths must be short, and PostgreSQL's user must get in.
    folder = Path(tempfile.mkdtemp(prefix="lab", dir="/tmp"))
    try:
        folder.chmod(0o755)
        for name in ("head", "worker", "bin"):
            (folder / name).mkdir()
        (folder / "hosts").write_text(HOSTS)
        (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
        unshare = ["unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
        command = [*unshare, "sh", "-ec", SET_UP, "-", sys.executable, "-c", INIT]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(command, cwd=folder, **pipes) as holder:
            assert holder.stdout.readline() == b"ready\n"
            lab = Lab(folder, inside(holder).pid)
            lab.script("on", ON)
            yield lab
    finally:
        shutil.rmtree(folder, ignore_errors=True)
