"""Settings that an earlier release has stored, with the keys that it did not have yet.

Such a key gets the value that does what that release did, and not today's default.
"""

import json

from flowgp.config.fit import Train
from flowgp.config.keys import Tree

_FIRST_RELEASE = {"gradient": "total", "warm_start": False, "swaps": False, "evidence_steps": 0}
"""The keys of `train` that it lacked."""


def upgraded(stored: Tree) -> Tree:
    """A config that someone has written, and so names only some keys, stays as it is."""
    train = stored.get("train")
    if (
        isinstance(train, dict)
        and train.keys() >= Train.model_fields.keys() - _FIRST_RELEASE.keys()
    ):
        return stored | {"train": _FIRST_RELEASE | train}
    return stored


def upgraded_json(stored: str) -> str:
    """Text that is up to date is not parsed, which would take seconds in a large sweep."""
    if '"evidence_steps":' in stored:
        return stored
    return json.dumps(upgraded(json.loads(stored)), separators=(",", ":"))
