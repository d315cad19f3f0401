"""The names that seekpath gives to points of the zone (Hinuma et al., Comput. Mater. Sci. 128, 140)."""

import warnings
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.symmetry import POSITION_TOLERANCE, spglib_cell
from sable_hpc.model.system import System

_SAME = 2e-3  # of a reciprocal vector


def standard_points(system: System) -> tuple[dict[str, np.ndarray], list[tuple[str, str]], dict[str, Any]]:
    """By name, in units of the reciprocal vectors; the lines of the path; and all else that seekpath says."""
    import seekpath

    with warnings.catch_warnings(action="ignore"):  # of supercells and edge cases, whose paths serve as well
        found = seekpath.get_path_orig_cell(spglib_cell(system), symprec=POSITION_TOLERANCE)
    names = {name: name.replace("GAMMA", "Γ") for name in found["point_coords"]}
    points = {names[name]: np.array(k) for name, k in found["point_coords"].items()}
    return points, [(names[first], names[last]) for first, last in found["path"]], found


def named_point(basis: PlaneWaveBasis, k: np.ndarray) -> tuple[tuple[float, ...], str | None]:
    """The equal of k that lies on the standard path, and its name; or else k in the first zone."""
    k = basis.in_first_zone(k[None])[0]

    def plain(point: np.ndarray) -> tuple[float, ...]:
        return tuple((np.round(point, 6) + 0.0).tolist())

    if np.abs(k).max() < _SAME:
        return plain(k), "Γ"
    if not basis.system.atoms:
        return plain(k), None
    points, lines, about = basis.cached("standard points", lambda: standard_points(basis.system))
    if about["is_supercell"]:  # whose zone holds several of the primitive cell's points in each of its own
        return plain(k), None
    cells = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    images = ((k @ basis.group.on_k)[:, None] + cells).reshape(-1, 3)
    for name, point in points.items():
        if (misses := np.abs(images - point).max(axis=1)).min() < _SAME:
            return plain(images[misses.argmin()]), name
    for first, last in (sorted(line, key=lambda name: name != "Γ") for line in lines):
        line = points[last] - points[first]
        shares = np.clip((images - points[first]) @ line / (line @ line), 0, 1)
        if (misses := np.abs(points[first] + np.outer(shares, line) - images).max(axis=1)).min() < _SAME:
            place = misses.argmin()
            return plain(images[place]), f"{shares[place]:.2f} of the way from {first} to {last}"
    return plain(k), None
