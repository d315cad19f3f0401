"""Time-reversal symmetry at the k-points that are their own mirror image, such as k = 0.

Mirroring half of the mesh leaves these blocks free. Where levels are degenerate there, their
eigenvectors would carry a current, and the iteration could settle on a state that is not stationary.
"""

import numpy as np

from sable_hpc.basis.orbitals import overlap
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.real_waves import are_own_mirror_images, mirror_places
from sable_hpc.runtime.backend import Array, dagger, largest


class TimeReversal:
    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis, to_device = basis, basis.backend.to_device
        points = np.flatnonzero(are_own_mirror_images(basis.k.fractional))
        numbers = np.arange(1, basis.size + 1)
        found = [1 + mirror_places(basis.m, each) for each in basis.k.fractional[points]]
        partners = np.array(found, dtype=int).reshape(len(points), 1, basis.size)
        self._points, self._unpaired = to_device(points), to_device(partners == 0)
        self._partners = to_device(np.where(partners == 0, numbers, partners) - 1)

    def holds(self, orbitals: Array, residual: float) -> bool:
        """Whether the symmetry is exact next to `residual`. The cut-off breaks it on an even mesh."""
        tails = self.basis.xp.abs(orbitals[self._points, : self.basis.occupied]) * self._unpaired
        return self.basis.e_cut * self.basis.comm.max(largest(tails)) <= 0.01 * residual

    def _mirrored(self, rows: Array) -> Array:
        xp = self.basis.xp
        return xp.take_along_axis(rows, xp.broadcast_to(self._partners, rows.shape), axis=2).conj()

    def project(self, orbitals: Array, changes: Array) -> Array:
        """The part of a change of the orbitals that keeps their span symmetric."""
        result, own, rows = changes.copy(), changes[self._points], orbitals[self._points]
        # The mirror image of each orbital is a combination of them all.
        result[self._points] = (own + overlap(rows, self._mirrored(rows)) @ self._mirrored(own)) / 2
        return result

    def enforce(self, orbitals: Array) -> Array:
        """The nearest symmetric orbitals, in the same order."""
        xp, bands = self.basis.xp, orbitals.shape[1]
        # Falling weights keep the bands in order as the leading directions of the real parts.
        own = orbitals[self._points] * xp.linspace(2.0, 1.0, bands)[:, None]
        mirrored = self._mirrored(own)
        parts = xp.concatenate([own + mirrored, 1j * (own - mirrored)], axis=1)
        values, vectors = self.basis.backend.eigh((parts @ dagger(parts)).real)
        values = values[:, None, bands:]  # zero for the rows that a spin with fewer electrons lacks
        leading = (vectors[:, :, bands:] * (values > 1e-6) * xp.maximum(values, 1e-6) ** -0.5)[:, :, ::-1]
        result = orbitals.copy()
        result[self._points] = leading.swapaxes(1, 2) @ parts
        return result
