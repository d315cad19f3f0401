"""Spheres about the atoms, on a grid and as a Fourier series."""

from dataclasses import dataclass

import numpy as np

from sable_hpc.model.system import System, structure_factor


@dataclass(frozen=True)
class Neighbourhood:
    """The points of an even grid that lie near one atom. In a small cell a point may stand twice."""

    places: np.ndarray  # in the flattened grid
    offsets: np.ndarray  # from the atom, (point, 3), in bohr

    @classmethod
    def of(cls, system: System, atom: int, shape: tuple[int, ...], reach: float) -> "Neighbourhood":
        centre = system.positions[atom] * shape
        spans = reach * np.linalg.norm(system.cell.reciprocal, axis=1) / (2 * np.pi) * shape
        ranges = [
            np.arange(np.ceil(middle - span), middle + span, dtype=int)
            for middle, span in zip(centre, spans, strict=True)
        ]
        indices = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 3)
        offsets = (indices - centre) / shape @ system.lattice
        is_near = np.linalg.norm(offsets, axis=1) < reach
        return cls(np.ravel_multi_index(tuple(indices[is_near].T), shape, mode="wrap"), offsets[is_near])

    @property
    def distances(self) -> np.ndarray:
        return np.linalg.norm(self.offsets, axis=1)


def indicator_series(system: System, radii: np.ndarray, m: np.ndarray) -> np.ndarray:
    """Coefficients of a function that is about 1 inside the spheres, 1/2 on them, and 0 between them."""
    from scipy.special import spherical_jn

    q = np.linalg.norm(m @ system.cell.reciprocal, axis=1) + 1e-6
    blur = np.exp(-4 * (q / q.max()) ** 2)  # or the series would ring
    total = np.zeros(len(m), dtype=complex)
    for radius in np.unique(radii):
        structure = structure_factor(system.positions, 1.0 * (radii == radius), m)
        total += 4 * np.pi * radius**2 * spherical_jn(1, q * radius) / q * structure
    return blur * total / system.cell.volume
