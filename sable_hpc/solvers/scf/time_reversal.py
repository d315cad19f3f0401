"""Time-reversal symmetry at the k-points that are their own mirror image, such as k = 0.

Mirroring half of the mesh leaves these blocks free. Where levels are degenerate there, their
eigenvectors would carry a current, and the iteration could settle on a state that is not stationary.
Spinors are never real, and are left as they are.
"""

import numpy as np

from sable_hpc.basis.layout import is_real
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.real_waves import are_own_mirror_images, mirror_places
from sable_hpc.runtime.backend import largest


class TimeReversal:
    def __init__(self, basis: PlaneWaveBasis) -> None:
        self.basis, to_device = basis, basis.backend.to_device
        points = np.flatnonzero(are_own_mirror_images(basis.k.fractional) & (not basis.system.has_spinors))
        numbers = np.arange(1, basis.size + 1)
        found = [1 + mirror_places(basis.m, each) for each in basis.k.fractional[points]]
        partners = np.array(found, dtype=int).reshape(len(points), 1, basis.size)
        self._points, self._unpaired = to_device(points), to_device(partners == 0)
        self._partners = to_device(np.where(partners == 0, numbers, partners) - 1)

    def holds(self, orbitals: Orbitals, residual: float) -> bool:
        """Whether the symmetry is exact next to `residual`. The cut-off breaks it on an even mesh."""
        occupied = orbitals.rows[self._points, : self.basis.occupied]
        tails = self.basis.xp.abs(occupied) * self._unpaired[:, :, orbitals.layout.columns]
        return self.basis.e_cut * self.basis.comm.max(largest(tails)) <= 0.01 * residual

    def _of_points(self, orbitals: Orbitals) -> Orbitals:
        return orbitals.like(orbitals.rows[self._points])

    def _mirrored(self, own: Orbitals) -> Orbitals:
        if own.layout.real_waves is not None:
            return own.like(own.rows.conj())
        xp = self.basis.xp
        return own.like(
            xp.take_along_axis(own.rows, xp.broadcast_to(self._partners, own.rows.shape), axis=2).conj()
        )

    def _replaced(self, orbitals: Orbitals, at_points: Orbitals) -> Orbitals:
        rows = orbitals.rows.copy()
        rows[self._points] = at_points.rows
        return orbitals.like(rows)

    def project(self, orbitals: Orbitals, changes: Orbitals) -> Orbitals:
        """The part of a change of the orbitals that keeps their span symmetric."""
        if not len(self._points) or is_real(changes.rows):
            return changes
        own, change = self._of_points(orbitals), self._of_points(changes)
        # The mirror image of each orbital is a combination of them all.
        mirrored = self._mirrored(change).combined(own.overlap(self._mirrored(own)))
        return self._replaced(changes, (change + mirrored) * 0.5)

    def enforce(self, orbitals: Orbitals) -> Orbitals:
        """The nearest symmetric orbitals, in the same order."""
        if not len(self._points) or is_real(orbitals.rows):
            return orbitals
        xp, bands = self.basis.xp, orbitals.count
        # Falling weights keep the bands in order as the leading directions of the real parts.
        own = self._of_points(orbitals) * xp.linspace(2.0, 1.0, bands)[None]
        mirrored = self._mirrored(own)
        parts = (own + mirrored).joined((own - mirrored) * 1j)
        values, vectors = map(orbitals.layout.broadcast, self.basis.backend.eigh(parts.overlap(parts).real))
        values = values[:, None, bands:]  # zero for the rows that a spin with fewer electrons lacks
        leading = (vectors[:, :, bands:] * (values > 1e-6) * xp.maximum(values, 1e-6) ** -0.5)[:, :, ::-1]
        return self._replaced(orbitals, parts.combined(leading.swapaxes(1, 2)))
