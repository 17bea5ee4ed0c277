"""The points of a search: each is one value of every interval and list, with a trial per repeat."""

import collections
import math
from collections.abc import Iterable

from flowgp.config.keys import Tree


def grouped(space: Tree, swept: Iterable[Tree]) -> list[list[int]]:
    """The trials of each point, given the manifest's entry `search` and each trial's values."""
    points = dict[tuple[str, int], list[int]]()
    times = collections.Counter[str]()  # a stored search may have fitted a point twice
    for number, values in enumerate(swept):
        times[whole := repr(values)] += 1
        points.setdefault((_name(space, values), times[whole]), []).append(number)
    return list(points.values())


def total(space: Tree, samples: int, swept: list[Tree]) -> int:
    """How many trials the search will have: fewer than it asks for, if it runs out of points."""
    candidates = {_name(space, choice["swept"]): choice["swept"] for choice in space["choices"]}
    size = sum(
        math.prod(_size(each) for key, each in space["intervals"].items() if own[key] is not None)
        for own in candidates.values()
    )
    begun, distinct = len(grouped(space, swept)), len({_name(space, each) for each in swept})
    return (begun + int(max(0, min(samples - begun, size - distinct)))) * len(space["repeats"])


def _name(space: Tree, swept: Tree) -> str:
    return repr([value for key, value in swept.items() if key not in space["repeats"][0]])


def _size(interval: Tree) -> float:
    return interval["high"] - interval["low"] + 1 if isinstance(interval["low"], int) else math.inf
