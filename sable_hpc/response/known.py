"""Limited-memory block BFGS: past products A δv improve an inverse of A + c, whatever c is.

Gratton, Sartenaer and Tshimanga, SIAM J. Optim. 21, 912.
"""

from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.runtime.comm import shares
from sable_hpc.runtime.fusion import fused, magnitude
from sable_hpc.terms.term import Action


@fused
def _scaled(vector: Array, size: Array, kept: Array, *, kind: str) -> Array:
    return (vector * kept / size).astype(kind)


@fused
def _add_tikhonov(images: Array, steps: Array, tikhonov: Array) -> None:
    images += steps * tikhonov


@fused
def _unit_scales(diagonal: Array, *, xp: Any) -> Array:
    return 1 / xp.sqrt(xp.abs(diagonal).astype(float) + 1e-300)


@fused
def _symmetric_part(matrix: Array, transpose: Array, rows: Array, columns: Array) -> Array:
    return (matrix.astype(float) + transpose) * rows * columns / 2


@fused
def _root_of_inverse(vectors: Array, values: Array, scales: Array, *, xp: Any, least: float) -> Array:
    return scales * vectors * (values > least) / xp.sqrt(xp.maximum(values, least))


class KnownResponses:
    """Keeps the last `memory` pairs (δv, A δv) in the precision `kind`. A team divides their components.

    A combination of them whose relative curvature is under `dependent` is taken for noise.
    """

    def __init__(self, basis: PlaneWaveBasis, memory: int, dependent: float, kind: str = "float64") -> None:
        self.basis = basis
        self._memory = memory
        self._dependent = dependent
        self._kind = kind
        self._team = basis.k.team
        self._mine = shares(len(basis.g_squared), self._team.size)[self._team.rank]
        self._pairs: list[tuple[Array, Array]] = []

    def add(self, potential: Array, response: Array) -> None:
        size = magnitude(potential, xp=self.basis.xp)
        varying = self._own(self.basis.varying)
        step, image = (
            _scaled(self._own(each), size, varying, kind=self._kind) for each in (potential, response)
        )
        self._pairs = [*self._pairs[1 - self._memory :], (step, image)]

    def forget(self) -> None:
        self._pairs = []

    def saved(self) -> np.ndarray:
        """Each δv and its A δv in turn, whole and on the host. Collective."""
        if not self._pairs:
            return np.zeros(0)
        own = self.basis.backend.to_host(self.basis.xp.stack([each for pair in self._pairs for each in pair]))
        return self._team.concatenate(own.T).T

    def restore(self, saved: np.ndarray) -> None:
        own = [self._own(self.basis.backend.to_device(each)).astype(self._kind) for each in saved]
        self._pairs = list(zip(own[::2], own[1::2], strict=True))

    def _own(self, vector: Array) -> Array:
        return vector if self._team.size == 1 else vector[self._mine]

    def _sum(self, partial: Array) -> Array:
        return self.basis.backend.summed_over(self._team, partial)

    def _whole(self, own: Array) -> Array:
        return self.basis.backend.joined_over(self._team, own)

    def improve(self, inverse: Action, tikhonov: Array) -> Action:
        """An approximate (A + c)⁻¹ that is exact on the pairs, and `inverse` across them."""
        if not self._pairs:
            return inverse
        xp, kind = self.basis.xp, self._kind
        steps, images = (xp.stack(each) for each in zip(*self._pairs, strict=True))
        own = self._own(tikhonov).astype(kind)
        for some in self.basis.backend.blocks(len(steps), own.nbytes, shared=False):
            _add_tikhonov(images[some], steps[some], own)
        matrix = self._sum(steps @ images.T)
        scales = _unit_scales(xp.diagonal(matrix), xp=xp)
        column = scales[None, :, None]
        values, vectors = self.basis.backend.eigh(_symmetric_part(matrix, matrix.T, column, scales))
        root = _root_of_inverse(vectors, values, column, xp=xp, least=self._dependent)[0]
        small = (root @ root.T).astype(kind)

        def apply(right: Array) -> Array:
            seen = self._sum(steps @ self._own(right).astype(kind))
            rest = inverse(right - self._whole(small @ seen @ images))
            amounts = small @ (seen - self._sum(images @ self._own(rest).astype(kind)))
            return rest + self._whole(amounts @ steps)

        return apply
