#!/usr/bin/env python3
"""Run a command, and all that it starts, with SIGTERM blocked.

    shielded.py FILE COMMAND [arguments]

`scancel` signals all of a job's processes at once, and Ray ends a driver as soon as its node has
gone. A shielded head lives until the driver has put its folder and its MLflow runs in order. FILE
gets the id of the process group, to which SIGKILL can then be sent.
"""

import os
import signal
import sys
from pathlib import Path

signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
if os.getpgrp() != os.getpid():
    os.setpgid(0, 0)
Path(sys.argv[1]).write_text(str(os.getpid()))
os.execvp(sys.argv[2], sys.argv[2:])
