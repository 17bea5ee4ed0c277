"""The snapshot of the user's own code that an output folder keeps in `code/`, for `resume`."""

import hashlib
import itertools
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from flowgp import registry, user_code
from flowgp.config import callbacks
from flowgp.config.run import RunConfig
from flowgp.errors import FlowGPError, warn
from flowgp.files import write_with_folders
from flowgp.runs.output_dir import OutputDir
from flowgp.user_code import Module, Snapshot

USE_EDITED_FLAG = "--use-edited-code"
Edits = Literal["none", "additions", "all"]
"""Which of the user's later edits a resumed run uses instead of the snapshot."""


def needed(configs: Iterable[RunConfig], more: Iterable[str] = ()) -> Snapshot:
    """A snapshot of the user's modules that these configs name, and of the modules in `more`."""
    names = set(more)
    for config in configs:
        names |= {
            name.partition(":")[0]
            for _, name in config.plugin_names()
            if registry.is_reference(name)
        }
        names |= set(callbacks.modules(config.callbacks))
    return user_code.copies(names)


def record(copies: Snapshot) -> dict[str, dict[str, str]]:
    """The manifest's entry `code`: the path and the digest of each module."""
    return {
        name: {"path": str(module.path), "sha256": _digest(module.source)}
        for name, module in copies.modules.items()
    }


def write(output_dir: OutputDir, copies: Snapshot) -> None:
    """Store the modules in `code/`. An older version of one moves to `code/replaced-N`."""
    folder = output_dir.root / "code"
    earlier = next(p for n in itertools.count(1) if not (p := folder / f"replaced-{n}").exists())
    known = {entry["sha256"] for entry in output_dir.manifest.get("code", {}).values()}
    edited = list(output_dir.manifest.get("edited", []))
    for name, module in copies.modules.items():
        file = _file(name, module.path)
        if (kept := _source(folder / file)) != module.source:
            if (
                kept is not None
                and _digest(kept) in known
                and not user_code.only_adds(kept, module.source)
            ):
                edited.append(str(file))
            for path, source in ((earlier / file, kept), (folder / file, module.source)):
                if source is not None:
                    write_with_folders(path, source)
    if record(copies) != output_dir.manifest.get("code", {}):
        output_dir.update(code=record(copies), edited=sorted(set(edited)))


def read(output_dir: OutputDir, edits: Edits) -> Snapshot:
    """The modules to resume with. Warns of each that has been edited since the run began."""
    modules = {}
    for name, entry in output_dir.manifest.get("code", {}).items():
        path, file = Path(entry["path"]), _file(name, Path(entry["path"]))
        present = _current_file(output_dir, path, file)
        now, kept = present and _source(present), _source(output_dir.root / "code" / file)
        intact = (s for s in (kept, now) if isinstance(s, bytes) and _digest(s) == entry["sha256"])
        source, shown = next(intact, None), present and os.path.relpath(present)
        if isinstance(now, bytes) and now != source:
            adds = edits == "additions" and source is not None and user_code.only_adds(source, now)
            if edits == "all" or adds:
                warn(f"{shown} has been edited, and the trials that are left run it as it is now.")
                source = now
            elif source is not None:
                warn(
                    f"{shown} has been edited since this run began. So that the results compare, "
                    f"it goes on with its copy in {output_dir.shown()}/code. To take the edit, "
                    f"add {USE_EDITED_FLAG}."
                )
        if source is None:
            raise FlowGPError(
                f"The copy of {file} in {output_dir.shown()}/code is missing or has been edited. "
                f"Restore it, or put your file in the working directory and add {USE_EDITED_FLAG}."
            )
        copy = None if now == source else output_dir.root / "code" / file
        modules[name] = Module(present or path, source, copy)
    return Snapshot(modules)


def note_edits(folder: Path) -> None:
    """Say so if `folder` is a stored fit's, and the user's code has been edited since."""
    try:
        output_dir, number = OutputDir.containing(folder)
        with warnings.catch_warnings(action="ignore"):
            modules = read(output_dir, "none").modules.values()
    except FlowGPError:
        return
    if files := [os.path.relpath(module.path) for module in modules if module.copy]:
        warn(
            f"This fit runs {', '.join(files)} as it is now, which is not what that fit ran. To "
            f"repeat that one: flowgp rerun {output_dir.shown()} {number or 0}"
        )


def _current_file(output_dir: OutputDir, path: Path, file: Path) -> Path | None:
    """The user's own file, which may have moved with the project."""
    found = output_dir.find_moved(path)
    own = (each for each in found if not each.is_relative_to(output_dir.root / "code"))
    return next((each for each in own if each.parts[-len(file.parts) :] == file.parts), None)


def _file(name: str, path: Path) -> Path:
    if not all(part.isidentifier() or part.isalnum() for part in name.split(".")):
        raise FlowGPError(f"{name} is not the name of a module.")
    file = name.replace(".", "/")
    return Path(file, path.name) if path.name == "__init__.py" else Path(f"{file}.py")


def _source(path: Path) -> bytes | None:
    return path.read_bytes() if path.is_file() else None


def _digest(source: bytes) -> str:
    return hashlib.sha256(source).hexdigest()
