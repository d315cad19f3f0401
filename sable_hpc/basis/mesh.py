"""Sets of k-points with weights, and what a point group does to them."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from sable_hpc.model.lattice import Lattice

_STEPS = 1_441_440  # every usual fraction is a whole number of these
# Any direction in no mirror plane: the images furthest along it lie in one wedge of the zone.
_WEDGE = np.array([1.0, 0.61803399, 0.2360680])


def keys(points: np.ndarray) -> np.ndarray:
    """One integer for each k (..., 3), the same for all its images under the reciprocal lattice."""
    return np.rint(points * _STEPS).astype(np.int64) % _STEPS @ np.array([_STEPS**2, _STEPS, 1])


def folded(points: np.ndarray, cell: Lattice) -> np.ndarray:
    """The image of each k (n, 3) that is nearest to Γ."""
    images = (points - np.rint(points))[:, None] + np.array(list(itertools.product((0, 1, -1), repeat=3)))
    vectors = images @ cell.reciprocal
    nearest = (np.linalg.norm(vectors, axis=2) - 1e-7 * vectors @ _WEDGE).argmin(axis=1)
    return images[np.arange(len(points)), nearest]


def with_time_reversal(rotations: np.ndarray) -> np.ndarray:
    return np.concatenate([rotations, -rotations])


@dataclass(frozen=True, eq=False)
class Mesh:
    """k-points in units of the reciprocal vectors. A rotation R takes k to k R."""

    counts: tuple[int, ...]  # of the even mesh that the points came from
    shift: tuple[bool, ...]
    points: np.ndarray  # (N, d)
    weights: np.ndarray  # (N,), with sum 1

    @classmethod
    def even(cls, counts: tuple[int, ...], shift: tuple[bool, ...]) -> "Mesh":
        """Σ (j_i + shift_i / 2) b_i / N_i, with each component in (-1/2, 1/2]."""
        sizes, half = np.array(counts), np.array(shift, dtype=int)
        indices = np.indices(counts).reshape(len(counts), -1).T - (sizes - 1 + half) // 2
        return cls(counts, shift, (indices + half / 2) / sizes, np.full(len(indices), 1 / len(indices)))

    def mirror_images(self) -> np.ndarray:
        """The index of -k on an even mesh; a point's own on the zone edge, where -k is off the mesh."""
        counts, half = np.array(self.counts), np.array(self.shift, dtype=int)
        mirrored = np.where((self.points == 0.5).any(axis=1, keepdims=True), self.points, -self.points)
        indices = np.rint(mirrored * counts - half / 2).astype(int) + (counts - 1 + half) // 2
        return np.ravel_multi_index(tuple(indices.T), self.counts)

    def _merged(self, points: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> "Mesh":
        _, first, place = np.unique(labels, return_index=True, return_inverse=True)
        return replace(self, points=points[first], weights=np.bincount(place, weights) / weights.sum())

    def completed(self, rotations: np.ndarray) -> "Mesh":
        """With all its images under the rotations (n, 3, 3), among which time reversal is -1.

        This is the set that a symmetrised density samples. It is larger than a shifted mesh that lacks
        the crystal's symmetry.
        """
        images = (self.points @ rotations).reshape(-1, 3)
        return self._merged(images, np.tile(self.weights, len(rotations)), keys(images))

    def is_kept_by(self, rotation: np.ndarray) -> bool:
        own, moved = keys(self.points), keys(self.points @ rotation)
        here, there = np.argsort(own), np.argsort(moved)
        return np.array_equal(own[here], moved[there]) and np.allclose(
            self.weights[here], self.weights[there]
        )

    def reduced(self, rotations: np.ndarray, cell: Lattice) -> "Mesh":
        """One point of each star, with the star's weight."""
        points = folded(self.points, cell)
        order = np.argsort(-np.round(points @ cell.reciprocal @ _WEDGE, 9), kind="stable")
        stars = np.min([keys(points @ rotation) for rotation in rotations], axis=0)
        return self._merged(points[order], self.weights[order], stars[order])
