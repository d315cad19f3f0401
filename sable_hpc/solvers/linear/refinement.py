"""Newton's step for orbitals that are nearly right: the Sternheimer equation gives each one's error.

The error needs only a few digits. So it is found in single precision, on a coarse grid, and with no
diagonalisation on the way. It is the correction equation of Sleijpen and van der Vorst (SIAM J. Matrix Anal.
Appl. 17, 401).
"""

from typing import Any

from sable_hpc.operators.sternheimer import Sternheimer
from sable_hpc.runtime.backend import Array, dagger, in_double, in_single, largest
from sable_hpc.runtime.fusion import fused
from sable_hpc.solvers.linear.ritz import SINGLE_REACH, RitzPairs

_MAX_STEPS = 8
_GOAL = 0.6  # of a band's tolerance
_COARSE_SHARE = 0.2  # of the tolerance, which the coarse grid's error may take
_NONLINEAR = 0.1  # times an error's square: about what a linear step must leave
_BUFFER_GAIN = 0.3  # the buffer only has to keep the states that are not carried away from the wanted ones


def _coarse_error(pairs: RitzPairs, corrections: Array, errors: Array) -> float:
    """The relative error that the coarse grid would leave, measured on a sum of the corrections."""
    layout, wanted = pairs.layout, errors.shape[1]
    probe = layout.combine((1 / (errors[:, None] + 1e-30)).astype(corrections.dtype), corrections[:, :wanted])
    inverse = pairs.preconditioner.inverse(layout, pairs.energies[:, wanted - 1, None])
    wrong = inverse(pairs.hamiltonian.coarse_error(layout, probe))
    return largest(layout.dots(wrong, wrong) / (layout.dots(probe, probe) + 1e-30)) ** 0.5


@fused
def _reachable(errors: Array, tolerances: Array, *, xp: Any) -> Array:
    return xp.maximum(_GOAL * tolerances, errors * xp.maximum(_NONLINEAR * errors, 1 / SINGLE_REACH))


def _goals(pairs: RitzPairs, errors: Array, tolerances: Array) -> Array:
    xp, wanted = pairs.basis.xp, tolerances.shape[1]
    buffer = xp.maximum(_BUFFER_GAIN * errors[:, wanted:], tolerances[:, -1:])
    return xp.concatenate([_reachable(errors[:, :wanted], tolerances, xp=xp), buffer], axis=1)


def _step(
    pairs: RitzPairs, corrections: Array, goals: Array, shifts: Array, coarse: bool
) -> tuple[Array, Array]:
    """The orbitals' error, and its image under H."""
    residuals = in_single(pairs.residuals)
    pairs.release_actions()
    equation = Sternheimer(
        pairs.hamiltonian, pairs.preconditioner, pairs.layout, in_single(pairs.rows), coarse
    )
    step, remainder = equation.solve(shifts, residuals, corrections, goals, _MAX_STEPS)
    residuals -= remainder
    residuals += in_single(shifts)[:, :, None] * step
    return step, residuals


def refine(pairs: RitzPairs, corrections: Array, errors: Array, tolerances: Array, ratio: float) -> None:
    """`errors` (k, band) are the norms of the `corrections`, and at most `ratio` times the `tolerances`."""
    layout, wanted = pairs.layout, tolerances.shape[1]
    coarse = pairs.basis.settings.has_large_blocks or not pairs.basis.backend.is_bound_by_launches
    if coarse:
        error = _coarse_error(pairs, corrections, errors[:, :wanted])
        coarse = error * min(ratio, SINGLE_REACH) < _COARSE_SHARE
    # A state that is not carried may lie below the buffer's own energies.
    shifts = pairs.basis.xp.minimum(pairs.energies, pairs.energies[:, wanted - 1, None])
    step, image = _step(pairs, corrections, _goals(pairs, errors, tolerances), shifts, coarse)
    if ratio > SINGLE_REACH:
        pairs.span(pairs.rows - step)
        return
    # The rough image enters the matrix only at second order, so that the energies keep their digits.
    images = pairs.images()
    change = layout.overlap(image / 2 - images, in_double(step))
    images -= image
    pairs.rows -= step
    pairs.span(pairs.rows, images, pairs.matrix() + change + dagger(change))
