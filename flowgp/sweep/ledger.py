"""The driver's account of a sweep: what waits, what runs, and what has come back."""

import collections
import re
import time

from flowgp.data.export import printable, to_csv
from flowgp.errors import FlowGPError, warn
from flowgp.files import write_atomically
from flowgp.runs.outcome import Curve, Outcome, Result
from flowgp.runs.output import Output, Trial
from flowgp.sweep.search import Search
from flowgp.tracking.tracker import Tracker

PROBES = 5
"""This many trials from across the grid go first. If they all fail alike, the sweep stops."""


class Ledger:
    def __init__(self, output: Output, tracker: Tracker, retries: int, samples: int | None) -> None:
        self.output, self.tracker, self.retries = output, tracker, retries
        self.results = {n: r for n, r in output.results().items() if output.is_final(r)}
        self.total = samples or len(output.trials)
        self.search = Search(output, samples, self.results) if samples else None
        todo = [trial.number for trial in output.trials if trial.number not in self.results]
        spread = [todo[k * (len(todo) - 1) // (PROBES - 1)] for k in range(PROBES) if todo]
        self.waiting = collections.deque(dict.fromkeys(spread + todo))
        self.probes = set() if self.results else set(spread or range(PROBES))
        self.running: set[int] = set()
        self.counts = collections.Counter(result["status"] for result in self.results.values())
        self._losses: collections.Counter[int] = collections.Counter()
        self._told: set[str] = set()
        self._table_due = 0.0

    @property
    def done(self) -> bool:
        return len(self.results) >= self.total

    def next(self) -> Trial | None:
        if self.waiting:
            return self.output.trials[self.waiting.popleft()]
        return self.search.propose() if self.search else None

    def started(self, number: int) -> None:
        self.running.add(number)
        self.tracker.send("start", number)

    def saved(self, number: int, checkpoint: bytes, curve: Curve) -> None:
        self.output.folder(number).save_checkpoint(checkpoint)
        self.tracker.send("progress", number, curve)

    def lost(self, number: int, cause: str) -> None:
        """The trial's worker has died, which says little about the trial. Try it again."""
        self.running.discard(number)
        self._losses[number] += 1
        if self._losses[number] <= self.retries:
            warn(f"Trial {number} lost its worker and will be tried again.")
            self.waiting.appendleft(number)
        else:
            error = f"The worker was lost {self._losses[number]} times: {cause}"
            self.ended(
                number, Outcome.of(self.output.trials[number].config(), "failed", error=error)
            )

    def ended(self, number: int, outcome: Outcome) -> None:
        result = outcome.result
        result["mlflow_run_id"] = self.tracker.run_ids.get(number)
        self.output.folder(number).write(outcome)
        self.tracker.send("finish", number)
        self.running.discard(number)
        self.results[number] = result
        self.counts[result["status"]] += 1
        if self.search:
            self.search.tell(number, result)
        for message in filter(None, [*outcome.info.get("notes", []), result["error"]]):
            if (kind := _kind(message)) not in self._told:  # thousands of trials may say the same
                self._told.add(kind)
                failed = " failed" if message == result["error"] else ""
                warn(f"Trial {number}{failed}: {printable(message)}")
        if time.monotonic() >= self._table_due:
            self.write_table()
        self._stop_if_hopeless()

    def write_table(self, results: dict[int, Result] | None = None) -> None:
        began = time.monotonic()
        table = self.output.table(self.results if results is None else results)
        counts = {"steps": "Int64", "divergences": "Int64"}
        write_atomically(self.output.root / "results.csv", to_csv(table.astype(counts)))
        self._table_due = began + max(2.0, 100 * (time.monotonic() - began))

    def _stop_if_hopeless(self) -> None:
        if len(self.probes) < PROBES or self.done or not self.probes <= self.results.keys():
            return
        errors = [result["error"] for result in self.results.values()]
        self.probes = set()
        if all(errors) and len(set(map(_kind, errors))) == 1:
            raise FlowGPError(
                f"The first {len(errors)} trials all failed alike, so the sweep has stopped: "
                f"{errors[0]}"
            )


def _kind(message: str) -> str:
    """The message without its numbers and identifiers."""
    return re.sub(r"-?[\w.,]*\d[\w.,+-]*", "#", message)
