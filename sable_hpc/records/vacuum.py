"""A result's vacua, and how far into them the density determines the potential."""

import math
from collections.abc import Callable

import numpy as np

from sable_hpc.basis.profiles import planar_average
from sable_hpc.model.vacuum import Vacuum, empty_spaces
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.observed import Surface
from sable_hpc.solvers.results import Result

_EMPTY = 2e-3  # of the greatest planar density, in the middle of a vacuum
_PLANES = 400  # at which a vacuum is searched
_SLATER = 1.5 * (3 / math.pi) ** (1 / 3)  # LDA's potential over -ρ^(1/3), where the density is thin
_OF_GUIDE = 0.5  # of its rise, by which semilocal tails differ
_IMAGE_PLANE = 2.0  # bohr beyond the atoms (Lang and Kohn, Phys. Rev. B 7, 3541)


def vacua(result: Result) -> list[Vacuum]:
    """The spaces between the atoms that the electrons leave empty too."""

    def is_empty(space: Vacuum) -> bool:
        profile = planar_average(result.density, space.axis, space.middle + np.arange(_PLANES) / _PLANES)
        return bool(profile[0] < _EMPTY * profile.max())

    return list(filter(is_empty, empty_spaces(result.basis.system)))


def _reach(result: Inversion, vacuum: Vacuum, of_plane: Callable[..., np.ndarray]) -> float:
    """How far into the vacuum, in bohr, a plane's greatest or mean density stays above the floor."""
    values = np.moveaxis(np.asarray(result.reference), vacuum.axis, 0)
    is_determined = of_plane(values.reshape(len(values), -1), axis=1) >= result.density_floor
    return float(vacuum.depth(np.arange(len(values)) / len(values))[is_determined].max(initial=0.0))


def _tail_error(result: Inversion, spaces: list[Vacuum], is_semilocal: bool) -> float:
    """By how much the potential may rise otherwise than the guide does, from where the data end.

    The true one goes on as -1/4z from a surface, and as -1/r from a molecule. A semilocal one has no such
    tail, but each decays in its own way. With no guide, nothing is known.
    """
    if result.guide is None:
        return float(np.ptp(planar_average(result.v_rest, spaces[0].axis, np.linspace(0, 1, 400))))
    of_guide = _SLATER * result.density_floor ** (1 / 3)
    if is_semilocal:
        return _OF_GUIDE * of_guide
    depth = max(_reach(result, spaces[0], np.max), _IMAGE_PLANE + 1)
    image = 1 / (4 * (depth - _IMAGE_PLANE)) if len(spaces) == 1 else 1 / depth
    return max(image - of_guide, _OF_GUIDE * of_guide)


def surface_of(result: Inversion, is_semilocal: bool) -> Surface | None:
    """Still without its work functions; None without a vacuum."""
    if result.is_correlated or not (spaces := vacua(result)):
        return None
    axes = "".join("abc"[each.axis] for each in spaces)
    # At a low cut-off the density rings above the floor all through a slab's vacuum, but its mean does not.
    data_end = _reach(result, spaces[0], np.mean if len(spaces) == 1 else np.max)
    return Surface(axes=axes, data_end=data_end, tail_error=_tail_error(result, spaces, is_semilocal))
