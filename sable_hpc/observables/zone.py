"""The geometry of the Brillouin zone, along the directions in which bands disperse."""

import itertools
from collections.abc import Sequence

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis

# In 1/bohr. Valleys of solids' bands are wider than this, or show in the velocities of points this near.
_REACH = 0.18
_DIVISIONS = 12  # of the mesh from which a survey picks, which has the corners of every usual zone


class Zone:
    """Its points x are Cartesian, in 1/bohr, with one component for each of the `axes`."""

    def __init__(self, basis: PlaneWaveBasis, axes: Sequence[int]) -> None:
        system = basis.system
        self.axes, self.rank = list(axes), len(axes)
        lattice = system.lattice[self.axes]
        self._vectors = 2 * np.pi * np.linalg.cholesky(np.linalg.inv(lattice @ lattice.T))
        self._fractions = np.linalg.inv(self._vectors)
        # A step of 1/bohr along each component, in units of the reciprocal vectors.
        self.directions = self._fractions @ np.eye(system.dimension)[self.axes]
        self.reach = max(_REACH, np.linalg.norm(self._vectors, axis=1).max(initial=0) / 8)
        if system.atoms:
            on_k = basis.group.on_k[:, self.axes][:, :, self.axes]
        else:
            on_k = np.multiply.outer([1, -1], np.eye(self.rank, dtype=int))
        turns = self._fractions @ np.unique(on_k, axis=0) @ self._vectors
        self._turns = turns[[np.allclose(each @ each.T, np.eye(self.rank), atol=1e-3) for each in turns]]
        self._cells = np.array(list(itertools.product((0, 1, -1), repeat=self.rank)))

    def cartesian(self, k: np.ndarray) -> np.ndarray:
        return k[:, self.axes] @ self._vectors

    def fractional(self, x: np.ndarray) -> np.ndarray:
        k = x @ self.directions
        simple = np.rint(_DIVISIONS * k) / _DIVISIONS
        return np.where(np.abs(k - simple) < 1e-6, simple, k) + 0.0

    def images(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All points in and around the zone that equal those of x (n, rank); and which of those each is."""
        turned = (x @ self._turns).reshape(-1, self.rank) @ self._fractions
        _, first = np.unique(np.rint(turned * 1e6).astype(int) % 10**6, axis=0, return_index=True)
        tiled = (turned[first] - np.rint(turned[first]))[:, None] + self._cells
        return tiled.reshape(-1, self.rank) @ self._vectors, np.repeat(first % len(x), len(self._cells))

    def folded(self, x: np.ndarray) -> np.ndarray:
        """Into the cell about Γ that `images` surrounds."""
        return x - np.rint(x @ self._fractions) @ self._vectors

    def distance(self, x: np.ndarray, other: np.ndarray) -> float:
        """From one point to the nearest equal of the other."""
        return float(np.linalg.norm(self.images(other[None])[0] - self.folded(x), axis=1).min())

    def symmetrised(self, x: np.ndarray, tolerance: float) -> np.ndarray:
        """Moved onto any point, line or plane of symmetry that is within about `tolerance`."""
        x = self.folded(x)
        for _ in range(self.rank):
            images = self.images(x[None])[0]
            x = images[np.linalg.norm(images - x, axis=1) <= 2 * tolerance + 1e-5].mean(axis=0)
        return x

    def holes(self, x: np.ndarray) -> np.ndarray:
        """Points that bring all of the zone within `reach` of those of x, the farthest first.

        A single point tells nothing of the dispersion, so it always gets a second.
        """
        from scipy.spatial import KDTree

        steps = np.indices(self.rank * (_DIVISIONS,)).reshape(self.rank, -1).T
        mesh = (steps / _DIVISIONS - 0.5) @ self._vectors
        distances = KDTree(self.images(x)[0]).query(mesh)[0]
        found: list[np.ndarray] = []
        while distances.max() > self.reach or len(x) + len(found) < 2:
            found.append(mesh[np.round(distances, 9).argmax()])
            distances = np.minimum(distances, KDTree(self.images(found[-1][None])[0]).query(mesh)[0])
        return np.reshape(found, (-1, self.rank))
