"""Whether a file's atoms belong to its density."""

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.errors import InputError
from sable_hpc.model import units
from sable_hpc.model.system import System

_WIDTHS = np.array([0.4, 0.7, 1.1, 1.7])  # bohr, of the Gaussians that make up a spherical atom
_LONGEST_WAVES = 3000
# Of the density's variance. Bonds were seen to leave under 0.06 of it, and wrong atoms over a third.
_UNEXPLAINED, _SUSPECT, _FAR_BETTER = 0.35, 0.03, 4.0


def _unexplained(system: System, density: Field, positions: np.ndarray) -> float:
    """The share of the density's variance that no spherical atoms at these positions account for."""
    g_squared = density.space.g_squared
    kept = np.argsort(g_squared, kind="stable")[1:_LONGEST_WAVES]
    elements, columns = np.array([atom.element for atom in system.atoms]), []
    for element in system.pseudopotentials:
        structure = np.exp(-2j * np.pi * positions[elements == element] @ density.m[kept].T).sum(axis=0)
        columns += [structure * np.exp(-g_squared[kept] * width**2 / 2) for width in _WIDTHS]
    shapes, values = np.array(columns).view(float).T, density.coefficients[kept].view(float)
    misfit = values - shapes @ np.linalg.lstsq(shapes, values, rcond=1e-8)[0]
    return float(misfit @ misfit / (values @ values + 1e-6 * density.mean**2))


def check_atoms(system: System, density: Field) -> None:
    if not system.atoms or system.potential:
        return
    own = _unexplained(system, density, system.positions)
    if own < _SUSPECT:
        return
    causes = {
        "they seem to be mirrored": -system.positions,
        "their positions seem to be in ångström": system.positions * units.ANGSTROM,
        "their positions seem to have been converted from ångström twice": system.positions / units.ANGSTROM,
    }
    better = _FAR_BETTER / (2 if own > _UNEXPLAINED else 1)  # it is refused anyway, so a hint costs nothing
    likely = [cause for cause, other in causes.items() if better * _unexplained(system, density, other) < own]
    if likely or own > _UNEXPLAINED:
        cause = likely[0] if likely else "check their positions, their unit and the grid's origin"
        raise InputError(
            f"the atoms do not match the density: atoms at those places leave {own:.0%} of its variance "
            f"unexplained; {cause}. Correct the file, or give the atoms (--atom)"
        )
