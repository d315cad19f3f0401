"""Preconditioned conjugate gradients on the solver's vectors (Notay, SIAM J. Sci. Comput. 22, 1444)."""

from dataclasses import dataclass
from typing import Any

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.fusion import fused
from sable_hpc.terms.term import Action


@dataclass(frozen=True)
class Solved:
    solution: Array
    steps: int
    converged: bool
    first_reduction: float | None  # of the residual, by the first step
    remainder: Array | None = None  # the preconditioned residual: about what the solution still lacks


@fused
def _advance(
    solution: Array,
    residual: Array,
    kept_direction: Array,
    kept_image: Array,
    direction: Array,
    image: Array,
    varying: Array,
    slope: Array,
    curvature: Array,
    *,
    xp: Any,
) -> None:
    """The direction and its image are kept with a curvature of 1. There is no step where it is not convex."""
    scale = (curvature > 0) / xp.sqrt(xp.where(curvature > 0, curvature, 1.0))
    kept_direction[...] = scale * direction
    kept_image[...] = scale * image * varying
    solution += scale * slope * kept_direction
    residual -= scale * slope * kept_image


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
    curvature = xp.ones(())
    for step in range(limit + 1):
        direction = inverse(residual) * varying
        squared = [residual @ direction, *([] if metric is None else [residual**2 @ metric])]
        # The last step's curvature comes with the norms, since each read stalls a GPU.
        last_curvature, *norms = basis.backend.numbers(xp.stack([curvature, *squared]))
        if agreed(not last_curvature > 0):
            return Solved(solution, step - 1, False, first_reduction)
        norms = [abs(each) for each in norms]
        first = first or norms
        ratios = (now / then for now, then in zip(norms, first, strict=True) if then)
        fallen = agreed(max(ratios, default=0.0) ** 0.5)
        first_reduction = fallen if step == 1 else first_reduction
        if fallen <= reduction or step == limit:
            break
        if step:
            past_directions, past_images = directions[:step], images[:step]
            for _ in range(2):
                direction -= (past_images @ direction) @ past_directions
        image = matrix(direction)
        curvature = direction @ image
        if step == len(images):
            directions, images = (xp.concatenate([each, each]) for each in (directions, images))
        kept = directions[step], images[step]
        _advance(solution, residual, *kept, direction, image, varying, residual @ direction, curvature, xp=xp)
    return Solved(solution, step, fallen <= reduction, first_reduction, direction)
