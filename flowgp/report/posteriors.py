"""Identify the trials that approximate the same posterior, given the same rows."""

import functools
from pathlib import Path

from flowgp import registry
from flowgp.config.keys import Tree, flatten
from flowgp.runs.chosen import INDUCING
from flowgp.runs.output_dir import OutputDir
from flowgp.user_code import Module, Snapshot

_INFERENCE = {"method", "flow", "train", "seed", "callbacks"}
_INFERENCE |= {"model.draws", "model.predictive_draws"}
_INFERENCE |= {"model.threshold", "model.slopes", "model.calibrate"}
_UNRELATED = {"data", "recipe", "metrics", "cluster", "tracking", "search", "output_dir", "dry_run"}
"""Also ignored: data is compared by its rows, and a recipe by the settings that it has made."""
_POINTS = "model.inducing_points"
_AUTO = {"model.likelihood", "model.additive", "model.noise", _POINTS}
_IGNORED = _INFERENCE | _UNRELATED


def settings(config: Tree) -> Tree:
    """The values that decide a config's posterior, by dotted key."""
    values = flatten({key: config[key] for key in config if key not in _IGNORED})
    return {k: float(v) if type(v) is int else v for k, v in values.items() if k not in _IGNORED}


class Posteriors:
    """Gives each trial of a folder an identifier of its posterior.

    Any config key is assumed to change the posterior, unless it is in `_IGNORED`.
    """

    def __init__(self, output_dir: OutputDir) -> None:
        self.output_dir, self._code = output_dir, functools.cache(self._digests)

    def name(self, config: Tree, trial: int, choice: str | None) -> str:
        """`choice` is the trial's `chosen`. It stands for the settings that may be `auto`."""
        values = settings(config)
        code = [self._code(config[kind]["name"]) for kind in ("prior", "kernel")]
        is_sparse = choice.endswith(INDUCING) if choice else isinstance(values[_POINTS], float)
        # Each fit picks its own inducing rows, and with them its own bound on the likelihood.
        if None in code or is_sparse:
            return f"{self.output_dir.root} {trial}"
        if choice:
            values = {key: values[key] for key in values if key not in _AUTO} | {"": choice}
        return repr([sorted(values.items()), code])

    def _digests(self, plugin: str) -> list[str] | None:
        """The hashes of the user's modules that a plugin runs, or None if they are unknown."""
        if not registry.is_reference(plugin):
            return []
        manifest, folder = self.output_dir.manifest, self.output_dir.root / "code"
        entries = manifest.get("code", {})
        files = {name: _copy(name, Path(entry["path"])) for name, entry in entries.items()}
        try:
            kept = {name: Module(f, (folder / f).read_bytes()) for name, f in files.items()}
        except OSError:
            return None
        used = sorted(Snapshot(kept).reached(plugin.partition(":")[0]))
        if any(str(files[name]) in manifest.get("edited", []) for name in used):
            return None
        return [entries[name]["sha256"] for name in used]


def _copy(name: str, path: Path) -> Path:
    """The path of a module's saved copy, relative to the folder `code`."""
    return Path(*name.split(".")[: None if path.name == "__init__.py" else -1], path.name)
