"""Nested settings by dotted key."""

from typing import Any

Tree = dict[str, Any]


def flatten(tree: Tree, prefix: str = "") -> Tree:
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


def lookup(tree: Tree, key: str) -> Any:
    """The value of `key`, or None. For a group such as `flow`, that is the name of its choice."""
    value: Any = tree
    for part in key.split("."):
        value = value.get(part) if isinstance(value, dict) else None
    return value.get("name", value) if isinstance(value, dict) else value
