"""Parse the overrides of `flowgp resume` and `flowgp extend`."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import yaml

from flowgp.config.cluster import SLURM_KEYS
from flowgp.config.data import PATHS
from flowgp.config.keys import Tree
from flowgp.config.references import masked
from flowgp.errors import FlowGPError
from flowgp.launch.code_snapshot import Edits

THIS_RUN = ("cluster", "tracking")
"""The config sections that `resume` and `extend` can override without storing the change."""


@dataclass
class Request:
    """What the command line of `flowgp resume` or `flowgp extend` asks for."""

    changes: Tree = field(default_factory=dict)
    """Overrides of `cluster` and `tracking` keys, for this invocation alone."""
    tables: dict[str, Path] = field(default_factory=dict)
    """The new paths of `data.path` and `data.test_path`, if the tables have moved."""
    edits: Edits = "none"
    overrides: list[str] | None = None
    """The overrides that extend the sweep, or None to resume it."""
    config_dir: Path | None = None

    @classmethod
    def of(cls, words: list[str], extends: bool, edited: bool = False) -> Self:
        request = cls(edits="all" if edited else "additions" if extends else "none")
        request.overrides = [] if extends else None
        for word in words:
            key, equals, text = word.lstrip("+").partition("=")
            swept = extends and key.endswith("_per_trial") and any(c in text for c in ",(")
            if equals and key.partition(".")[0] in THIS_RUN and not swept:
                request.changes["cluster.name" if key == "cluster" else key] = _value(key, text)
            elif request.overrides is not None:
                request.overrides.append(word)
            elif equals and key in [f"data.{name}" for name in PATHS]:
                request.tables[key.removeprefix("data.")] = _existing_path(key, text)
            else:
                raise FlowGPError(
                    f"{masked(word)} is refused: only cluster and tracking settings can change, "
                    "and where a table is. To add trials, use flowgp extend."
                )
        return request


def _value(key: str, text: str) -> object:
    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    typed = text in ("null", "true", "false") or (key in SLURM_KEYS and text.startswith(("[", "{")))
    try:
        return yaml.safe_load(text) if typed else text[1:-1] if quoted else text
    except yaml.YAMLError:
        raise FlowGPError(f"{key}={text} cannot be parsed.") from None


def _existing_path(key: str, text: str) -> Path:
    if not (path := Path(str(_value(key, text))).expanduser().absolute()).exists():
        raise FlowGPError(f"{key}={text} does not exist.")
    return path
