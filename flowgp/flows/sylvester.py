"""The Sylvester flow of van den Berg et al. (2018), with Householder reflections."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad


class Sylvester(nn.Module):
    """z + Q R tanh(S Qᵀz + b), with Q orthonormal and R and S upper triangular.

    Q is the first `rank` columns (all, if None) of a product of `reflections` Householder
    reflections (as many as `rank`, if None). The layer is invertible because the diagonals of R and
    S pass through tanh. `init="uniform"` draws every weight from ±1/√dim, as in Knaus (2025).
    """

    eye: Tensor
    halves: Tensor

    def __init__(
        self,
        dim: int,
        rank: int | None = 64,
        reflections: int | None = 1,
        init: Literal["identity", "uniform"] = "identity",
    ) -> None:
        super().__init__()
        if any(count is not None and count < 1 for count in (rank, reflections)):
            raise ValueError("rank and reflections must be at least 1")
        rank = min(rank or dim, dim)
        self.normals = nn.Parameter(torch.randn(max(1, min(reflections or rank, dim - 1)), dim))
        self.outer = nn.Parameter(torch.zeros(rank, rank))
        self.inner = nn.Parameter(0.5 * torch.eye(rank))
        self.bias = nn.Parameter(torch.zeros(rank))
        self.register_buffer("eye", torch.eye(rank), persistent=False)
        self.register_buffer("halves", 1 - torch.eye(len(self.normals)) / 2, persistent=False)
        with torch.no_grad():
            self.normals.div_(dim**0.5)
            if init == "uniform":
                for weight in self.parameters():
                    weight.uniform_(-(dim**-0.5), dim**-0.5)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        rank, v = len(self.bias), self.normals
        # The product of the reflections is I − Vᵀ T⁻¹ V, so Q = E − Vᵀ mix with E = I[:, :rank].
        mix = torch.linalg.solve_triangular(v @ v.T * self.halves, v[:, :rank], upper=True)
        (r, r_diagonal), (s, s_diagonal) = self._triangle(self.outer), self._triangle(self.inner)

        h = linear(torch.addmm(z[:, :rank], linear(z, v), mix, alpha=-1), s, self.bias).tanh()
        step = linear(h, r)
        moved = z + (pad(step, (0, z.shape[1] - rank)) if rank < z.shape[1] else step)
        log_det = torch.log1p((1 - h.square()) * (r_diagonal * s_diagonal)).sum(1)
        return torch.addmm(moved, linear(step, mix), v, alpha=-1), log_det

    def _triangle(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The upper triangle with its diagonal squeezed into (−1, 1), and that diagonal."""
        diagonal = weight.diagonal().tanh()
        return torch.addcmul(weight.triu(1), self.eye, diagonal), diagonal
