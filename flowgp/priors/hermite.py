"""Cubic Hermite interpolation of a table with even spacing."""

import torch
from torch import Tensor


def cubics(values: Tensor, slopes: Tensor) -> Tensor:
    """The coefficients of each cell's cubic, as (cells, 4), from values and slopes on the grid.

    A cell is the interval between two grid points, and is the unit of length of `slopes`.
    """
    rise, start, end = values.diff(), slopes[:-1], slopes[1:]
    return torch.stack([values[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise], 1)


def tangent(table: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
    """The interpolated value and slope. `position` is a fractional index into `cubics`' table."""
    c0, c1, c2, c3 = torch.embedding(table, position.nan_to_num().long()).unbind(-1)
    t = position.frac()
    value = torch.addcmul(c0, t, torch.addcmul(c1, t, torch.addcmul(c2, t, c3)))
    return value, torch.addcmul(c1, t, torch.addcmul(c2, t, c3, value=1.5), value=2)
