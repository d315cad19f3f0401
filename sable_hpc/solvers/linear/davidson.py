"""Block Davidson steps: corrections enlarge a space, in which Rayleigh-Ritz finds better eigenpairs.

Davidson, J. Comput. Phys. 17, 87.
"""

from sable_hpc.runtime.backend import Array, dagger, in_double, largest
from sable_hpc.solvers.linear.ritz import RitzPairs

_SPACE = 4  # times the bands, at which the space is cut back to half
_DEPENDENT = 1e-14  # a direction of a smaller squared norm is round-off
_INDEPENDENT = 1e-5  # above this, round-off stays far below that of single precision


class Davidson:
    """It starts from the span of the `pairs`, and each step improves them."""

    def __init__(self, pairs: RitzPairs) -> None:
        self.pairs, self.layout, self.xp = pairs, pairs.layout, pairs.basis.xp
        self._space, self._images, self._matrix = pairs.rows, pairs.images(), pairs.matrix()
        self._values: Array
        self._rotation: Array

    def _new_directions(self, corrections: Array, single: bool) -> tuple[Array, Array]:
        """Orthonormal, also to the space; and which of them are zero, because nothing new was left."""
        xp, layout = self.xp, self.layout
        corrections = corrections * (layout.dots(corrections, corrections)[:, :, None] + 1e-300) ** -0.5
        for least in (_DEPENDENT, 0.1):  # twice, since the first pass magnifies round-off
            corrections -= layout.combine(layout.overlap(corrections, self._space), self._space)
            values, vectors = self.pairs.eigh(layout.overlap(corrections, corrections))
            scales = (values > least) * xp.maximum(values, least) ** -0.5
            corrections = layout.combine(dagger(vectors * scales[:, None, :]), corrections)
            if single and largest(-values) < -_INDEPENDENT:
                break
        return corrections, scales == 0

    def _shrink(self, size: int) -> None:
        self._space = self.layout.combine(self._rotation[:, :size], self._space)
        self._images = self.layout.combine(self._rotation[:, :size], self._images)
        self._matrix = self._values[:, None, :size] * self.xp.eye(size, dtype=self._matrix.dtype)

    def _enlarge(self, corrections: Array, single: bool) -> None:
        xp, pairs = self.xp, self.pairs
        known = self._space.shape[1]
        directions, empty = self._new_directions(in_double(corrections), single)
        self._images = xp.concatenate([self._images, pairs.apply(directions, single)], axis=1)
        self._space = xp.concatenate([self._space, directions], axis=1)
        # Not the new images, which may be rough, with the old space.
        rows = self.layout.overlap(directions, self._images)
        rows[:, :, known:] += 10 * pairs.hamiltonian.size * empty[:, None, :] * xp.eye(rows.shape[1])
        upper = xp.concatenate([self._matrix, dagger(rows[:, :, :known])], axis=2)
        matrix = xp.concatenate([upper, rows], axis=1)
        self._matrix = (matrix + dagger(matrix)) / 2

    def step(self, corrections: Array, single: bool) -> None:
        """H acts on the new directions in `single` precision, or in double."""
        bands = self.pairs.rows.shape[1]
        kept = _SPACE * bands // 2
        if self._space.shape[1] + corrections.shape[1] > _SPACE * bands:
            self._shrink(kept)
        self._enlarge(corrections, single)
        values, vectors = self.pairs.basis.backend.eigh(self._matrix)
        self._values = self.layout.broadcast(values)
        self._rotation = self.layout.broadcast(dagger(vectors[:, :, :kept]).copy())
        self.pairs.take(self._values[:, :bands], self._rotation[:, :bands], self._space, self._images)
