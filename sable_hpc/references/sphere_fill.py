"""Carrying a change of a PAW or ultrasoft density over to other pseudopotentials.

Both kinds of density are the all-electron one between the atoms, and both have its multipoles in each sphere
(Blöchl, Phys. Rev. B 50, 17953). The rest of what lies in a sphere belongs to the data set, and is dropped.
In its place stands our own density times a polynomial, as a smooth change of the potential would leave it.
"""

from itertools import product

import numpy as np

from sable_hpc.model.atom_spheres import Neighbourhood
from sable_hpc.model.harmonics import real_harmonics
from sable_hpc.model.system import System

LARGEST_RADIUS = 3.0  # bohr
_SHELL = 0.1  # bohr
_MISMATCH = 0.05  # of the two codes' densities, that marks a sphere
_ABOVE_MESH = 3.0  # or so many times the least mismatch, which another mesh makes everywhere
_RIM = 0.4  # bohr, over which the data take over
_HIGHEST_L = 4  # of the multipoles that are kept, as a d shell has
_DEGREE = 6
_POWERS = np.array([each for each in product(range(_DEGREE + 1), repeat=3) if sum(each) <= _DEGREE])
_SMOOTHING = 1e-4  # of the polynomial's size inside, beside its misfit outside


def sphere_radii(system: System, theirs: np.ndarray, ours: np.ndarray) -> dict[str, float]:
    """By element. They hold our projectors, and all where two codes' densities of one functional part."""
    around = [Neighbourhood.of(system, atom, ours.shape, LARGEST_RADIUS) for atom in range(len(system.atoms))]
    nearest = np.full(ours.size, np.inf)
    for each in around:
        np.minimum.at(nearest, each.places, each.distances)
    positive = np.maximum(ours, 0)
    typical = (positive.mean() / np.sqrt(positive).mean()) ** 2
    mismatch = ((theirs - ours) / np.maximum(ours, typical)).ravel()
    radii = {element: each.projector_radius for element, each in system.pseudopotentials.items()}
    for atom, each in zip(system.atoms, around, strict=True):
        is_own = each.distances <= nearest[each.places] + 1e-9
        shells, members = np.unique((each.distances[is_own] / _SHELL).astype(int), return_inverse=True)
        sizes = np.sqrt(np.bincount(members, mismatch[each.places[is_own]] ** 2) / np.bincount(members))
        last = shells[sizes > max(_MISMATCH, _ABOVE_MESH * sizes.min())].max(initial=0)
        radii[atom.element] = max(radii[atom.element], (last + 1) * _SHELL)
    return {element: round(float(max(radius, _RIM) + _RIM), 1) for element, radius in radii.items()}


def _solid_harmonics(offsets: np.ndarray) -> np.ndarray:
    """r^l Y_lm, as (lm, point)."""
    r = np.linalg.norm(offsets, axis=1)
    directions = offsets / np.maximum(r, 1e-300)[:, None]
    return np.concatenate(
        [r**momentum * real_harmonics(momentum, directions) for momentum in range(_HIGHEST_L + 1)]
    )


def _constrained_fit(
    shapes: np.ndarray, target: np.ndarray, constraints: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The least-squares amounts of the `shapes` (point, shape), with `constraints` @ amounts = `values`."""
    from scipy.linalg import null_space

    particular = np.linalg.lstsq(constraints, values)[0]
    free = null_space(constraints)
    return particular + free @ np.linalg.lstsq(shapes @ free, target - shapes @ particular)[0]


def refilled(system: System, radii: np.ndarray, change: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """The `change` of their density, as one of `ours`. Both are on one even grid; `radii` are by atom."""
    shape, change = change.shape, change.ravel()
    density = np.maximum(ours.ravel(), 0) + 1e-6  # a spin may be empty
    around = [Neighbourhood.of(system, atom, shape, radius + _RIM) for atom, radius in enumerate(radii)]
    insides = [
        np.sin(np.pi / 2 * np.clip((radius - each.distances) / _RIM, 0, 1)) ** 2
        for each, radius in zip(around, radii, strict=True)
    ]
    covered = sum(
        np.bincount(each.places, own, change.size) for each, own in zip(around, insides, strict=True)
    )
    outside = np.maximum(1 - covered, 0)
    filled = outside * change
    for each, inside, radius in zip(around, insides, radii, strict=True):
        places, scaled = each.places, each.offsets / radius
        share = inside / np.maximum(covered, 1)[places]  # spheres may overlap
        monomials = np.prod(scaled[:, None, :] ** _POWERS, axis=2)
        multipoles = _solid_harmonics(scaled) * share
        of_data = outside[places] * density[places]
        weights = np.sqrt(of_data + _SMOOTHING * share * density[places])
        amounts = _constrained_fit(
            weights[:, None] * monomials,
            outside[places] * change[places] / (weights + 1e-300),
            multipoles @ (density[places, None] * monomials),
            multipoles @ change[places],
        )
        filled += np.bincount(places, share * density[places] * (monomials @ amounts), change.size)
    return filled.reshape(shape)
