"""The error of v_xc in a vacuum, beyond where the density is thick enough to determine it."""

import math

import numpy as np

from sable_hpc.analysis.results import Inversion
from sable_hpc.basis.profiles import planar_average
from sable_hpc.model.vacuum import Vacuum
from sable_hpc.runtime.backend import Array

_SLATER = 1.5 * (3 / math.pi) ** (1 / 3)  # LDA's potential over -ρ^(1/3), where the density is thin
_OF_GUIDE = 0.5  # of its rise, by which semilocal tails differ
_IMAGE_PLANE = 2.0  # bohr beyond the atoms (Lang and Kohn, Phys. Rev. B 7, 3541)


def data_end(result: Inversion, vacuum: Vacuum) -> float:
    """How far into the vacuum, in bohr, the density stays above the floor anywhere."""
    values = np.moveaxis(np.asarray(result.reference), vacuum.axis, 0)
    is_determined = values.reshape(len(values), -1).max(axis=1) >= result.density_floor
    return float(vacuum.depth(np.arange(len(values)) / len(values))[is_determined].max())


def tail_error(result: Inversion, spaces: list[Vacuum], is_semilocal: bool) -> float:
    """By how much the potential may rise otherwise than the guide does, from where the data end.

    The true one goes on as -1/4z from a surface, and as -1/r from a molecule. A semilocal one has no such
    tail, but each decays in its own way. With no guide, nothing is known.
    """
    if result.guide is None:
        return float(np.ptp(planar_average(result.v_rest, spaces[0].axis, np.linspace(0, 1, 400))))
    of_guide = _SLATER * result.density_floor ** (1 / 3)
    if is_semilocal:
        return _OF_GUIDE * of_guide
    depth = max(data_end(result, spaces[0]), _IMAGE_PLANE + 1)
    image = 1 / (4 * (depth - _IMAGE_PLANE)) if len(spaces) == 1 else 1 / depth
    return max(image - of_guide, _OF_GUIDE * of_guide)


def tail_shape(result: Inversion) -> Array:
    """0 where the density determines the potential. Beyond there it rises to 1, as LDA's potential does."""
    basis = result.basis
    values = basis.on_grid(basis.vector(result.reference))
    shape = 1 - basis.xp.clip(values / result.density_floor, 0, 1) ** (1 / 3)
    shape[1:] = 0
    return basis.from_grid(shape)
