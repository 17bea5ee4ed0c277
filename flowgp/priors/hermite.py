"""Cubic Hermite interpolation of a table with even spacing."""

import torch
from torch import Tensor


def cubics(values: Tensor, slopes: Tensor) -> Tensor:
    """The coefficients of each cell's cubic, as (cells, 4), from values and slopes on the grid.

    A cell is the interval between two grid points, and is the unit of length of `slopes`.
    """
    rise, start, end = values.diff(), slopes[:-1], slopes[1:]
    return torch.stack([values[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise], 1)


def interpolate(table: Tensor, position: Tensor) -> Tensor:
    """The value at `position`, which is a fractional index into the table of `cubics`."""
    c0, c1, c2, c3 = torch.embedding(table, position.detach().nan_to_num().long()).unbind(-1)
    t = position.frac()
    return c0.addcmul(t, c1.addcmul(t, c2.addcmul(t, c3)))
