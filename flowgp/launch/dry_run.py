"""`dry_run=true`: read the tables that a run needs, and say what it would fit."""

import json
from collections.abc import Iterable

from flowgp.config.keys import Tree
from flowgp.config.overrides import text
from flowgp.launch import tables
from flowgp.runs.output_dir import Trial, group_ignoring_seeds

_SHOWN = 8
"""The most values of one axis that are all shown."""


def check(trials: Iterable[Trial]) -> None:
    """Raise the error of a table or a target that is missing. Nothing is downloaded."""
    firsts = (first for first, _ in group_ignoring_seeds(trials))
    tables.read([trial for trial in firsts if not _needs_download(json.loads(trial.json)["data"])])


def describe(total: int, trials: list[Trial], intervals: dict[str, Tree]) -> str:
    """The number of trials, and a line with the values of each axis."""
    lines = [f"{total} trials"]
    for key in trials[0].swept:
        having = {repr(trial.swept[key]): trial for trial in reversed(trials)}.values()
        used = (t for t in sorted(having) if key.partition(".")[0] not in t.config().unused())
        values = [text(trial.swept[key]) for trial in used] or ["not used"]
        if interval := intervals.get(key):
            shown = f"{interval['low']} to {interval['high']}" + " (log)" * interval["log"]
        elif len(values) > _SHOWN:
            shown = f"{', '.join(values[:3])}, ..., {values[-1]} ({len(values):,} values)"
        else:
            shown = ", ".join(values)
        lines.append(f"  {key}: {shown}")
    return "\n".join(lines)


def _needs_download(data: Tree) -> bool:
    return data["name"] == "bace" and not data["path"]
