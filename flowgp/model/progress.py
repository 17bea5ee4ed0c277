"""A fit's progress bar, on standard error and only on a terminal."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator

import numpy as np
from rich import progress as bars
from rich.console import Console

from flowgp.inference.result import Progress


@contextlib.contextmanager
def progress_bar(fits: int = 1) -> Iterator[Callable[..., None]]:
    """Yields a function that takes a `Progress` and, among several fits, that fit's index."""
    if not (sys.stderr and sys.stderr.isatty()) or os.environ.get("TTY_INTERACTIVE") == "0":
        yield lambda progress, fit=0: None
        return
    columns = ["Fitting", bars.BarColumn(), "{task.description}"]
    with bars.Progress(
        *columns,  # type: ignore[arg-type]
        bars.TimeRemainingColumn(),
        "left",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task("", total=None)
        shares = [0.0] * fits

        def show(progress: Progress, fit: int = 0) -> None:
            recent = [value for value in progress.curve[-20:] if np.isfinite(value)]
            elbo = f"ELBO {np.mean(recent):,.1f}" if recent else ""
            done = progress.share_done
            shares[fit] = done() if done else progress.step / progress.total
            said = f"{progress.step}/{progress.total} {elbo}" if fits == 1 else f"{fits} models"
            bar.update(task, completed=sum(shares), total=fits, description=said)

        yield show
