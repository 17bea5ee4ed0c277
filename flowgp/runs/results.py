"""The table of `results.csv`: a row per trial, also for those that have not ended."""

import functools
import io
from typing import Any, Literal

import pandas as pd

from flowgp.data.export import csv_line
from flowgp.runs.activity import Activity
from flowgp.runs.output_dir import OutputDir, Trial
from flowgp.runs.payload import EVIDENCE, FIELDS, FitResult, Info

State = Literal["finished", "failed", "pruned", "running", "interrupted", "waiting"]
"""A finer `status`, which tells apart the four reasons for `stopped`."""
_PENDING = FitResult("stopped", error="Not finished yet.")
_LEFT = FitResult("stopped", error="Not finished yet. Run flowgp resume.")


class ResultsTable:
    """A snapshot of an output folder's results. `found` maps trial numbers to results."""

    def __init__(
        self,
        output_dir: OutputDir,
        found: dict[int, FitResult] | None = None,
        activity: Activity | None = None,
    ) -> None:
        self.output_dir, self.activity = output_dir, activity or Activity.read(output_dir.root)
        self.found = output_dir.results() if found is None else found
        self.extra_metrics = sorted(
            {name for result in self.found.values() for name in result.extra_metrics}
        )
        """The names of the metrics that are not fields of `FitResult`."""
        self.pooled: dict[int, dict[str, Any]] = {}
        """The `EVIDENCE` of each trial as a comparison has pooled it. Its own would mislead."""
        self.info = functools.cache(self._info)
        started = [] if self.activity.alive else output_dir.started_trials()
        self._cut_short = {number for number in started if number not in self.found}

    def state(self, number: int) -> State:
        result, busy = self.found.get(number), number in self.activity.running
        if result and self.output_dir.is_final(result):
            return "finished" if result.status == "finished" else "pruned"
        if self.activity.alive and busy:
            return "running"
        if result:
            return "failed" if result.status == "failed" else "interrupted"
        return "interrupted" if busy or number in self._cut_short else "waiting"

    def _info(self, number: int) -> Info:
        return self.output_dir.folder(number).info() if number in self.found else Info()

    @property
    def columns(self) -> list[str]:
        return ["trial", *self.output_dir.keys, *FIELDS, "state", *self.extra_metrics]

    def row(self, trial: Trial) -> list[Any]:
        result = self.found.get(trial.number) or (_PENDING if self.activity.alive else _LEFT)
        result = result._replace(**self.pooled.get(trial.number) or dict.fromkeys(EVIDENCE))
        swept = map(trial.swept.get, self.output_dir.keys)
        extra_metrics = map(result.extra_metrics.get, self.extra_metrics)
        return [trial.number, *swept, *result[:-1], self.state(trial.number), *extra_metrics]

    def table(self) -> pd.DataFrame:
        """The table as pandas would read the file, except that `None` or `NA` stays a word."""
        lines = map(csv_line, [self.columns, *map(self.row, self.output_dir.trials)])
        return pd.read_csv(
            io.BytesIO(b"".join(lines)),
            keep_default_na=False,
            na_values=[""],
            low_memory=False,
        )
