"""A fit's progress bar, on standard error and only on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import numpy as np
from rich import progress as bars
from rich.console import Console

from flowgp.inference.result import Progress


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None]]:
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda progress: None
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

        def show(progress: Progress) -> None:
            recent = [value for value in progress.curve[-20:] if np.isfinite(value)]
            elbo = f"ELBO {np.mean(recent):,.1f}" if recent else ""
            share = progress.share_done() if progress.share_done else progress.step / progress.total
            said = f"{progress.step}/{progress.total} {elbo}"
            bar.update(task, completed=share, total=1, description=said)

        yield show
