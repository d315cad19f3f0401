"""Preconditioned conjugate gradients on the solver's vectors (Notay, SIAM J. Sci. Comput. 22, 1444)."""

from dataclasses import dataclass

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action


@dataclass(frozen=True)
class Solved:
    solution: Array
    steps: int
    converged: bool
    first_reduction: float | None  # of the residual, by the first step
    remainder: Array | None = None  # the preconditioned residual: about what the solution still lacks


def conjugate_gradients(
    basis: PlaneWaveBasis,
    matrix: Action,
    inverse: Action,
    right: Array,
    metric: Array | None,
    reduction: float,
    limit: int,
) -> Solved:
    """Reduce the residual at G ≠ 0, in the preconditioner's norm and in that of `metric`.

    Each direction is made conjugate to all before it, which forgives an inexact matrix or preconditioner.
    """
    xp, varying, agreed = basis.xp, basis.varying, basis.comm.max
    solution, residual = xp.zeros_like(right), right * varying
    directions, images = (xp.empty((min(limit, 8), len(right))) for _ in range(2))
    first, first_reduction = None, None
    curvature = xp.ones(1)[0]
    for step in range(limit + 1):
        direction = inverse(residual) * varying
        squared = [abs(residual @ direction), *([] if metric is None else [residual**2 @ metric])]
        # The last step's curvature comes with the norms, since each read stalls a GPU.
        last_curvature, *norms = basis.backend.numbers(xp.stack([curvature, *squared]))
        if agreed(not last_curvature > 0):
            return Solved(solution, step - 1, False, first_reduction)
        first = first or norms
        ratios = (now / then for now, then in zip(norms, first, strict=True) if then)
        fallen = agreed(max(ratios, default=0.0) ** 0.5)
        first_reduction = fallen if step == 1 else first_reduction
        if fallen <= reduction or step == limit:
            break
        for _ in range(2 if step else 0):
            direction = direction - (images[:step] @ direction) @ directions[:step]
        image = matrix(direction) * varying
        curvature = direction @ image
        if step == len(images):
            directions, images = (xp.concatenate([each, each]) for each in (directions, images))
        scale = xp.where(curvature > 0, curvature, float("inf")) ** -0.5  # no step where it is not convex
        directions[step] = direction = scale * direction
        images[step] = image = scale * image
        length = residual @ direction
        solution = solution + length * direction
        residual = residual - length * image
    return Solved(solution, step, fallen <= reduction, first_reduction, direction)
