"""The vacuum level of a slab, a sheet or a molecule, and its work function."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sable_hpc.analysis.results import Inversion, Surface
from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.basis.field import Field
from sable_hpc.basis.profiles import planar_average
from sable_hpc.model.vacuum import Vacuum, empty_spaces
from sable_hpc.solvers.results import Result

_EMPTY = 2e-3  # of the greatest planar density, in the middle of a vacuum
_PLANES = 400  # at which a vacuum is searched
_BLUR = 0.5  # bohr, over which a level is averaged, since a guide follows the noise of a thin density
_CLEARANCE = 3 * _BLUR  # from the ramp of a dipole correction
_SLATER = 1.5 * (3 / math.pi) ** (1 / 3)  # LDA's potential over -ρ^(1/3), where the density is thin
_OF_GUIDE = 0.5  # of its rise, by which semilocal tails differ
_IMAGE_PLANE = 2.0  # bohr beyond the atoms (Lang and Kohn, Phys. Rev. B 7, 3541)


def vacua(result: Result) -> list[Vacuum]:
    """The spaces between the atoms that the electrons leave empty too."""

    def is_empty(space: Vacuum) -> bool:
        profile = planar_average(result.density, space.axis, space.middle + np.arange(_PLANES) / _PLANES)
        return bool(profile[0] < _EMPTY * profile.max())

    return list(filter(is_empty, empty_spaces(result.basis.system)))


def _mean_at(field: Field, spaces: Sequence[Vacuum], places: Sequence[float]) -> float:
    """At a fractional place in each vacuum, and averaged along the other lattice vectors."""
    axes = [each.axis for each in spaces]
    is_constant = ~np.delete(field.m, axes, axis=1).any(axis=1)
    weights = np.exp(2j * np.pi * field.m[:, axes] @ places - field.space.g_squared * _BLUR**2 / 2)
    return float((field.coefficients @ (weights * is_constant)).real)


def _sides(spaces: list[Vacuum], ramp: tuple[int, float, float] | None) -> list[list[float]]:
    """The places of each side's level. A dipole correction's ramp parts the two sides of a slab."""
    first = spaces[0]
    if ramp is None or len(spaces) > 1 or ramp[0] != first.axis:
        return [[each.middle for each in spaces]]
    start = first.start + (ramp[1] - first.start) % 1
    clearance = _CLEARANCE / first.height
    return [[min(first.middle, start - clearance)], [max(first.middle, start + ramp[2] + clearance)]]


def data_end(result: Inversion, vacuum: Vacuum) -> float:
    """How far into the vacuum, in bohr, the density stays above the floor anywhere."""
    values = np.moveaxis(np.asarray(result.reference), vacuum.axis, 0)
    is_determined = values.reshape(len(values), -1).max(axis=1) >= result.density_floor
    return float(vacuum.depth(np.arange(len(values)) / len(values))[is_determined].max())


def _tail_error(result: Inversion, spaces: list[Vacuum], is_semilocal: bool) -> float:
    """By how much the potential may rise otherwise than the guide does, from where the data end.

    The true one goes on as -1/4z from a surface, and as -1/r from a molecule. A semilocal one has no such
    tail, but each decays in its own way. With no guide, nothing is known.
    """
    if result.guide is None:
        return float(np.ptp(planar_average(result.v_xc, spaces[0].axis, np.arange(_PLANES) / _PLANES)))
    of_guide = _SLATER * result.density_floor ** (1 / 3)
    if is_semilocal:
        return _OF_GUIDE * of_guide
    depth = max(data_end(result, spaces[0]), _IMAGE_PLANE + 1)
    image = 1 / (4 * (depth - _IMAGE_PLANE)) if len(spaces) == 1 else 1 / depth
    return max(image - of_guide, _OF_GUIDE * of_guide)


def with_surface(
    result: Inversion,
    spaces: list[Vacuum],
    changes: Sequence[tuple[Field, float]],
    is_semilocal: bool,
    ramp: tuple[int, float, float] | None,
) -> Inversion:
    """The `changes` are the fields of the potential's error, each with its shift of the highest level."""
    sides = _sides(spaces, ramp)
    works = [_mean_at(result.v_s, spaces, places) - result.highest_level for places in sides]
    moves = ([_mean_at(field, spaces, places) - shift for field, shift in changes] for places in sides)
    tail = _tail_error(result, spaces, is_semilocal)
    return replace(
        result,
        work_function=float(np.mean(works)),
        work_function_error=math.hypot(COVERAGE * max(math.hypot(*each) for each in moves), tail),
        surface=Surface(
            axes="".join("abc"[each.axis] for each in spaces),
            upper_work_function=works[0],
            lower_work_function=works[-1],
            data_end=data_end(result, spaces[0]),
            tail_error=tail,
        ),
    )
