"""Settings that an earlier release has stored, with the keys that it did not have yet.

Such a key gets the value that does what that release did, and not today's default.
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
"""By section, the keys that it lacked."""
FIRST_READING: Tree = {"dates": [], "reader_version": 1}
FIRST_READING |= dict.fromkeys(["date_order", "groups", "exposure", "noise_sd"])
"""The keys that the `data` section of a table lacked."""
_FIRST_DATA: dict[str, Tree] = {
    "table": FIRST_READING,
    "bace": FIRST_READING,
    "simulated": {"outcome": None, "outputs": 1},
}
_SECTIONS: dict[str, type[Section]] = {"model": Model, "train": Train}
_NEWEST = '"subsets":'
"""Text that has this key is up to date."""


def upgraded(stored: Tree) -> Tree:
    """A config that someone has written, and so names only some keys, stays as it is."""
    if not all(_is_whole(stored.get(name), name) for name in _SECTIONS):
        return stored
    if isinstance(data := stored.get("data"), dict) and data.get("name") in _FIRST_DATA:
        stored = stored | {"data": _FIRST_DATA[data["name"]] | data}
    return stored | {name: old | stored[name] for name, old in _FIRST_RELEASE.items()}


def upgraded_json(stored: str) -> str:
    """Text that is up to date is not parsed, which would take seconds in a large sweep."""
    if _NEWEST in stored:
        return stored
    return json.dumps(upgraded(json.loads(stored)), separators=(",", ":"))


def _is_whole(section: object, name: str) -> bool:
    released = _SECTIONS[name].model_fields.keys() - _FIRST_RELEASE[name].keys()
    return isinstance(section, dict) and section.keys() >= released
