"""`flowgp status DIR`: whether a driver is alive, what runs where, and how long the rest takes."""

import argparse
import collections
import statistics
import time
from pathlib import Path

from flowgp.data.export import printable
from flowgp.data.messages import count
from flowgp.report import terminal
from flowgp.report.wording import Table
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.results import ResultsTable, State

MOST_ROWS = 30
ORDER: tuple[State, ...] = ("finished", "running", "waiting", "interrupted", "failed", "pruned")


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="flowgp status",
        description="Show the progress of the fit or sweep in DIR: whether its driver (the process "
        "that runs it) is alive, the trials by state, what runs where, and the time left.",
        epilog="Example: flowgp status night",
    )
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="the output folder (output_dir) of a fit or sweep"
    )
    parser.add_argument(
        "--all", action="store_true", help=f"list every running trial, not just {MOST_ROWS}"
    )
    arguments = parser.parse_args(argv)
    print(describe(ResultsTable(OutputDir.open(arguments.folder.expanduser())), arguments.all))


def describe(results: ResultsTable, everything: bool = False) -> str:
    output_dir = results.output_dir
    states = {trial.number: results.state(trial.number) for trial in output_dir.trials}
    counts = collections.Counter(states.values())
    counts["waiting"] += output_dir.total - len(states)
    running = [number for number, state in states.items() if state == "running"]
    tally = ", ".join(f"{counts[s]:,} {s}" for s in ORDER if counts[s] or s == "finished")
    lines = [_driver(results), f"{count(output_dir.total, 'trial')}: {tally}."]
    if results.activity.alive:
        lines.append(_time_left(results, running, counts["waiting"]))
    elif counts["finished"] + counts["pruned"] < output_dir.total:
        lines.append(_next_step(output_dir))
    if running:
        lines += ["", *_running(results, running, len(running) if everything else MOST_ROWS)]
    return "\n".join(lines)


def _driver(results: ResultsTable) -> str:
    activity = results.activity
    if not activity.alive:
        return "No driver is alive."
    if not activity.updated:
        return "A driver is alive."
    since = _duration(time.time() - activity.started)
    return f"The driver is alive: process {activity.pid} on {activity.host}, for {since}."


def _next_step(output_dir: OutputDir) -> str:
    if (output_dir.root / "slurm.json").exists():
        from flowgp.sweep import slurm

        if job := slurm.queued(output_dir):
            return f"Slurm job {job.id} is in the queue, or starting.\n{job.advice()}"
    return f"Finish it with: flowgp resume {output_dir.shown()}"


def _time_left(results: ResultsTable, running: list[int], waiting: int) -> str:
    """Estimate the time left from how long a trial runs, and how many are running at present."""
    activity, now = results.activity, time.time()
    if not (running or waiting):
        return "No trial is left. The driver is writing the report, or logging to MLflow."
    earlier = [seconds for result in results.found.values() if (seconds := result.fit_seconds)]
    if not (running and (activity.ended or earlier)):
        why = "no trial has ended yet" if running else "no trial is running yet"
        return f"Time left: not known, since {why}."
    if activity.ended:
        mean = activity.busy_seconds / activity.ended
    else:  # `fit_seconds` is a share of a batch, whose trials have one location and one start
        batches = {activity.running[number] for number in running}
        mean = statistics.fmean(earlier) * len(running) / len(batches)
    if min(now - activity.running[number][1] for number in running) > 2 * mean + 10:
        return "Time left: not known, since the running trials take longer than the others did."
    rests = [max(0, mean - (now - activity.running[number][1])) for number in running]
    left = max(*rests, (sum(rests) + waiting * mean) / len(running), 1)
    return f"Time left: about {_duration(left)}."


def _running(results: ResultsTable, numbers: list[int], most: int) -> list[str]:
    """The table of running trials, the longest-running first."""
    running, trials = results.activity.running, results.output_dir.trials
    shown = sorted(numbers, key=lambda number: running[number][1])[:most]
    labels = {
        "trial": [str(number) for number in shown],
        "on": [printable(running[number][0]) for number in shown],
        "": [printable(trials[number].name()) for number in shown],
    }
    times = [_duration(time.time() - running[number][1]) for number in shown]
    more = [f"{len(numbers) - most:,} more are listed by --all."] * (len(numbers) > most)
    return [*terminal.lines(Table(labels, {"for": times})), *more]


def _duration(seconds: float) -> str:
    minutes, seconds = divmod(max(0, round(seconds)), 60)
    hours, minutes = divmod(minutes, 60)
    return (
        f"{hours} h {minutes} min" if hours else f"{minutes} min " * bool(minutes) + f"{seconds} s"
    )
