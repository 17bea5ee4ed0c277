"""python -m benchmarks.standin FIT_DIR SECONDS ARGUMENTS: flowgp, with fits that only sleep.

Each sleeps for SECONDS on average, and then returns the files of the real fit in FIT_DIR. Its
worker imports no torch, so many fit on one machine. All the rest is the real sweep.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from flowgp.cli.main import main
from flowgp.environment import switch_off_calls_out


def sleeping(real: Callable[..., None], fit: Path, seconds: float) -> Callable[..., None]:
    def flowgp_worker(*arguments: Any, **named: Any) -> None:
        import os
        import random
        import time

        from flowgp.runs.folder import FitFolder
        from flowgp.runs.payload import Payload
        from flowgp.sweep import worker
        from flowgp.sweep.messages import Ready, RunBatch

        result, info = FitFolder(fit).result(), FitFolder(fit).info()
        files = {name: (fit / name).read_bytes() for name in info.sizes}

        def sleep(batch: RunBatch, *_: object) -> Iterator[tuple[int, Payload]]:
            for assigned in batch.trials:
                info.started, info.pid = time.time(), os.getpid()
                time.sleep(seconds * random.uniform(0.5, 1.5))
                info.ended = time.time()
                yield assigned.trial, Payload(result, files, info)

        worker._prepare, worker._fit = lambda context: Ready(()), sleep
        real(*arguments, **named)

    return flowgp_worker


if __name__ == "__main__":
    switch_off_calls_out()
    from flowgp.sweep import scheduling

    trainable = sleeping(scheduling._trainable(), Path(sys.argv[1]), float(sys.argv[2]))
    scheduling._trainable = lambda: trainable
    del sys.argv[1:3]
    sys.exit(main())
