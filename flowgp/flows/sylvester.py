"""The Sylvester flow of van den Berg et al. (2018), with Householder reflections."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import linear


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
        self.register_buffer("eye", torch.eye(dim, rank), persistent=False)
        self.register_buffer("halves", 1 - torch.eye(len(self.normals)) / 2, persistent=False)
        with torch.no_grad():
            self.normals.div_(dim**0.5)
            if init == "uniform":
                for weight in self.parameters():
                    weight.uniform_(-(dim**-0.5), dim**-0.5)

    def forward(self, z: Tensor) -> tuple[Tensor, Tensor]:
        found = SylvesterPass(self, z)
        return found.moved, found.log_det


class SylvesterPass:
    """A layer's forward pass at the draws `z`, kept for a backward pass in closed form.

    `moved` is the layer's output. The closed form takes half of autograd's operations.
    """

    def __init__(self, layer: Sylvester, z: Tensor) -> None:
        self.z, self.v, self.halves = z, layer.normals, layer.halves
        # The product of the reflections is I − Vᵀ T⁻¹ V, so Q = E − Vᵀ mix with E = I[:, :rank].
        self.t, columns = self.v.mm(self.v.T) * self.halves, self.v[:, : len(layer.bias)]
        self.mix = torch.linalg.solve_triangular(self.t, columns, upper=True)
        self.q = torch.addmm(layer.eye, self.v.T, self.mix, alpha=-1)
        triangles = torch.stack([layer.outer, layer.inner]).triu_()
        self.diagonals = triangles.diagonal(0, 1, 2).tanh_()
        self.r, self.s = triangles.unbind()

        self.projected = z.mm(self.q)
        self.h = linear(self.projected, self.s, layer.bias).tanh_()
        self.step = linear(self.h, self.r)
        self.moved = torch.addmm(z, self.step, self.q.T)
        self.steepness, self.product = 1 - self.h.square(), torch.mul(*self.diagonals.unbind())
        self.stretch = (self.steepness * self.product).add_(1)
        self.log_det = self.stretch.log().sum(1)

    def back(self, d_moved: Tensor, d_log_det: float, with_weights: bool) -> list[Tensor]:
        """The gradient of Σ d_moved·moved + d_log_det·Σ log_det.

        It is with respect to z and then, if `with_weights`, to each of the layer's `parameters()`.
        """
        d_step = d_moved.mm(self.q)
        d_inside = d_step.mm(self.r)
        if d_log_det:
            d_inside.addcdiv_(self.h * self.product, self.stretch, value=-2 * d_log_det)
        d_projected = d_inside.mul_(self.steepness).mm(self.s)
        d_z = torch.addmm(d_moved, d_projected, self.q.T)
        if not with_weights:
            return [d_z]

        factors = torch.stack([d_step, d_inside]).mT, torch.stack([self.h, self.projected])
        d_triangles = torch.bmm(*factors).triu_()
        d_diagonals = d_triangles.diagonal(0, 1, 2)
        if d_log_det:
            d_product = (self.steepness / self.stretch).sum(0)
            d_diagonals.addcmul_(d_product, self.diagonals.flip(0), value=d_log_det)
        d_diagonals.mul_(1 - self.diagonals.square())
        d_q = d_moved.T.mm(self.step).addmm_(self.z.T, d_projected)
        return [d_z, self._to_normals(d_q), *d_triangles.unbind(), d_inside.sum(0)]

    def _to_normals(self, d_q: Tensor) -> Tensor:
        """Backpropagate from Q to the normal vectors of the reflections."""
        solved = torch.linalg.solve_triangular(self.t.T, self.v.mm(d_q), upper=False)
        d_t = solved.mm(self.mix.T).triu_().mul_(self.halves)
        d_v = (d_t + d_t.T).mm(self.v).addmm_(self.mix, d_q.T, alpha=-1)
        d_v[:, : solved.shape[1]].sub_(solved)
        return d_v
