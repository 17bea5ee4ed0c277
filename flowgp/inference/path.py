"""The path derivative of the ELBO (Roeder, Wu and Duvenaud 2017), for layers without an inverse.

The total derivative includes the score of q, which has mean zero and most of the noise. Without
it, a draw z = T(u) of the base noise u moves along δ = ∇_z (log p − log q), which vanishes as q
nears the posterior. Autograd gives the residual r = ∇_u (log p − log q) = Jᵀδ, with J the Jacobian
of T, so δ takes a linear solve.

That solve is exact for the last layer. For the flow's layers, one matrix stands in for the Jacobian
at every draw. The error is then in proportion to r, so it vanishes too, and δ still points uphill
as long as the approximation rotates no vector by a right angle or more.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from flowgp.inference import layers
from flowgp.inference.family import Family
from flowgp.inference.last import Pullback
from flowgp.inference.layers import Pass

Solve = Callable[[Tensor], Tensor]
"""Maps each row r to about J⁻ᵀr."""

ALIGNED = 0.7
"""The least mean cosine between a vector v and `Solve` of Jᵀv, for that solve to be used."""
LARGEST_JACOBIAN = 1024


def gradient(
    family: Family, flow: Pass, last: Pullback, d_z: Tensor, weight: float, solve: Solve | None
) -> tuple[list[Tensor], Tensor]:
    """The gradient of Σ d_z·z − weight·Σ log q for each trained weight, and the residual r.

    It is the path derivative if `solve` is given, and else the total derivative.
    """
    d_u = family.restored(last.to_input(d_z, weight))
    residual, *parts = flow.back(d_u, -weight, with_weights=not solve)
    if not solve:
        return parts + last.to_weights(d_z, weight), residual
    d_u = solve(residual)
    along = family.last.solve(family.reordered(d_u), last.log_slopes)
    return flow.to_weights(d_u) + last.to_weights(along, 0), residual


def jacobian_solve(family: Family, probes: Tensor) -> Solve | None:
    """A `Solve` for the flow's current layers, or None if no one matrix is close enough to J.

    Most layers stay near the identity. Those that permute or rotate need their Jacobian at zero.
    `probes` is standard normal noise to test with.
    """
    if not family.layers:
        return identity
    noise, vectors = probes.chunk(2)
    images = _vector_jacobian_product(family, noise, vectors)
    if cosine_similarity(vectors, images).mean() > ALIGNED:
        return identity
    if family.dim > LARGEST_JACOBIAN:
        return None
    eye = torch.eye(family.dim, dtype=probes.dtype, device=probes.device)
    jacobian = _vector_jacobian_product(family, torch.zeros_like(eye), eye)
    inverse = torch.linalg.inv_ex(jacobian).inverse
    aligned = cosine_similarity(vectors, images @ inverse).mean() > ALIGNED
    return (lambda vectors: vectors @ inverse) if aligned else None


def identity(vectors: Tensor) -> Tensor:
    return vectors


def _vector_jacobian_product(family: Family, noise: Tensor, vectors: Tensor) -> Tensor:
    """Jᵀ times each vector, with J at its row of `noise`."""
    return layers.passes(family)(noise).back(vectors, 0, with_weights=False)[0]
