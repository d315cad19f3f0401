"""Hartree-Fock and Kohn-Sham bands at any k, and paths through the Brillouin zone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.analysis.levels import ACCURACY, Changes, highest_level, is_metal, require_levels, spectrum
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError, finite_array, integer
from sable_hpc.model.lattice import Lattice
from sable_hpc.model.system import System
from sable_hpc.observables.special_points import standard_points
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.proximal import Proximal
from sable_hpc.solvers.results import GroundState, band_edges

DRAWN = 3e-3  # the accuracy of the orbitals for a figure, whose lines are wider than 1e-5 hartree
_DRAWN_STEPS = 160  # along the whole path
_FINEST_STEP = 0.015  # 1/bohr, which spares a large cell's small zone


@dataclass(frozen=True, kw_only=True, eq=False)
class Bands:
    """Levels along a path through the Brillouin zone.

    Attributes:
        k: (points, d), in units of the reciprocal vectors.
        distance: Along the path, (points,), in 1/bohr.
        corners: The indices of the path's corners.
        energies: (points, band), in hartree; with spin, those of spin up.
        valence_top: Or a metal's Fermi level. Subtract it to align two band structures.
        converged: Whether both the result and these levels are.
        labels: Of the corners, if they have names.
        energies_down: Those of spin down, if the spins are free.
        errors: For an inversion, the half-widths of `energies` less `valence_top`.
        errors_down: Likewise.
    """

    k: np.ndarray
    distance: np.ndarray
    corners: np.ndarray
    energies: np.ndarray
    valence_top: float
    converged: bool
    labels: tuple[str, ...] = ()
    energies_down: np.ndarray | None = None
    errors: np.ndarray | None = None
    errors_down: np.ndarray | None = None


def default_path(periodic: tuple[bool, ...]) -> np.ndarray:
    """Across the zone if one direction is periodic; else out along each in turn, and back to Γ."""
    halves = 0.5 * np.eye(len(periodic))[list(periodic)]
    if len(halves) == 0:
        return np.zeros((1, len(periodic)))
    if len(halves) == 1:
        return np.array([-halves[0], 0 * halves[0], halves[0]])
    return np.array([0 * halves[0], *np.cumsum(halves, axis=0), 0 * halves[0]])


def _standard_path(system: System, n_bvk: tuple[int, ...]) -> list[list[tuple[str, np.ndarray]]]:
    """seekpath's, as unbroken stretches of named points. A sheet's stays in its plane."""
    points, path, _ = standard_points(system)
    unsampled = (np.array(n_bvk) == 1) & (max(n_bvk) > 1)
    lines = [line for line in path if all(np.abs(points[name][unsampled]).sum() < 1e-8 for name in line)]
    stretches: list[list[str]] = []
    for first, last in lines or path:
        if stretches and stretches[-1][-1] == first:
            stretches[-1].append(last)
        else:
            stretches.append([first, last])
    return [[(name, points[name]) for name in names] for names in stretches]


def path_corners(cell: Lattice, path: Any) -> np.ndarray:
    corners = finite_array("path", path)
    corners = corners.reshape(-1, 1) if cell.dimension == 1 else corners
    if corners.ndim != 2 or corners.shape[1] != cell.dimension or len(corners) == 0:
        raise InputError(f"path must list k-points of {cell.dimension} component(s) each")
    return corners


def _route(basis: PlaneWaveBasis, path: Any, points: int | None) -> dict[str, Any]:
    """The fields of `Bands` that say where its levels are. A jump between stretches has no length.

    Without a count of `points` for each line, the steps are all about as long, and short enough to draw.
    """
    system = basis.system
    if path is None and system.atoms:
        named = _standard_path(system, basis.n_bvk)
        stretches = [np.array([k for _, k in each]) for each in named]
        labels = tuple(name for each in named for name, _ in each)
    else:
        stretches, labels = (
            [path_corners(system.cell, default_path(system.periodic) if path is None else path)],
            (),
        )
    k: list[np.ndarray] = []
    lengths, corners = [], []
    lines = [np.linalg.norm(np.diff(ends, axis=0) @ system.cell.reciprocal, axis=1) for ends in stretches]
    step = max(np.concatenate(lines).sum() / _DRAWN_STEPS, _FINEST_STEP * bool(system.atoms), 1e-9)
    for ends, own in zip(stretches, lines, strict=True):
        counts = [points or max(2, round(length / step)) for length in own]
        steps = np.concatenate([*(line + np.arange(n) / n for line, n in enumerate(counts)), [len(own)]])
        corners.append(sum(len(each) for each in k) + np.cumsum([0, *counts]))
        k.append(np.stack([np.interp(steps, np.arange(len(ends)), column) for column in ends.T], axis=1))
        lengths.append(
            np.linalg.norm(np.diff(k[-1], axis=0, prepend=k[-1][:1]) @ system.cell.reciprocal, axis=1)
        )
    distance = np.cumsum(np.concatenate(lengths))
    return {
        "k": np.concatenate(k),
        "distance": distance,
        "corners": np.concatenate(corners),
        "labels": labels,
    }


def has_bands(result: GroundState | Proximal) -> bool:
    return not result.is_correlated and "gap" not in getattr(result, "withheld", ())


def bands(result: GroundState | Proximal, *, path: Any = None, points: int = 20, empty: int = 2) -> Bands:
    """Levels along straight lines through the Brillouin zone, in the potential and the exchange of the mesh.

    Args:
        result: A ground state or an inversion.
        path: k-points (n, d), in units of the reciprocal vectors. With atoms it defaults to seekpath's.
        points: The steps on each line, so that 1 gives just the listed k.
        empty: The bands to add to the occupied ones.
    """
    return bands_to(ACCURACY, result, path, integer("points", points, least=1), empty)


def bands_to(
    accuracy: float, result: GroundState | Proximal, path: Any, points: int | None, empty: int
) -> Bands:
    require_levels(result)
    basis, changes = result.basis, Changes.of(result)
    route = _route(basis, path, points)
    count = min(basis.occupied + integer("empty", empty, least=0), basis.fewest_waves)
    found = spectrum(result, route["k"], count, accuracy, changes)
    energies = found.energies
    errors: Any = (
        []
        if changes is None or found.shifts is None
        else np.hypot(changes.half_widths(found.shifts), changes.of_zero)
    )
    filled = [
        each[:, round(n) - 1].max()
        for each, n in zip(energies, basis.system.bands_filled, strict=True)
        if n >= 1
    ]
    top = float(max(*filled, band_edges(basis, result.bands)[0].max()))
    if result.gap == 0 and (bool(basis.system.atoms) or basis.system.electrons % 2 == 1):
        top = result.fermi_level
    elif basis.system.atoms and is_metal(result):  # whose bands overlap between the points of the mesh
        top = highest_level(result)
    elif isinstance(result, Inversion) and result.band_edges is not None:
        top = max(top, result.band_edges.valence_level)
    return Bands(
        **route,
        energies=energies[0],
        energies_down=energies[1] if len(energies) == 2 else None,
        valence_top=top,
        converged=result.converged and found.converged,
        **dict(zip(("errors", "errors_down"), errors, strict=False)),
    )
