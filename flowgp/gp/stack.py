"""The processes of several fits as one, so that one computation serves them all."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from flowgp.errors import NumericalError
from flowgp.gp.exact import Exact
from flowgp.gp.process import Parameters, Process
from flowgp.gp.profile import by_fit, features
from flowgp.gp.solver import Conditioned, Inputs
from flowgp.gp.units import Units


def stacked(processes: Sequence[Process]) -> Process:
    """One process for all of these, which have the same `shape`."""
    return processes[0] if len(processes) == 1 else Stack(processes)


class Stack(Process):
    """A `Process` whose data have a leading axis of fits.

    Its `Parameters` hold equally many draws of each fit, one fit after another. New rows are
    (fits, rows, columns).
    """

    def __init__(self, processes: Sequence[Process]) -> None:
        nn.Module.__init__(self)
        first, units = processes[0], [each.units for each in processes if each.units]
        self.kernel, self.n, self.kernels = first.kernel, first.n, [p.kernel for p in processes]
        self.feature_index, self.linear = first.feature_index, first.linear
        self.units = Units.stacked(units) if units else None
        self.solver = Exact(self.kernel, self.units)
        self.solver.budget = first.solver.budget
        for name in ("x", "y", "design", "known", "extent"):
            parts = [getattr(process, name) for process in processes]
            setattr(self, name, None if parts[0] is None else torch.stack(parts))

    def shrink(self) -> bool:
        return False  # its fits are tried again in halves

    def _chunks(self, parameters: Parameters, rows: Tensor | None = None) -> Iterator[Parameters]:
        yield parameters

    def _features(self, x: Tensor) -> Tensor:
        return torch.stack([*map(features, self.kernels, x)])

    def _per_draw(self, rows: Tensor, draws: int) -> Tensor:
        return rows[:, None].expand(-1, draws // len(rows), -1).flatten(0, 1)

    def _linear_mean(self, coefficients: Tensor, design: Tensor) -> Tensor:
        return (by_fit(coefficients, design) @ design.mT).flatten(0, 1)

    def _condition(self, inputs: Inputs) -> Conditioned:
        state = self.solver.condition(self.x, inputs)
        if state.terms.failed.any():
            raise NumericalError("A fit needs jitter, which it gets once it is alone.")
        return state
