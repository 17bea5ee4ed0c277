"""The `output_dir` of a fit or a sweep: its manifest, its list of trials and its lock."""

import contextlib
import csv
import functools
import json
import os
import re
import shlex
import sys
import time
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import filelock

from flowgp import files
from flowgp.config import migration
from flowgp.config.keys import Tree
from flowgp.config.run import RunConfig
from flowgp.config.search import Search
from flowgp.errors import FlowGPError, warn
from flowgp.files import PARTIAL, write_atomically
from flowgp.runs import points
from flowgp.runs.activity import LOCK
from flowgp.runs.folder import FitFolder
from flowgp.runs.kind import OutcomeKind
from flowgp.runs.payload import FitResult
from flowgp.runs.ranking import Ranking

FORMAT = 3
REPEATS = ("seed", "data.seed", "data.fold")
"""The keys that only repeat a setting, so that scores are averaged over their values."""
_SEED = re.compile(r'"seed": ?\d+')
_LINE = re.compile(r'\{"trial": (\d+), "swept": ')
_CONFIG, _DECODER = ', "config": ', json.JSONDecoder()


class Trial(NamedTuple):
    """One fit of a sweep: its number, its swept values and its whole config."""

    number: int
    swept: Tree
    """Its value of each swept key."""
    json: str
    """Its config, kept as JSON text because a sweep holds many thousands."""

    def config(self) -> RunConfig:
        return RunConfig.model_validate_json(self.json)

    def kind(self, result: FitResult | None = None) -> OutcomeKind:
        return OutcomeKind.of(json.loads(self.json), result and result.chosen)

    def name(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.swept.items() if value is not None)

    def subject(self) -> str:
        """What it predicts, in a few words, such as `price in houses.csv`."""
        data = json.loads(self.json)["data"]
        if data["name"] not in ("table", "bace"):
            return data["name"]
        targets = data["target"] if isinstance(data["target"], list) else [data["target"]]
        return f"{', '.join(targets)} in {Path(data['path'] or data['name']).name}"

    def line(self) -> str:
        """Its line of `trials.jsonl`."""
        swept = json.dumps(self.swept)
        return f'{{"trial": {self.number}, "swept": {swept}, "config": {self.json}}}\n'

    @classmethod
    def from_line(cls, line: str, version: int) -> Self:
        """Parse a line of `trials.jsonl`. The config stays text, which saves seconds a sweep."""
        if head := _LINE.match(line):
            swept, end = _DECODER.raw_decode(line, head.end())
            if line.startswith(_CONFIG, end) and line.endswith("}}\n"):
                text = line[end + len(_CONFIG) : -2]
                return cls(int(head[1]), swept, migration.config_json(version, text))
        row = json.loads(line)
        return cls(
            row["trial"], row["swept"], migration.config_json(version, json.dumps(row["config"]))
        )


def group_ignoring_seeds(trials: Iterable[Trial]) -> list[tuple[Trial, list[int]]]:
    """Group the trials that differ only in seeds: each group's first trial, and its numbers."""
    groups: dict[int, tuple[Trial, list[int]]] = {}
    for trial in trials:
        groups.setdefault(hash(_SEED.sub("", trial.json)), (trial, []))[1].append(trial.number)
    return list(groups.values())


def distinct_configs(trials: Iterable[Trial]) -> Iterator[RunConfig]:
    """One config for each group of trials that differ only in their seeds."""
    return (first.config() for first, _ in group_ignoring_seeds(trials))


@dataclass
class OutputDir:
    """The folder of a fit or a sweep. A single fit is stored as one trial.

    `run.json` holds the manifest (kind, overrides, shared settings, digests of data and code),
    `trials.jsonl` each trial's config, and `trials/N/` the files of a sweep's trial N.
    """

    root: Path
    manifest: dict[str, Any]
    last_held: ClassVar[Path | None] = None
    """The folder that this process has locked last."""

    @classmethod
    def choose(cls, wanted: str | None) -> Path:
        """The path for a new run: `wanted`, which must be empty, or a new one in `outputs/`."""
        if wanted is None:
            name = time.strftime("%Y-%m-%d_%H-%M-%S_") + uuid.uuid4().hex[:4]
            return Path("outputs", name).absolute()
        root = Path(wanted).expanduser().absolute()
        if (root / "run.json").exists():
            raise FlowGPError(
                f"output_dir={root} already holds a run. Choose another folder, or finish that "
                f"run with: flowgp resume {root}"
            )
        if root.exists() and not root.is_dir():
            raise FlowGPError(f"output_dir={root} is a file.")
        leftovers = (".lock", PARTIAL, "trials.jsonl")  # of a start that was cut short
        if root.exists() and any(not p.name.endswith(leftovers) for p in root.iterdir()):
            raise FlowGPError(f"output_dir={root} is not empty. Choose a new or an empty folder.")
        return root

    @classmethod
    @contextlib.contextmanager
    def create(cls, root: Path, trials: list[Trial], **manifest: Any) -> Iterator[Self]:
        """Write a new output folder at `root`, and hold its lock within the block."""
        output_dir = cls(
            root, {"format": FORMAT, "id": uuid.uuid4().hex, "root": str(root), **manifest}
        )
        with output_dir.locked():
            if (root / "run.json").exists():  # another driver was quicker
                cls.choose(str(root))
            output_dir.replace(trials)
            output_dir.update()
            yield output_dir

    @classmethod
    def open(cls, root: Path) -> Self:
        """Read an existing folder's manifest, without taking its lock."""
        try:
            manifest = json.loads((root / "run.json").read_bytes())
            manifest = migration.manifest(version := int(manifest["format"]), manifest)
        except (FileNotFoundError, NotADirectoryError):
            raise FlowGPError(f"{root} is not the output_dir of a fit or a sweep.") from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise FlowGPError(f"{root / 'run.json'} cannot be read: {error}") from error
        if version > FORMAT:
            raise FlowGPError(f"{root} has the newer format version {version}. Upgrade flowgp.")
        return cls(root.absolute(), manifest)

    @classmethod
    def containing(cls, folder: Path) -> tuple[Self, int | None]:
        """The output folder that is or contains `folder`, and the number if that is a trial's."""
        full = folder.resolve()
        if full.parent.name != "trials" or (full / "run.json").exists():
            return cls.open(folder), None
        output_dir = cls.open(full.parents[1])
        if not (full.is_dir() and full.name in {str(trial.number) for trial in output_dir.trials}):
            raise FlowGPError(f"{output_dir.shown()} has no results of a trial {full.name}.")
        return output_dir, int(full.name)

    @classmethod
    @contextlib.contextmanager
    def reopen(cls, root: Path, wait: float = 0) -> Iterator[Self]:
        """Open an existing folder, and hold its lock within the block, as `locked` does."""
        with cls.open(root).locked(wait):
            output_dir = cls.open(root)  # as the last driver has left it
            output_dir._complete_change()
            if output_dir._migrated_grids():  # `extend` reads that file as it is
                output_dir.upgrade_format()
            yield output_dir

    @contextlib.contextmanager
    def locked(self, wait: float = 0) -> Iterator[None]:
        """Hold the folder's lock. If another process has it, wait for up to `wait` seconds."""
        lock = filelock.FileLock(self.root / LOCK, timeout=0.5)  # `status` holds it for an instant
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                if not wait:
                    raise
                print(f"Waiting for another flowgp to leave {self.root}.", file=sys.stderr)
                lock.acquire(timeout=wait)
        except filelock.Timeout:
            raise FlowGPError(
                f"Another flowgp is already running in {self.root}. "
                f"See: flowgp status {self.shown()}"
            ) from None
        except OSError as error:
            raise FlowGPError(f"Cannot write to {self.root}: {error.strerror}.") from error
        OutputDir.last_held = self.root
        try:
            yield
        finally:
            lock.release()

    @property
    def is_sweep(self) -> bool:
        return self.manifest["kind"] == "sweep"

    @property
    def keys(self) -> list[str]:
        """The swept keys."""
        return self.manifest.get("keys", [])

    @property
    def settings(self) -> Tree:
        """The `cluster`, `tracking` and `search` sections, which all trials share."""
        return self.manifest["settings"]

    @property
    def search_rankings(self) -> list[Ranking]:
        outputs = (self.manifest.get("search") or {}).get("outputs", ())
        return Ranking.of_search(Search(**self.settings["search"]), outputs)

    @functools.cached_property
    def trials(self) -> list[Trial]:
        path, expected = self.root / "trials.jsonl", self._listed_trials()
        try:
            with path.open(encoding="utf-8") as lines:
                trials = [Trial.from_line(line, self.manifest["format"]) for line in lines]
        except (OSError, ValueError, KeyError) as error:
            raise FlowGPError(f"{path} cannot be read: {error}") from error
        lost = range(len(trials), expected)
        if lost and self.manifest.get("search") and not any(self.folder(k).result() for k in lost):
            warn(f"{path} has lost its last {len(lost):,} trials. The search proposes others.")
        elif lost or [trial.number for trial in trials] != list(range(len(trials))):
            raise FlowGPError(
                f"{path} is damaged: it has {len(trials):,} of {expected:,} trials. Restore it "
                "from a copy, or from a new folder in which the sweep's commands have been started."
            )
        return trials

    def _listed_trials(self) -> int:
        """How many trials the folder has at least, by the manifest or else by `results.csv`."""
        if "trials" in self.manifest or not (table := self.root / "results.csv").exists():
            return self.manifest.get("trials", 1 - bool(self.manifest.get("search")))
        with table.open(encoding="utf-8", errors="replace", newline="") as lines:
            return sum(bool(row) and row[0].isdecimal() for row in csv.reader(lines))

    def add(self, trials: list[Trial]) -> None:
        self.replace(self.trials + trials)
        self.update()

    def replace(self, trials: list[Trial]) -> None:
        """Write `trials.jsonl` with these trials."""
        write_atomically(self.root / "trials.jsonl", (t.line().encode() for t in trials))
        self.trials = trials

    def change(self, trials: list[Trial], others: dict[str, str], **entries: Any) -> None:
        """Atomically replace the trials, the files in `others` and these manifest entries.

        The new files are written under a prefix, which the manifest then records. So after a crash
        the next driver can complete the renames.
        """
        name = uuid.uuid4().hex
        lines = (trial.line().encode() for trial in trials)
        for file, content in {"trials.jsonl": lines, **others}.items():
            write_atomically(self.root / f".{name}.{file}", content)  # type: ignore[arg-type]
        self.update(change=name, **entries)
        self._complete_change()
        self.trials = trials
        self.update()  # only now does the file have that many trials

    def _complete_change(self) -> None:
        prefix = f".{self.manifest.get('change')}."
        for path in list(self.root.glob(f"{prefix}*")):
            path.replace(path.with_name(path.name.removeprefix(prefix)))

    def upgrade_format(self) -> None:
        """Rewrite an older folder in today's format, before a fit writes into it."""
        if self.manifest["format"] < FORMAT:
            self.update()

    def update(self, **entries: Any) -> None:
        """Write the manifest, with these entries. An older folder's configs are rewritten first."""
        if self.manifest["format"] < FORMAT:
            self.replace(self.trials)
            if grids := self._migrated_grids():
                write_atomically(self.root / "grids.json", grids)
        self.manifest |= entries | {"format": FORMAT, "trials": len(self.trials)}
        write_atomically(self.root / "run.json", json.dumps(self.manifest, indent=2))

    def _migrated_grids(self) -> str | None:
        """The new text of `grids.json`, if it needs one. `extend` reports a damaged file."""
        with contextlib.suppress(OSError, ValueError, TypeError):
            stored = json.loads((self.root / "grids.json").read_bytes())
            if (grids := migration.grids(stored)) != stored:
                return json.dumps(grids)
        return None

    def folder(self, trial: int) -> FitFolder:
        return FitFolder(self.root / "trials" / str(trial) if self.is_sweep else self.root)

    def title(self, trial: int) -> str:
        """The words that tell a fit from those of this folder and of others."""
        if not self.is_sweep:
            return f"{self.trials[0].subject()} ({self.root.name})"
        return f"Trial {trial} of {self.root.name}: {self.trials[trial].name()}".removesuffix(": ")

    def started_trials(self) -> list[int]:
        """The trials that have a folder."""
        names = {path.name for path in self.root.glob("trials/*")} if self.is_sweep else {"0"}
        return [trial.number for trial in self.trials if str(trial.number) in names]

    def results(self) -> dict[int, FitResult]:
        """The result of each trial that has a complete one, by trial number."""
        found = ((number, self.folder(number).result()) for number in self.started_trials())
        return {number: result for number, result in found if result}

    def is_final(self, result: FitResult) -> bool:
        """Whether `resume` keeps this result. In a sweep, `stopped` means pruned by a search."""
        return result.status == "finished" or (self.is_sweep and result.status == "stopped")

    @property
    def total(self) -> int:
        """How many trials there will be. A search adds them as it goes."""
        space = self.manifest.get("search")
        if not space:
            return len(self.trials)
        swept = [trial.swept for trial in self.trials]
        return points.total(space, self.settings["search"]["samples"], swept)

    def points(self) -> list[list[int]]:
        """The trials of each point of a search, one for each repeat. A grid has no points."""
        space = self.manifest.get("search")
        return points.grouped(space, (trial.swept for trial in self.trials)) if space else []

    def find_moved(self, path: Path) -> Iterator[Path]:
        """The paths where a project's file may be now. A copied project finds its own first."""
        if self.manifest.get("root") == str(self.root) and files.exists(path):
            yield path
        yield from files.find_moved(path, [*Path(os.path.normpath(self.root)).parents, Path.cwd()])

    def shown(self) -> str:
        """The folder's shortest path, quoted for a shell, for use in messages."""
        return shlex.quote(min(str(self.root), os.path.relpath(self.root), key=len))
