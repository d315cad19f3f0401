"""The density of states, by linear tetrahedra or by Gaussians, with its errors."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.analysis.levels import Changes, highest_level, mesh_counts, require_levels, spectrum
from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.basis.mesh import keys
from sable_hpc.errors import InputError, finite_array, integer, number
from sable_hpc.observables.band_edges import dispersive_axes
from sable_hpc.observables.levels import Solved

_SPACING = 0.07  # 1/bohr, of the default mesh in three dimensions; fewer can afford a finer one
_STEP = 1e-3  # hartree, between the default energies
_MOST_ENERGIES = 10**5
_FLAT = 0.01  # hartree: the broadening of levels that have no dispersion
_ACCURACY = 1e-3  # of the orbitals; that of the levels is its square
_APART = 1e-5  # hartree, by which the corners of a simplex are made to differ
_TAILS = 4.0  # widths, beyond which a Gaussian has ended
_NEARBY = 0.02  # hartree


@dataclass(frozen=True, kw_only=True, eq=False)
class DensityOfStates:
    """States per hartree and cell.

    Attributes:
        energies: (n,), in hartree above `valence_top`.
        values: (spin, n). One row counts both spins, and two are up and down.
        errors: Their half-widths, from the potential and from the mesh. None if the potential's is not known.
        mesh_errors: The part of those that a finer `mesh` would remove.
        valence_top: Or a metal's Fermi level, on the scale of the result's `bands`.
        mesh: The k-points, through Γ.
        broadening: The width of the Gaussians, or None for tetrahedra.
        converged: Whether both the result and these levels are.
    """

    energies: np.ndarray
    values: np.ndarray
    errors: np.ndarray | None
    mesh_errors: np.ndarray
    valence_top: float
    mesh: tuple[int, ...]
    broadening: float | None
    converged: bool


class _Sampling:
    """A mesh through Γ: its points that symmetry does not join, and the simplices that fill the zone."""

    def __init__(self, result: Solved, counts: Sequence[int]) -> None:
        self.basis, self.counts = result.basis, np.array(counts)
        points = np.indices(counts).reshape(len(counts), -1).T / self.counts
        stars = np.arange(len(points))
        if self.basis.system.atoms:
            stars = np.min([keys(points @ rotation) for rotation in self.basis.group.on_k], axis=0)
        _, first, self._owners, sizes = np.unique(stars, True, True, True)
        self.k, self.weights = points[first], sizes / len(points)

    def simplices(self) -> tuple[np.ndarray, np.ndarray]:
        """Their corners among `k`, and their weights. Each cell is cut along its shortest diagonal."""
        counts, axes = self.counts, np.flatnonzero(self.counts > 1)
        edges = np.eye(len(counts), dtype=int)[axes]
        cartesian = (edges / counts) @ self.basis.system.cell.reciprocal
        signs = min(itertools.product((1, -1), repeat=len(axes)), key=lambda s: np.linalg.norm(s @ cartesian))
        origins = np.indices(tuple(counts)).reshape(len(counts), -1).T
        corners = []
        for order in itertools.permutations(edges * np.array(signs, dtype=int)[:, None]):
            places = origins[:, None] + np.cumsum([0 * counts, *order], axis=0)
            corners.append(self._owners[np.ravel_multi_index(tuple(places.T), counts, mode="wrap").T])
        found, sizes = np.unique(np.sort(np.concatenate(corners), axis=1), axis=0, return_counts=True)
        return found, sizes / sizes.sum()


def _spans(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For ranges of places: which range each of their members is of, and its place."""
    owners = np.repeat(np.arange(len(first)), last - first)
    return owners, np.arange(len(owners)) - (np.cumsum(last - first) - last)[owners]


def _by_simplices(sampling: _Sampling, energies: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The mean about each energy, for one band that is linear in each (Lehmann and Taut, 1972)."""
    corners, weights = sampling.simplices()
    rank, middles = corners.shape[1] - 1, (energies[1:] + energies[:-1]) / 2
    edges = np.concatenate([2 * energies[:1] - middles[:1], middles, 2 * energies[-1:] - middles[-1:]])

    def of_band(levels: np.ndarray) -> np.ndarray:
        knots = np.sort(levels[corners], axis=1) + _APART * (np.arange(rank + 1) - rank / 2)
        first, last = np.searchsorted(edges, knots[:, [0, -1]].T)
        owners, places = _spans(first, last)
        products = (knots[:, None, :] - knots[:, :, None] + np.eye(rank + 1)).prod(axis=2)
        shares = (np.maximum(edges[places, None] - knots[owners], 0) ** rank / products[owners]).sum(axis=1)
        below = np.cumsum(np.bincount(last, weights, len(edges) + 1))[:-1]
        return np.diff(below + np.bincount(places, shares * weights[owners], len(edges))) / np.diff(edges)

    return of_band


def _by_gaussians(
    sampling: _Sampling, energies: np.ndarray, width: float
) -> Callable[[np.ndarray], np.ndarray]:
    def of_band(levels: np.ndarray) -> np.ndarray:
        owners, places = _spans(
            *np.searchsorted(energies, [levels - _TAILS * width, levels + _TAILS * width])
        )
        heights = np.exp(-(((energies[places] - levels[owners]) / width) ** 2)) / (math.sqrt(math.pi) * width)
        return np.bincount(places, heights * sampling.weights[owners], len(energies))

    return of_band


def _default_mesh(result: Solved) -> tuple[int, ...]:
    axes, reciprocal = dispersive_axes(result), result.basis.system.cell.reciprocal
    counts = np.ones(len(reciprocal), dtype=int)
    counts[axes] = 2 * np.ceil(
        np.linalg.norm(reciprocal[axes], axis=1) / (2 * _SPACING * (len(axes) / 3) ** 2)
    )
    return tuple(counts.tolist())


def _energies(given: Any, levels: np.ndarray, width: float) -> np.ndarray:
    """They end where a band that was not computed might begin."""
    highest = levels[..., -1].min() - _TAILS * width
    if given is None:
        lowest = levels.min() - _TAILS * max(width, _FLAT)
        step = max(_STEP, (highest - lowest) / _MOST_ENERGIES)
        given = step * np.arange(math.floor(lowest / step), math.floor(highest / step))
    found = finite_array("energies", given)
    if found.ndim != 1 or not 2 <= len(found) <= _MOST_ENERGIES + 1 or (np.diff(found) <= 0).any():
        raise InputError(f"energies must be 2 to {_MOST_ENERGIES:,} rising numbers; or raise empty")
    if found[-1] > highest:
        raise InputError(f"the bands are complete only up to {highest:.3f} hartree: raise empty")
    return found


def _without_zeros(energies: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """An estimate has the error's size, but its zeros may lie elsewhere. So none is under the rms nearby."""
    first, last = np.searchsorted(energies, [energies - _NEARBY, energies + _NEARBY], "right")
    squares = np.pad(np.cumsum(sizes**2, axis=1), [(0, 0), (1, 0)])
    return np.maximum(sizes, np.sqrt((squares[:, last] - squares[:, first]) / (last - first)))


def density_of_states(
    result: Solved,
    *,
    mesh: int | Sequence[int] | None = None,
    broadening: float | None = None,
    energies: Any = None,
    empty: int | None = None,
) -> DensityOfStates:
    """The density of states in the result's potential, on a mesh of its own.

    Args:
        result: A ground state or an inversion.
        mesh: The k-points: one number, or one per direction. By default they are 0.07/bohr apart.
        broadening: σ of Gaussians exp(-E² / σ²), in hartree. By default linear tetrahedra are used.
        energies: Where it is wanted, in hartree above the highest occupied level.
        empty: The bands to add to the occupied ones; by default half as many again, and at least 8.
    """
    require_levels(result)
    basis, changes, top = result.basis, Changes.of(result), highest_level(result)
    counts = _default_mesh(result) if mesh is None else mesh_counts(result, mesh)
    width = _FLAT if broadening is None and max(counts) == 1 else broadening
    width = width if width is None else number("broadening", width, above=0)
    added = (
        max(8 * basis.spin.parts, basis.occupied // 2) if empty is None else integer("empty", empty, least=1)
    )
    count = min(basis.occupied + added, basis.fewest_waves)
    fine, coarse = (_Sampling(result, each) for each in (counts, [-(-n // 2) for n in counts]))
    found = spectrum(result, fine.k, count, _ACCURACY, changes)
    levels = found.energies - top
    grid = _energies(energies, levels, width or 0.0)

    def summing(sampling: _Sampling) -> Callable[[np.ndarray], np.ndarray]:
        of_band = _by_simplices(sampling, grid) if width is None else _by_gaussians(sampling, grid, width)
        return lambda every: basis.spin.capacity * np.array([sum(map(of_band, each.T)) for each in every])

    summed = summing(fine)
    values = summed(levels)
    rough = summing(coarse)(spectrum(result, coarse.k, count, _ACCURACY).energies - top)
    # The change from a mesh half as fine. Critical points keep the error from being much less than that.
    of_mesh = _without_zeros(grid, np.abs(values - rough))
    errors = None
    if changes is not None and found.shifts is not None:
        moves = [
            np.maximum(*(np.abs(summed(levels + sign * shifts) - values) for sign in (1, -1)))
            for shifts in (*(COVERAGE * found.shifts), math.hypot(changes.uniform, changes.of_zero))
        ]
        errors = np.hypot(_without_zeros(grid, np.linalg.norm(moves, axis=0)), of_mesh)
    return DensityOfStates(
        energies=grid,
        values=values,
        errors=errors,
        mesh_errors=of_mesh,
        valence_top=top,
        mesh=counts,
        broadening=width,
        converged=result.converged and found.converged,
    )
