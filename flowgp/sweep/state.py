"""The state of a sweep: what runs and what has ended, kept in step with its folder and MLflow."""

import collections
import contextlib
import copy
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial

from flowgp.data.export import csv_line, printable
from flowgp.data.messages import signature
from flowgp.errors import FlowGPError, warn
from flowgp.files import write_atomically
from flowgp.report.comparison import Comparison
from flowgp.runs.activity import UPDATE_EVERY, Activity
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import Curve, FitResult, Payload
from flowgp.runs.results import ResultsTable
from flowgp.sweep.batches import PROBES
from flowgp.sweep.jobs import HydraJobs
from flowgp.sweep.messages import Checked
from flowgp.sweep.search import Search
from flowgp.tracking.messages import Ended, Running
from flowgp.tracking.tracker import Tracker

WRITERS, MAX_PENDING_WRITES = 8, 64
TABLE, ACTIVITY = -1, -2
"""The keys in `_WriteQueue` of `results.csv` and of the heartbeat, beside trial numbers."""


class SweepState:
    """Records each trial's start and end in the folder, in MLflow and with Hydra's callbacks."""

    def __init__(
        self,
        output_dir: OutputDir,
        tracker: Tracker,
        results: dict[int, FitResult],
        jobs: HydraJobs,
    ) -> None:
        self.output_dir, self.tracker, self.jobs = output_dir, tracker, jobs
        self.results = results
        """The results on disk, including an earlier driver's failures that await a retry."""
        final = {
            number: result for number, result in results.items() if output_dir.is_final(result)
        }
        self.statuses = {number: result.status for number, result in final.items()}
        """The status of each trial that has ended."""
        self.counts = collections.Counter(self.statuses.values())
        self.activity = Activity(str(output_dir.root))
        self.running, self.total = self.activity.running, output_dir.total
        self.search = Search(output_dir, final) if output_dir.manifest.get("search") else None
        todo = [trial.number for trial in output_dir.trials if trial.number not in results]
        spread = [todo[k * (len(todo) - 1) // (PROBES - 1)] for k in range(PROBES) if todo]
        self.todo = list(dict.fromkeys(spread + todo))
        """The trials that have no result, with the probes first."""
        self.failed_before = sorted(results.keys() - final.keys())
        """These go last, or a job that is requeued could spend all its time on them."""
        self._probes = set() if final else set(range(PROBES) if self.search else spread)
        self.comparison: Comparison | None = None
        """That of the results, once the state is closed."""
        self._warned: set[str] = set()
        self._writes = _WriteQueue()
        self._table_due = self._activity_due = 0.0
        self._rebuild_table()

    @property
    def done(self) -> bool:
        return len(self.statuses) >= self.total

    def propose(self) -> list[int]:
        """The trials of a new point of the search."""
        trials = self.search.propose() if self.search else []
        self._lines += [csv_line(self.table.row(trial)) for trial in trials]
        return [trial.number for trial in trials]

    def started(self, batch: Sequence[int], location: str) -> None:
        self.running.update(dict.fromkeys(batch, (location, time.time())))
        for number in batch:
            self._update_row(number)
            self.tracker.send(Running(number))
            self.jobs.started(self.output_dir, number)

    def saved(self, number: int, checkpoint: bytes, curve: Curve) -> None:
        """Store a running trial's checkpoint, and log its ELBO curve."""
        self._writes.add(number, lambda: self.output_dir.folder(number).save_checkpoint(checkpoint))
        self.tracker.send(Running(number, curve))

    def checkpoint(self, number: int) -> bytes | None:
        self._writes.wait_for(number)
        return self.output_dir.folder(number).checkpoint()

    def ended(self, number: int, payload: Payload) -> None:
        """Record a trial's end. MLflow hears of it only once its files are written."""
        result = payload.result._replace(mlflow_run_id=self.tracker.run_ids.get(number))
        payload.result = result
        write = partial(self.output_dir.folder(number).write, payload)
        self._writes.add(number, write, then=lambda: self._written(number, result))
        if running := self.running.pop(number, None):
            self.activity.ended += 1
            self.activity.busy_seconds += time.time() - running[1]
        self.statuses[number] = result.status
        self.counts[result.status] += 1
        if self.search:
            self.search.tell(number, result)
        for note in payload.info.notes:
            self._warn_once(f"Trial {number}: {printable(note)}")
        if result.error:
            self._warn_once(f"Trial {number} failed: {printable(result.error)}")

    def pruned(self, numbers: Sequence[int], checked: Checked) -> None:
        """Record that ASHA has stopped these trials of a point, by the scores of one of them."""
        for number in numbers:
            scores = {"steps": checked.step, **checked.scores} if number == checked.trial else {}
            config = self.output_dir.trials[number].config()
            self.ended(number, Payload.of(config, FitResult.of({"status": "stopped", **scores})))

    def handed_back(self, numbers: Sequence[int], why: str = "") -> None:
        """Mark running trials as waiting again."""
        for number in numbers:
            del self.running[number]
            self._update_row(number)
        if why:
            self._warn_once(why)

    def reopen(self, number: int) -> bool:
        """Take back the trial's failure, if it has failed. It then counts as waiting."""
        if self.statuses.get(number) != "failed":
            return False
        self._writes.finish()
        self.output_dir.folder(number).remove_result()
        self._record(number, None)
        self.counts[self.statuses.pop(number)] -= 1
        return True

    def common_error(self) -> str | None:
        """The error of the `PROBES` first trials, if all have failed with the same one."""
        if len(self._probes) < PROBES or self.done or not self._probes <= self.statuses.keys():
            return None
        self._writes.finish()
        errors = [self.results[number].error or "" for number in self.statuses]
        if all(errors) and len(set(map(signature, errors))) == 1:
            return errors[0]
        self._probes = set()
        return None

    def poll(self) -> None:
        """Handle finished writes and new run ids, and refresh the sweep's files. Call it often."""
        self._writes.finish(all_but=MAX_PENDING_WRITES)
        for number in self.tracker.new_runs():
            self._add_run_id(number)
        if self._table_changed and time.monotonic() >= self._table_due:
            self._write_table()
        if time.monotonic() >= self._activity_due:
            self._writes.add(ACTIVITY, copy.deepcopy(self.activity).write)
            self._activity_due = time.monotonic() + UPDATE_EVERY

    def close(self) -> None:
        """No more trials will run: those that were running have been interrupted."""
        self.activity.alive, self._activity_due = False, 0
        self._rebuild_table()
        try:
            if self.results:
                self.comparison = Comparison([self.table])
                self._rebuild_table()
        finally:
            self.flush()

    def flush(self) -> None:
        """Bring the folder up to date. On a full disk, as much of it as there is room for."""
        fault = None
        while self._writes:
            try:
                self._writes.finish()
            except FlowGPError as error:
                fault = fault or error
        with contextlib.suppress(FlowGPError) if fault else contextlib.nullcontext():
            self._table_due = 0
            self.poll()
            self._writes.finish()
        if fault:
            raise fault

    def _written(self, number: int, result: FitResult) -> None:
        self._record(number, result)
        self._add_run_id(number)
        self.tracker.send(Ended(number))
        self.jobs.ended(self.output_dir, number, self.results[number])

    def _add_run_id(self, number: int) -> None:
        """Add its MLflow run id to a result that was written before the run existed."""
        result, run_id = self.results.get(number), self.tracker.run_ids.get(number)
        if result and run_id and result.mlflow_run_id != run_id and number in self.statuses:
            if self._writes.has_payload(number):
                return  # `_written` comes back to it
            with_id = result._replace(mlflow_run_id=run_id)
            self._writes.add(number, lambda: self.output_dir.folder(number).write_result(with_id))
            self._record(number, with_id)

    def _record(self, number: int, result: FitResult | None) -> None:
        if result:
            self.results[number] = result
        else:
            self.results.pop(number, None)
        if result and not result.extra_metrics.keys() <= set(self.table.extra_metrics):
            self._rebuild_table()
        self._update_row(number)

    def _rebuild_table(self) -> None:
        self.table = ResultsTable(self.output_dir, self.results, self.activity)
        self.table.pooled = self.comparison.evidence() if self.comparison else {}
        self._lines = [csv_line(self.table.row(trial)) for trial in self.output_dir.trials]
        self._table_changed = True

    def _update_row(self, number: int) -> None:
        self._lines[number] = csv_line(self.table.row(self.output_dir.trials[number]))
        self._table_changed = True

    def _write_table(self) -> None:
        """Large tables are written less often, so that the cost of a trial stays the same."""
        text = csv_line(self.table.columns) + b"".join(self._lines)
        self._writes.add(
            TABLE, lambda: write_atomically(self.output_dir.root / "results.csv", text)
        )
        self._table_due = time.monotonic() + max(2, len(self._lines) / 2000)
        self._table_changed = False

    def _warn_once(self, message: str) -> None:
        """Warn once per kind of message, since thousands of trials may repeat it."""
        if (kind := signature(message)) not in self._warned:
            self._warned.add(kind)
            warn(message)


class _WriteQueue:
    """Writes to the folder in background threads, so that no worker waits for the disk.

    The writes of one trial happen in order.
    """

    def __init__(self) -> None:
        self._threads = [ThreadPoolExecutor(1) for _ in range(WRITERS)]
        self._pending = collections.deque[tuple[int, Future, Callable[[], None] | None]]()

    def __bool__(self) -> bool:
        return bool(self._pending)

    def has_payload(self, trial: int) -> bool:
        """Whether a write of this trial's result is pending."""
        return any(number == trial and then for number, _, then in self._pending)

    def add(
        self, trial: int, write: Callable[[], None], then: Callable[[], None] | None = None
    ) -> None:
        self._pending.append((trial, self._threads[trial % WRITERS].submit(write), then))

    def wait_for(self, trial: int) -> None:
        wait([write for number, write, _ in self._pending if number == trial])

    def finish(self, all_but: int = 0) -> None:
        """Call `then` for the finished writes, and wait until at most `all_but` are pending."""
        while self._pending and (len(self._pending) > all_but or self._pending[0][1].done()):
            _, write, then = self._pending.popleft()
            write.result()
            if then:
                then()
