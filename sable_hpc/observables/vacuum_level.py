"""The electrostatic potential far from a slab, a wire or a molecule, on the scale of v_ext + v_H.

A cell's potential is that of the object alone, plus what its images and any correction for them add. Where
that addition is flat across the object, it is the vacuum level; a slab's dipole then puts one side above it,
and the other below. This is the plateau of the planar average wherever one can be seen. It also holds beside
a dipole correction's ramp or a truncated kernel's peak, and it counts an ion's 1/r tail to its end.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.profiles import planar_average
from sable_hpc.model import units
from sable_hpc.model.premises import Withheld
from sable_hpc.model.system import valences
from sable_hpc.model.vacuum import Vacuum

_BLUR = 1.0  # bohr: the width of the Gaussian charges that probe the potential, which any cut-off resolves
_FLAT = 0.08 * units.ELECTRONVOLT
_NEUTRAL = 1e-6  # electrons


@dataclass(frozen=True)
class VacuumLevel:
    upper: float  # on the side that faces along the lattice vector
    lower: float
    error: float


def probe_at(field: Field, spaces: Sequence[Vacuum], fractions: np.ndarray, blur: float) -> Field:
    """A unit Gaussian charge at a fractional place across each vacuum, and even along the other axes."""
    axes, space = [each.axis for each in spaces], field.space
    is_even = ~np.delete(space.m, axes, axis=1).any(axis=1)
    shape = np.exp(-2j * np.pi * space.m[:, axes] @ fractions - space.g_squared * blur**2 / 2)
    return space.field(shape * is_even / space.cell.volume)


def _free_potential(distances: np.ndarray, rank: int) -> np.ndarray:
    """Of a blurred unit charge with no images: a plane, a line or a point, for a `rank` of 1, 2 or 3."""
    from scipy.special import erf, exp1

    r = np.maximum(distances, 1e-6)
    scaled = r / (math.sqrt(2) * _BLUR)
    if rank == 1:
        return -2 * np.pi * r * (erf(scaled) + np.exp(-(scaled**2)) / (math.sqrt(np.pi) * scaled))
    return -np.log(r**2) - exp1(scaled**2) if rank == 2 else erf(scaled) / r


class _Object:
    """Its point charges, positive for electrons, in the directions that cross the vacua."""

    def __init__(self, basis: PlaneWaveBasis, density: Field, spaces: Sequence[Vacuum]) -> None:
        system, axes = basis.system, [each.axis for each in spaces]
        across = system.cell.reciprocal[axes]
        self.vectors = 2 * np.pi * np.linalg.cholesky(np.linalg.inv(across @ across.T))
        extent = system.cell.volume / abs(np.linalg.det(self.vectors))  # the area or the length of one cell
        values = np.asarray(density).mean(axis=tuple(set(range(3)) - set(axes)))
        fractions = np.indices(values.shape).reshape(len(axes), -1).T / values.shape
        cut = np.array([each.middle for each in spaces])
        self.places = (
            (np.concatenate([fractions, system.positions[:, axes]]) - cut) % 1 + cut
        ) @ self.vectors
        electrons = values.ravel() * system.cell.volume / values.size
        self.charges = np.concatenate([electrons, -valences(system)]) / extent
        self.centre = np.average(self.places[: values.size], axis=0, weights=electrons)
        apart = self.places[: values.size] - self.centre
        variances, directions = np.linalg.eigh(apart.T * electrons @ apart / electrons.sum())
        self.radii, self.directions = np.sqrt(np.maximum(variances, 0.1)), directions.T

    def potential(self, place: np.ndarray) -> float:
        return float(self.charges @ _free_potential(np.linalg.norm(self.places - place, axis=1), len(place)))


def vacuum_level(basis: PlaneWaveBasis, density: Field, spaces: Sequence[Vacuum]) -> VacuumLevel:
    """Raises `Withheld` where there is none."""
    system = basis.system
    charge = float(valences(system).sum() - system.electrons)
    if system.interaction.screening or not math.isclose(system.strength, 4 * np.pi):
        raise Withheld("the interaction is not Coulomb's")
    if abs(charge) > _NEUTRAL and len(spaces) < 3:
        raise Withheld(
            f"the cell has a charge of {charge:+.3g}, so the potential grows without end in the vacuum"
        )
    ions = basis.fields.field(system.atomic_sum(lambda own, q: own.valence + 0 * q, basis.fields.m))
    # The pseudopotentials' cores belong to the object itself, so the ions count as points on both sides.
    in_cell = basis.added_potential + basis.hartree_potential(density - ions)
    body = _Object(basis, density, spaces)

    def added(place: np.ndarray) -> float:
        probe = probe_at(density, spaces, place @ np.linalg.inv(body.vectors), _BLUR)
        return in_cell.pair(probe) - body.potential(place)

    central = added(body.centre)
    steps = body.radii[:, None] * body.directions
    ahead, behind = (np.array([added(body.centre + sign * step) for step in steps]) for sign in (1, -1))
    tilts, bends = (ahead - behind) / 2, (ahead + behind) / 2 - central
    level = central + float(bends @ (1 - (_BLUR / body.radii) ** 2))  # the mean over the electrons
    # A field across a slab goes on to the middle of the vacuum. In a molecule it only moves the levels.
    lever = spaces[0].height / 2 / body.radii[0] if len(spaces) == 1 else 0.5
    uneven = lever * float(np.linalg.norm(tilts)) + float(np.abs(bends).sum()) / 2
    if uneven > _FLAT:
        cause = "the images of a charged or polar molecule"
        if len(spaces) == 1:
            cause = "an applied field, or a polar slab without a dipole correction,"
        raise Withheld(
            f"the electrostatic potential has no plateau: it is uneven by "
            f"{uneven / units.ELECTRONVOLT:.2f} eV, as {cause} would make it"
        )
    # By Gauss's law, for a density that decays by a factor of e in a bohr.
    tails = (
        4
        * np.pi
        * max(abs(planar_average(density, each.axis, np.array([each.middle]))[0]) for each in spaces)
    )
    if tails > _FLAT:
        raise Withheld("the vacuum is too thin for the electrostatic potential to reach a plateau")
    step = 2 * np.pi * float(body.charges @ body.places[:, 0]) * (len(spaces) == 1)
    return VacuumLevel(level + step, level - step, uneven + float(tails))
