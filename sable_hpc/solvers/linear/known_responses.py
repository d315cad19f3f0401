"""Pairs (δv, A δv) that have been paid for. For any c they solve (A + c) x = b within their span."""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action


class KnownResponses:
    """Keeps the last `memory` pairs. A combination of relative curvature under `dependent` is noise."""

    def __init__(self, basis: PlaneWaveBasis, memory: int, dependent: float) -> None:
        self.basis, self._memory, self._dependent = basis, memory, dependent
        self.pairs: list[tuple[Array, Array]] = []

    def add(self, potential: Array, response: Array) -> None:
        self.pairs = [*self.pairs[1 - self._memory :], (potential, response * self.basis.varying)]

    def improve(self, inverse: Action, stiffness: Array) -> Action:
        """An approximate (A + c)⁻¹ that is exact on the pairs, and `inverse` across them (block BFGS)."""
        if not self.pairs:
            return inverse
        xp = self.basis.xp
        steps, images = (xp.stack(each) for each in zip(*self.pairs, strict=True))
        images += stiffness * steps
        matrix = steps @ images.T
        scale = (xp.abs(xp.diagonal(matrix)) + 1e-300) ** -0.5
        values, vectors = self.basis.backend.eigh(((matrix + matrix.T) / 2 * scale * scale[:, None])[None])
        kept = (values[0] > self._dependent) / xp.maximum(values[0], self._dependent)
        small = scale[:, None] * (vectors[0] * kept) @ vectors[0].T * scale

        def apply(right: Array) -> Array:
            rest = inverse(right - small @ (steps @ right) @ images)
            return rest + small @ (steps @ right - images @ rest) @ steps

        return apply
