"""Real orbitals, at k-points that are their own mirror image, such as Γ.

There c(-k - G) = c(k + G)*, so h = Re c + Im c holds all of an orbital, and keeps inner products. Those
then cost a quarter. An operator that is real takes two orbitals at once, as h_1 + i h_2.
"""

import numpy as np

from sable_hpc.basis.grid import from_hartley, to_hartley_pair
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.potentials import lookup
from sable_hpc.runtime.backend import Array


def are_own_mirror_images(points: np.ndarray) -> np.ndarray:
    return (np.abs(2 * points - np.rint(2 * points)) < 1e-9).all(axis=-1)


def mirror_places(m: np.ndarray, point: np.ndarray) -> np.ndarray:
    """For each k + G, the place of -k - G = k + (-G - 2k); or -1 if the cut-off has left that out."""
    return lookup(m, np.arange(1, len(m) + 1), -m - np.rint(2 * point).astype(int)).real.astype(int) - 1


class RealWaves:
    """Between the complex and the real coefficients (..., band, G) at one such k-point."""

    def __init__(self, basis: PlaneWaveBasis, point: np.ndarray) -> None:
        places, own = mirror_places(basis.m, point), np.arange(basis.size)
        self.xp = basis.xp
        self._mirror = basis.backend.to_device(np.where(places < 0, own, places))

    @classmethod
    def at(cls, basis: PlaneWaveBasis, point: np.ndarray) -> "RealWaves | None":
        """None where orbitals cannot be real, or are too few to gain."""
        if (
            not basis.settings.has_large_blocks
            or basis.system.has_spinors
            or not are_own_mirror_images(point)
        ):
            return None
        return basis.cached(("real waves", point.tobytes()), lambda: cls(basis, point))

    def to_complex(self, rows: Array) -> Array:
        return from_hartley(rows, self.xp.take(rows, self._mirror, axis=-1))

    def from_complex(self, rows: Array) -> Array:
        """The result is real only if the orbitals are."""
        return to_hartley_pair(rows, self.xp.take(rows, self._mirror, axis=-1))

    def from_some(self, waves: Array, rows: Array) -> tuple[Array, Array]:
        """For rows with only these waves: those whose mirror images are there too, and `from_complex`."""
        places = self.xp.full(len(self._mirror), -1)
        places[waves] = self.xp.arange(len(waves))
        partners = places[self._mirror[waves]]
        mixed = to_hartley_pair(rows, rows[..., partners])
        return waves[partners >= 0], mixed[..., partners >= 0]

    def packed(self, rows: Array) -> Array:
        """Half as many complex orbitals: each of the first half, plus i times one of the second."""
        half = -(-rows.shape[-2] // 2)
        pairs = rows[..., :half, :].astype(np.result_type(rows.dtype, np.complex64))
        pairs.imag[..., : rows.shape[-2] - half, :] = rows[..., half:, :]
        return self.to_complex(pairs)

    def unpacked(self, pairs: Array, count: int) -> Array:
        rows = self.from_complex(pairs)
        return self.xp.concatenate([rows.real, rows.imag[..., : count - pairs.shape[-2], :]], axis=-2)
