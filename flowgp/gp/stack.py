"""The processes of several fits as one, so that one computation serves them all."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from flowgp.errors import NumericalError
from flowgp.gp.exact import Exact
from flowgp.gp.process import Parameters, Process
from flowgp.gp.profile import by_fit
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
        self.n, self.processes, self.curve_index = first.n, list(processes), first.curve_index
        self.feature_index, self.linear = first.feature_index, first.linear
        self.units = Units.stacked(units) if units else None
        self.solver = Exact(first.solver.covariance, self.units)
        self.solver.budget = first.solver.budget
        for name in ("x", "y", "design", "known", "log_eigenvalues", "noise_design", "extent"):
            parts = [getattr(process, name) for process in processes]
            setattr(self, name, None if parts[0] is None else torch.stack(parts))

    def shrink(self) -> bool:
        return False  # its fits are tried again in halves

    def _chunks(self, parameters: Parameters, rows: Tensor | None = None) -> Iterator[Parameters]:
        yield parameters

    def _features(self, x: Tensor) -> Tensor:
        return torch.stack([*map(Process._features, self.processes, x)])

    def _new_noise_factors(self, parameters: Parameters, x: Tensor, means: Tensor) -> Tensor | None:
        draws = torch.arange(len(means), device=x.device).chunk(len(x))
        own = map(parameters.rows, draws)
        found = map(Process._new_noise_factors, self.processes, own, x, means.chunk(len(x)))
        factors = [each for each in found if each is not None]
        return torch.cat(factors) if factors else None

    def _per_draw(self, rows: Tensor, draws: int) -> Tensor:
        return rows[:, None].expand(-1, draws // len(rows), -1).flatten(0, 1)

    def _linear_mean(self, coefficients: Tensor, design: Tensor) -> Tensor:
        return (by_fit(coefficients, design) @ design.mT).flatten(0, 1)

    def _condition(self, inputs: Inputs) -> Conditioned:
        state = self.solver.condition(self.x, inputs)
        if state.terms.failed.any():
            raise NumericalError("A fit needs jitter, which it gets once it is alone.")
        return state
