"""Upgrade a config that release 0.1.0 stored, by adding the keys that it did not have yet.

Such a key gets the value that reproduces that release's behaviour, and not today's default.
"""

import json

from flowgp.config.fit import Model, Train
from flowgp.config.keys import Tree
from flowgp.config.section import Section

_FIRST_RELEASE: dict[str, Tree] = {
    "model": {
        "likelihood": "gaussian",
        "positive_class": None,
        "amplitude_prior": "lognormal",
        "noise_prior": "exponential",
        "warp": "none",
        "warp_covariates": False,
        "replicates": False,
        "slopes": False,
        "merge_spellings": False,
        "durations": False,
    },
    "train": {
        "gradient": "total",
        "warm_start": False,
        "swaps": False,
        "evidence_steps": 0,
        "pilot_start": False,
        "subsets": False,
    },
}
"""By section, the keys that 0.1.0 lacked, with the values that reproduce it.

It must list all of them, since `_is_whole` takes any other key for one that 0.1.0 stored.
"""
FIRST_READING: Tree = {"dates": [], "reader_version": 1}
FIRST_READING |= dict.fromkeys(["date_order", "groups", "exposure", "noise_sd"])
"""The same for the `data` section of a table."""
_FIRST_DATA: dict[str, Tree] = {
    "table": FIRST_READING,
    "bace": FIRST_READING,
    "simulated": {"outcome": None, "outputs": 1},
}
_SECTIONS: dict[str, type[Section]] = {"model": Model, "train": Train}
_NEWEST = '"subsets":'
"""The key that was added last. JSON that contains it is not upgraded, so keep this up to date."""


def upgraded(stored: Tree) -> Tree:
    """The config with the newer keys added. A partial, hand-written one is returned unchanged."""
    if not all(_is_whole(stored.get(name), name) for name in _SECTIONS):
        return stored
    if isinstance(data := stored.get("data"), dict) and data.get("name") in _FIRST_DATA:
        stored = stored | {"data": _FIRST_DATA[data["name"]] | data}
    return stored | {name: old | stored[name] for name, old in _FIRST_RELEASE.items()}


def upgraded_json(stored: str) -> str:
    """`upgraded` for JSON. Up-to-date text is not parsed: that takes seconds in a large sweep."""
    if _NEWEST in stored:
        return stored
    return json.dumps(upgraded(json.loads(stored)), separators=(",", ":"))


def _is_whole(section: object, name: str) -> bool:
    """Whether the section has every key of 0.1.0, as one that flowgp stored does."""
    released = _SECTIONS[name].model_fields.keys() - _FIRST_RELEASE[name].keys()
    return isinstance(section, dict) and section.keys() >= released
