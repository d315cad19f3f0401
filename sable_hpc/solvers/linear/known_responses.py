"""Limited-memory block BFGS: past products A δv improve an inverse of A + c, whatever c is."""

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action


class KnownResponses:
    """Keeps the last `memory` pairs (δv, A δv) in the precision `kind`.

    A combination of them whose relative curvature is under `dependent` is taken for noise.
    """

    def __init__(self, basis: PlaneWaveBasis, memory: int, dependent: float, kind: str = "float64") -> None:
        self.basis, self._memory, self._dependent, self._kind = basis, memory, dependent, kind
        self.pairs: list[tuple[Array, Array]] = []

    def add(self, potential: Array, response: Array) -> None:
        size = abs(potential).max() + 1e-300  # single precision has a narrow range
        step, image = potential / size, response * self.basis.varying / size
        self.pairs = [*self.pairs[1 - self._memory :], (step.astype(self._kind), image.astype(self._kind))]

    def improve(self, inverse: Action, stiffness: Array) -> Action:
        """An approximate (A + c)⁻¹ that is exact on the pairs, and `inverse` across them."""
        if not self.pairs:
            return inverse
        xp, kind = self.basis.xp, self._kind
        steps, images = (xp.stack(each) for each in zip(*self.pairs, strict=True))
        for some in self.basis.backend.blocks(len(steps), steps[0].nbytes, shared=False):
            images[some] += steps[some] * stiffness.astype(kind)
        matrix = (steps @ images.T).astype(float)
        scale = (xp.abs(xp.diagonal(matrix)) + 1e-300) ** -0.5
        scaled = (matrix + matrix.T) * (scale / 2) * scale[:, None]
        values, vectors = (each[0] for each in self.basis.backend.eigh(scaled[None]))
        kept = (values > self._dependent) / xp.maximum(values, self._dependent)
        small = scale[:, None] * (vectors * kept) @ vectors.T * scale

        def apply(right: Array) -> Array:
            seen = steps @ right.astype(kind)
            rest = inverse(right - (small @ seen).astype(kind) @ images)
            return rest + (small @ (seen - images @ rest.astype(kind))).astype(kind) @ steps

        return apply
