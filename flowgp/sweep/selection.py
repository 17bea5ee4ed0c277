"""Which grids of an experiment run, if the command line sets a key that they set differently.

A value goes to the grids that list it. One that none lists goes to all, but of the grids that only
this key tells apart, only to the first. A grid that does not set the key takes every value.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flowgp.sweep.axes import Axis

Values = dict[str, list[Any]]
"""The values that a grid lists for each of its keys."""


def select(grids: list[list["Axis"]], typed: list["Axis"]) -> list[tuple[int, list["Axis"]]]:
    """The position of each grid that runs, with the typed axes cut down to its own values."""
    values = {k: {a.key: [c.value for c in a.choices] for a in g} for k, g in enumerate(grids)}
    return sorted(_select(values, typed), key=lambda pair: pair[0])


def _select(grids: dict[int, Values], typed: list["Axis"]) -> Iterator[tuple[int, list["Axis"]]]:
    if not typed:
        yield from ((position, []) for position in grids)
        return
    axis, *rest = typed
    selects = len({repr(grid[axis.key]) for grid in grids.values() if axis.key in grid}) > 1
    shares: dict[tuple[int, ...], list[Any]] = {}
    for choice in axis.choices:
        takers = tuple(grids) if axis.interval else _takers(grids, axis.key, choice.value)
        shares.setdefault(takers, []).append(choice)
    for takers, choices in shares.items():
        for position, others in _select({k: grids[k] for k in takers}, rest):
            yield position, [axis._replace(choices=choices, selects=selects), *others]


def _takers(grids: dict[int, Values], key: str, value: Any) -> tuple[int, ...]:
    if any(value in grid.get(key, ()) for grid in grids.values()):
        return tuple(k for k, grid in grids.items() if value in grid.get(key, [value]))
    return tuple(
        k
        for k, grid in grids.items()
        if not any(j < k and _differences(grid, other) == {key} for j, other in grids.items())
    )


def _differences(one: Values, other: Values) -> set[str]:
    return {key for key in one.keys() & other.keys() if one[key] != other[key]}
