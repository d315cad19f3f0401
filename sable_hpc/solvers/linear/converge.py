"""Iterating one block's eigenpairs to a tolerance, by the cheapest kind of step that still gains.

In one dimension the corrections can simply be subtracted, and a solid's warm start needs one of Newton's
steps. Davidson's steps are the dearest, and serve everything else.
"""

import math

from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.linear.davidson import Davidson
from sable_hpc.solvers.linear.refinement import refine
from sable_hpc.solvers.linear.ritz import SINGLE_REACH, RitzPairs
from sable_hpc.solvers.progress import Stall

_MAX_STEPS = 150
_IDLE_STEPS = 15  # without a gain, after which the iteration is stuck
_FAST = 0.3  # the fall of the error in one step that counts as fast
_NEAR_TO_RELAX, _NEAR_TO_REFINE = 0.3, 0.1  # errors of an orbital, below which a linear step is safe


def _unconverged(pairs: RitzPairs, corrections: Array, errors: Array, tolerances: Array) -> Array:
    """The buffer is corrected along with the last wanted band, whose convergence it speeds."""
    xp, wanted = pairs.basis.xp, tolerances.shape[1]
    going = xp.any(errors[:, :wanted] > 0.5 * tolerances, axis=0)
    return corrections[:, going[xp.minimum(xp.arange(errors.shape[1]), wanted - 1)]]


def converge(pairs: RitzPairs, tolerances: Array, floor: float) -> float:
    """Iterate, and return the worst ratio of an orbital's estimated error to its tolerance (k, wanted).

    An error within `floor` that no longer falls fast is round-off.
    """
    basis, xp = pairs.basis, pairs.basis.xp
    may_relax = basis.system.dimension == 1 or not basis.matrix_free
    may_refine = basis.settings.spares_transforms
    davidson = None
    previous, stall = math.inf, Stall(_IDLE_STEPS, gain=0.7)
    for _ in range(_MAX_STEPS):
        corrections = pairs.corrections()
        errors = xp.sqrt(pairs.layout.dots(corrections, corrections))
        wanted = errors[:, : tolerances.shape[1]]
        sizes = xp.stack([wanted, wanted / tolerances, wanted / (tolerances + floor)])
        worst, ratio, above_floor = basis.backend.numbers(sizes.max(axis=(1, 2)))
        if ratio <= 1 or stall.is_shown_by(ratio):
            break
        is_slow = ratio > _FAST * previous
        previous = ratio
        if is_slow and above_floor <= 1:
            return 1.0
        may_relax = may_relax and not is_slow and worst < _NEAR_TO_RELAX
        if may_refine and is_slow and davidson is None:
            may_refine = False
            pairs.span(pairs.rows)  # rough images may be what holds it back
        elif may_relax:
            pairs.span(pairs.rows - corrections)
        elif may_refine and worst < _NEAR_TO_REFINE:
            davidson = None
            refine(pairs, corrections, errors, tolerances, ratio)
        else:
            davidson = davidson or Davidson(pairs)
            single = basis.settings.spares_transforms and ratio < SINGLE_REACH
            davidson.step(_unconverged(pairs, corrections, errors, tolerances), single)
    return ratio
