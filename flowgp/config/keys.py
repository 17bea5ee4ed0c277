"""Read and write nested dicts by dotted keys, such as `train.steps`."""

from collections.abc import Iterable
from typing import Any

Tree = dict[str, Any]
"""Settings as a dict, nested or with dotted keys."""


def flatten(tree: Tree, prefix: str = "") -> Tree:
    """The leaves of `tree` by dotted key. An empty dict counts as a leaf."""
    flat: Tree = {}
    for key, value in tree.items():
        nested = isinstance(value, dict) and value
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def assign(tree: Tree, key: str, value: Any) -> Tree:
    """A copy of `tree` in which `key` has this value. Other branches are shared."""
    head, _, rest = key.partition(".")
    branch = tree.get(head)
    nested = assign(branch if isinstance(branch, dict) else {}, rest, value) if rest else value
    return tree | {head: nested}


def assign_all(tree: Tree, values: Tree) -> Tree:
    for key, value in values.items():
        tree = assign(tree, key, value)
    return tree


def without(tree: Tree, keys: Iterable[str]) -> Tree:
    """A copy of `tree` without these keys, and without the branches that this leaves empty."""
    for head, _, rest in (key.partition(".") for key in keys):
        branch = tree.get(head)
        if rest and not (isinstance(branch, dict) and branch):
            continue
        left = without(branch, [rest]) if rest and branch else {}
        tree = tree | {head: left} if left else {k: v for k, v in tree.items() if k != head}
    return tree


def lookup(tree: Tree, key: str) -> Any:
    """The value of `key`, or None. For a group such as `flow`, that is the name of its choice."""
    value: Any = tree
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value.get("name", value) if isinstance(value, dict) else value
