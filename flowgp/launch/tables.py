"""Read a run's data tables. One that has moved is searched for, and recognised by its hash."""

import contextlib
import itertools
import json
import random
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

from flowgp import __version__
from flowgp.config.data import BUILT_IN, PATHS, DataSettings, File, Synthetic
from flowgp.config.hydra_results import literal
from flowgp.config.keys import Tree, assign_all, flatten
from flowgp.config.plugin import Generated
from flowgp.config.run import RunConfig
from flowgp.data.dataset import Dataset
from flowgp.data.sources import (
    Source,
    decided,
    digest,
    for_fit,
    read_source,
    require_suited,
    source_key,
    table_digest,
)
from flowgp.errors import FlowGPError, warn
from flowgp.files import find_moved
from flowgp.launch.code_snapshot import USE_EDITED_FLAG
from flowgp.runs.output_dir import OutputDir, Trial, distinct_configs
from flowgp.runs.payload import FitResult

CHECK_SECONDS = 20.0


def read(trials: list[Trial], known: dict[str, Source] | None = None) -> dict[str, Source]:
    """The sources that these trials need, by `source_key`, added to those that are `known`."""
    sources, suited = dict(known or {}), set()
    for config in distinct_configs(trials):
        if (key := source_key(config.data)) not in sources:
            sources[key] = read_source(config.data)
        model = config.model
        if (
            use := (key, model.likelihood, model.positive_class, config.needs_gaussian())
        ) not in suited:
            require_suited(config.data, sources[key], decided(config, sources[key]).model)
            suited.add(use)
    return sources


def record(sources: dict[str, Source], manifest: Tree) -> Tree:
    """The manifest's hashes of each source's bytes (`checksums`) and rows (`tables`, `digests`)."""
    tables = manifest.get("tables", {}) | {key: table_digest(s) for key, s in sources.items()}
    checksums = manifest.get("checksums", {}) | {key: s.checksum for key, s in sources.items()}
    digests = sorted({*manifest.get("digests", []), *tables.values()})
    return {"checksums": checksums, "tables": tables, "digests": digests}


def read_again(output_dir: OutputDir, trials: list[Trial], named: Tree) -> dict[str, Source]:
    """Read the sources that these trials began with, and record the path of any that has moved.

    `named` may give `path` and `test_path`, each a file or the folder that holds it.
    """
    sources, moves, seen = {}, dict[str, str](), set()
    for data in (config.data for config in distinct_configs(trials)):
        if (key := source_key(data)) not in seen:
            seen.add(key)
            now, sources[source_key(now)] = find(output_dir, data, named)
            moves |= {
                old: new for old, new in zip(_paths(data), _paths(now), strict=True) if old != new
            }
    used = {Path(path) for pair in moves.items() for path in pair}
    for key, path in named.items():
        if trials and not any(each.is_relative_to(path) for each in used | paths(trials)):
            raise FlowGPError(f"data.{key}={path} is not a table that this run began with.")
    if moves:
        (old, new), more = next(iter(moves.items())), len(moves) - 1
        warn(f"{old} is now {new}." + f" {more:,} more have moved." * bool(more))
        _rewrite(output_dir, moves, sources)
    return sources


def check_rows(
    output_dir: OutputDir,
    finished: Mapping[int, FitResult],
    sources: dict[str, Source],
    edited: bool,
) -> None:
    """Compare finished trials' rows with those that their settings give now.

    A user's function must make the same ones, unless it may be `edited`. A table may be read or
    split differently than by an earlier release. `CHECK_SECONDS` limit a large sweep to a sample.
    """
    kinds = {type(each.data) for each in distinct_configs(output_dir.trials)}
    numbers = [n for n, r in finished.items() if Generated in kinds or r.version != __version__]
    deadline, seen = time.monotonic() + CHECK_SECONDS, set()
    for number in random.Random(0).sample(numbers, len(numbers)):
        if time.monotonic() > deadline:
            return
        data = (config := output_dir.trials[number].config()).data
        is_checked = not edited if isinstance(data, Generated) else isinstance(data, File)
        if not is_checked or (key := data.model_dump_json()) in seen:
            continue
        seen.add(key)
        then, now = output_dir.folder(number).info().data_digest, _made_digest(config, sources)
        if not (then and now) or now == then:
            continue
        if isinstance(data, File):
            warn(
                f"Trial {number} was fitted to other rows than its table gives now, as this "
                "release reads and splits it. Finished trials are kept, and the report does not "
                "pair them with trials on other rows."
            )
            return
        if now == _made_digest(config, sources):  # it is not random
            raise FlowGPError(
                f"data={data.name} no longer gives the rows that trial {number} was "
                "fitted to, so further results would not compare. Restore what it reads, or "
                f"start anew. To go on all the same, add {USE_EDITED_FLAG}."
            )


def require_same_rows(output_dir: OutputDir, number: int, config: RunConfig, data: Dataset) -> None:
    """Raise unless these are the rows of that trial. A simulation's last digits vary by machine."""
    then = not isinstance(config.data, Synthetic) and output_dir.folder(number).info().data_digest
    if then and then != digest(data, isinstance(config.data, Generated)):
        raise FlowGPError(
            "Its data settings now give other rows than it was fitted to: what they read has "
            "changed, they are random, or an earlier release has read or split them differently."
        )


def _made_digest(config: RunConfig, sources: dict[str, Source]) -> str | None:
    """None if that fails here, as when only the workers have a function's files."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(FlowGPError):
        source = sources.get(source_key(config.data)) or read_source(config.data)
        return digest(for_fit(config, source)[1], isinstance(config.data, Generated))
    return None


def find(output_dir: OutputDir, data: DataSettings, named: Tree) -> tuple[DataSettings, Source]:
    """The data settings with the table's present path, and the source that they read."""
    if not _paths(data):
        if _is_known(output_dir, data, data, source := read_source(data)):
            return data, source
        raise FlowGPError(f"data={data.name} has changed since this run began. Start a new run.")
    for now in _candidates(output_dir, data, named):
        with warnings.catch_warnings(record=True) as notes:
            try:
                source = read_source(now)
            except FlowGPError:
                continue
        if _is_known(output_dir, data, now, source):
            for note in notes:
                warn(str(note.message))
            return now, source
    keys = [key for key in PATHS if vars(data)[key]]
    seen = {k: named.get(k) or next(output_dir.find_moved(Path(vars(data)[k])), None) for k in keys}
    if absent := [key for key in keys if seen[key] is None]:
        raise FlowGPError(
            f"{vars(data)[absent[0]]} is no longer there. If it has moved, name it again: "
            f"flowgp resume {output_dir.shown()} data.{absent[0]}=FILE"
        )
    if source_key(data) not in output_dir.manifest.get("checksums", {}):
        # Only the hash of its rows is known, which new rules for reading change as an edit does.
        places = itertools.chain(
            _candidates(output_dir, data, {}), _candidates(output_dir, data, named)
        )
        for now in (now for now in places if _names(now) == _names(data)):
            source = read_source(now)
            warn(
                f"{' or '.join(_paths(now))} does not read as when this run began: this release "
                "reads it differently, or it has been edited. The run goes on with it as it is."
            )
            return now, source
    tried = " or ".join(map(str, seen.values()))
    raise FlowGPError(
        f"{tried} has changed since this run began, or is another table, so its results would not "
        f"compare. Restore the file, name the right one with data.{keys[0]}=FILE, or start anew."
    )


def _candidates(output_dir: OutputDir, data: DataSettings, named: Tree) -> Iterator[DataSettings]:
    candidates: dict[str, list[Path]] = {}
    for key in (key for key in PATHS if vars(data)[key]):
        given, path = named.get(key) or named.get("path"), vars(data)[key]
        candidates[key] = [named[key]] if key in named and named[key].is_file() else []
        if given:
            candidates[key] += find_moved(Path(path), [given if given.is_dir() else given.parent])
        candidates[key] += output_dir.find_moved(Path(path))
    for found in itertools.product(*map(dict.fromkeys, candidates.values())):
        yield data.model_copy(update=dict(zip(candidates, map(str, found), strict=True)))


def _is_known(output_dir: OutputDir, then: DataSettings, now: DataSettings, source: Source) -> bool:
    """Whether `source` has the bytes or the rows that the manifest records for the settings `then`.

    Where the manifest does not say which digest is which table's, file names decide.
    """
    manifest, key = output_dir.manifest, source_key(then)
    if source.checksum and manifest.get("checksums", {}).get(key) == source.checksum:
        return True
    if recorded := manifest.get("tables", {}).get(key):
        return recorded == table_digest(source)
    digests = manifest["digests"]
    return table_digest(source) in digests and (len(digests) == 1 or _names(then) == _names(now))


def _names(data: DataSettings) -> list[str]:
    return [Path(path).name for path in _paths(data)]


def _paths(data: DataSettings) -> list[str]:
    return [path for key in PATHS if isinstance(data, File) and (path := vars(data)[key])]


def paths(trials: list[Trial]) -> set[Path]:
    return {Path(path) for config in distinct_configs(trials) for path in _paths(config.data)}


def _rewrite(output_dir: OutputDir, moves: dict[str, str], sources: dict[str, Source]) -> None:
    """Replace the moved paths in the folder's stored configs."""

    def moved(text: str) -> str:
        config = json.loads(text)
        if (data := config["data"])["name"] in BUILT_IN:
            data |= {key: moves[data[key]] for key in PATHS if data.get(key) in moves}
        return json.dumps(config, separators=(",", ":"), ensure_ascii=False)

    entries = record(sources, output_dir.manifest)
    if space := output_dir.manifest.get("search"):
        choices = [choice | {"config": moved(choice["config"])} for choice in space["choices"]]
        entries["search"] = space | {"choices": choices}
    output_dir.change(
        [trial._replace(json=moved(trial.json)) for trial in output_dir.trials], {}, **entries
    )


def as_moved(values: Tree, folder: Path) -> Tree:
    """The `values` of the `config.yaml` in `folder`, with the present path of a moved table."""
    try:
        output_dir, number = OutputDir.containing(folder)
        stored = output_dir.trials[number or 0].config().data
        given = flatten(values)
        lost = [key for key in PATHS if not Path(str(given.get(f"data.{key}") or ".")).exists()]
        if not (lost and _paths(stored)):
            return values
        now, _ = find(output_dir, stored, {})
    except FlowGPError:
        return values
    named = [
        key for key in lost if Path(given[f"data.{key}"]).name == Path(vars(stored)[key] or "").name
    ]
    return assign_all(values, {f"data.{key}": literal(vars(now)[key]) for key in named})
