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
    converged: bool
    direction: Array  # the preconditioned residual, or else a direction whose curvature is not positive
    norms: list[float]  # of each residual over the first
    curvatures: list[float]  # along each direction, over the first residual's squared norm

    @property
    def steps(self) -> int:
        return len(self.norms) - 1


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
    is_shared: bool = False,
) -> Solved:
    """Reduce the residual at G ≠ 0, in the preconditioner's norm and in that of `metric`.

    Each direction is made conjugate to all before it, which forgives an inexact matrix or preconditioner.
    If a vector `is_shared` it is no field, and each rank holds a part of it.
    """
    xp, agreed = basis.xp, basis.comm.max
    varying = xp.ones(len(right), dtype=bool) if is_shared else basis.varying
    summed = basis.k.sum_of_shares if is_shared else lambda whole: whole
    solution, residual = xp.zeros_like(right), right * varying
    directions, images = (xp.empty((min(limit, 8), len(right))) for _ in range(2))
    first, norms, curvatures = None, list[float](), list[float]()
    direction, curvature = right, xp.ones(())
    for step in range(limit + 1):
        last, direction = direction, inverse(residual) * varying
        squared = [summed(residual @ direction), *([] if metric is None else [residual**2 @ metric])]
        # The last step's curvature comes with the norms, since each read stalls a GPU.
        last_curvature, *sizes = basis.backend.numbers(xp.stack([curvature, *squared]))
        first = first or sizes
        curvatures += [last_curvature / (first[0] or 1)] * bool(step)
        if agreed(not last_curvature > 0):
            return Solved(solution, False, last, norms, curvatures)
        ratios = (abs(now / then) for now, then in zip(sizes, first, strict=True) if then)
        norms.append(agreed(max(ratios, default=0.0) ** 0.5))
        if norms[-1] <= reduction or step == limit:
            break
        for _ in range(2 * bool(step)):
            direction -= summed(images[:step] @ direction) @ directions[:step]
        image = matrix(direction)
        curvature, slope = summed(direction @ image), summed(residual @ direction)
        if step == len(images):
            directions, images = (xp.concatenate([each, each]) for each in (directions, images))
        kept = directions[step], images[step]
        _advance(solution, residual, *kept, direction, image, varying, slope, curvature, xp=xp)
    return Solved(solution, norms[-1] <= reduction, direction, norms, curvatures)
