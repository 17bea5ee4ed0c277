"""The Sylvester flow of van den Berg et al. (2018), with Householder reflections."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad


class Sylvester(nn.Module):
    """`flow=sylvester`, the default: a layer of the Sylvester flow (van den Berg et al. 2018).

    It maps z to z + QR·tanh(SQᵀz + b). Q is the first `rank` columns of a product of Householder
    reflections, so its columns are orthonormal. R and S are upper triangular, and their diagonals
    pass through tanh, which keeps the layer invertible.

    Args:
        dim: The number of entries of z. flowgp sets it.
        rank: The number of columns of Q, and so of directions in which the layer moves z. It is
            capped at `dim`, and None means `dim`.
        reflections: The number of Householder reflections in Q. It is capped at `dim` − 1, and
            None means `rank`.
        init: `"identity"` starts the layer as the identity. `"uniform"` draws every weight
            uniformly from ±1/√dim, as in Knaus (2025).
    """

    above: Tensor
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
        self.register_buffer("above", torch.ones(rank, rank).triu(1), persistent=False)
        self.register_buffer("halves", 1 - torch.eye(len(self.normals)) / 2, persistent=False)
        with torch.no_grad():
            self.normals.div_(dim**0.5)
            if init == "uniform":
                for weight in self.parameters():
                    weight.uniform_(-(dim**-0.5), dim**-0.5)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """It works on draws as columns, so that the triangles' gradients need no transposing."""
        # The product of the reflections is I − Vᵀ T⁻¹ V, so Q = I[:, :rank] − Vᵀ·mix.
        v, rank, z = self.normals, len(self.bias), z.T
        head, whole = v[:, :rank], rank == len(z)
        mix = torch.linalg.solve_triangular(v @ v.T * self.halves, head, upper=True)
        r, s = (each.diagonal().tanh()[:, None] for each in (self.outer, self.inner))
        projected = (z if whole else z[:rank]) - mix.T @ (v @ z)
        h = (self.inner * self.above @ projected + self.bias[:, None]).addcmul(s, projected).tanh()
        step = (self.outer * self.above @ h).addcmul(r, h)
        moved = z + (step if whole else pad(step, (0, 0, 0, len(z) - rank))) - v.T @ (mix @ step)
        return moved.T, torch.log1p((1 - h * h) * (r * s)).sum(0)
