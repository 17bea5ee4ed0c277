"""python -m benchmarks.standin FIT_DIR SECONDS ARGUMENTS: flowgp, with fits that only sleep.

Each sleeps for SECONDS on average, and then returns the files of the real fit in FIT_DIR. Its
worker imports no torch, so many fit on one machine. All the rest is the real sweep.
"""

import dataclasses
import os
import random
import sys
import time
from pathlib import Path

from flowgp.cli.main import main
from flowgp.environment import switch_off_calls_out
from flowgp.runs.folder import FitFolder
from flowgp.runs.payload import Payload
from flowgp.sweep.messages import Done, Order, Ready
from flowgp.sweep.worker import Outbox

TRAINING = 0.7
"""The share of a batch's time that its fits spend together, before they end one by one."""


@dataclasses.dataclass
class Sleeper:
    fit_dir: Path
    seconds: float

    def ready(self) -> Ready:
        return Ready(())

    def fit(self, order: Order, outbox: Outbox) -> None:
        folder, began = FitFolder(self.fit_dir), time.time()
        result, info = folder.result(), folder.info()
        files = {name: (self.fit_dir / name).read_bytes() for name in info.sizes}
        seconds = self.seconds * random.uniform(0.8, 1.2)
        time.sleep(TRAINING * seconds * len(order.trials))
        for assigned in order.trials:
            time.sleep((1 - TRAINING) * seconds)
            own = dataclasses.replace(info, started=began, ended=time.time(), pid=os.getpid())
            outbox.send(Done(assigned.trial, Payload(result, files, own)))


if __name__ == "__main__":
    switch_off_calls_out()
    from flowgp.sweep import trainable

    sleeper = Sleeper(Path(sys.argv[1]), float(sys.argv[2]))
    trainable.Batch.load_worker = lambda self: sleeper
    sys.exit(main(sys.argv[3:]))
