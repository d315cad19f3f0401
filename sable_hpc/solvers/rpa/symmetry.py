"""The operations that reduce the pairs (q, k), and the origin about which the orbitals are real."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis

_SAME = 1e-7  # of two k-points, in units of the reciprocal vectors
_WHOLE = 1e-3  # of a fractional translation


@dataclass(frozen=True, eq=False)
class Operation:
    """ψ(x) → ψ(R x + t), and then a conjugation if it `is_reversed`. It takes k to k @ `matrix`."""

    matrix: np.ndarray  # ±R
    translation: np.ndarray
    is_reversed: bool = False
    is_real: bool = False

    def phases(self, m: np.ndarray) -> np.ndarray:
        """By which it multiplies the coefficients at m, before any conjugation."""
        phases = np.exp(2j * np.pi * m @ self.translation)
        return np.sign(phases.real) if self.is_real else phases

    def waves(self, k: np.ndarray, m: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Where it takes the waves k + m, counted from `target`."""
        return np.rint((k + m) @ self.matrix - target).astype(int)


def is_whole(steps: np.ndarray, tolerance: float = _SAME) -> np.ndarray:
    return (np.abs(steps - np.rint(steps)) < tolerance).all(axis=-1)


@dataclass(frozen=True, eq=False)
class Orbits:
    first: np.ndarray  # the place of one point of each
    sizes: np.ndarray
    orbit: np.ndarray  # of each point
    operations: list[Operation]  # that lead to each point from its orbit's first

    @classmethod
    def of(cls, points: np.ndarray, operations: Sequence[Operation]) -> "Orbits":
        """Of k-points (n, d). The identity is the first of the `operations`."""
        matrices = np.array([each.matrix for each in operations])
        orbit, leading = np.full(len(points), -1), np.zeros(len(points), int)
        first: list[int] = []
        for place, point in enumerate(points):
            if orbit[place] < 0:
                hits = is_whole((point @ matrices)[:, None] - points)
                members = hits.any(axis=0) & (orbit < 0)
                orbit[members], leading[members] = len(first), hits.argmax(axis=0)[members]
                first.append(place)
        return cls(np.array(first), np.bincount(orbit), orbit, [operations[each] for each in leading])


class Symmetry:
    """With a centre of inversion the origin is moved to that `centre`, and everything is real."""

    def __init__(self, basis: PlaneWaveBasis) -> None:
        identity = np.eye(basis.system.dimension, dtype=int)
        found = [(identity, np.zeros(len(identity)))]
        if basis.system.atoms:
            found += zip(basis.group.rotations, basis.group.translations, strict=True)
        centres = [translation / 2 for rotation, translation in found if (rotation == -identity).all()]
        self.is_real = bool(centres)
        self.centre = centres[0] if centres else found[0][1]
        own: dict[bytes, Operation] = {}
        for sign in (1,) if self.is_real else (1, -1):  # time reversal does what the inversion does
            for rotation, translation in found:
                moved = translation + rotation @ self.centre - self.centre
                if not self.is_real or is_whole(2 * moved, _WHOLE):  # a supercell has others too
                    operation = Operation(sign * rotation, moved, sign < 0, self.is_real)
                    own.setdefault(operation.matrix.astype(int).tobytes(), operation)
        self.operations = list(own.values())

    def keeping(self, k: np.ndarray) -> list[Operation]:
        """The little group."""
        return [each for each in self.operations if is_whole(k @ each.matrix - k)]

    def star(self, k: np.ndarray) -> tuple[np.ndarray, list[Operation]]:
        """The distinct images of k, and an operation that leads to each."""
        images = np.array([k @ each.matrix for each in self.operations])
        places = np.unique(is_whole(images[:, None] - images).argmax(axis=1))
        return images[places], [self.operations[each] for each in places]

    def snapped(self, k: np.ndarray, reach: float) -> np.ndarray:
        """Moved onto any point, line or plane of symmetry within `reach` of it."""
        steps = np.array([k @ each.matrix for each in self.operations]) - k
        steps -= np.rint(steps)
        return k + steps[np.abs(steps).max(axis=1) < 2 * reach].mean(axis=0)
