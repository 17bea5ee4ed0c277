"""The driver's record of one Tune trial."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from flowgp.sweep.batches import Batch
from flowgp.sweep.health import Location
from flowgp.sweep.messages import Checked, Order


class Worker(Protocol):
    """The process that Tune has started for a batch."""

    def assign(self, order: Order) -> None: ...
    def finish(self) -> None: ...
    def kill(self) -> None: ...


class Placement(NamedTuple):
    """What Tune is asked to reserve, and the nodes that it must not use."""

    amounts: dict[str, float]
    excluded: list[str]


@dataclass(eq=False)
class Slot:
    """A batch, and how far its worker has got."""

    batch: Batch
    placement: Placement
    left: list[int]
    """The trials that have not ended. It may take several orders to fit them."""
    halves: list[Sequence[int]] = field(default_factory=list)
    """The next orders, after one has lost its worker. They narrow down a trial at fault."""
    since: float = field(default_factory=lambda: time.monotonic())
    worker: Worker | None = None
    node: str | None = None
    location: Location | None = None
    """Known once the worker is ready."""
    is_reused: bool = False
    fitting: list[int] = field(default_factory=list)
    again: list[int] = field(default_factory=list)
    """The trials of the present order that have earned a second try."""
    checked: Checked | None = None
    is_parked: bool = False
    """Whether its worker idles on a GPU that is not to be used, and so keeps it reserved."""
    deadline: float = math.inf
