"""The lowest eigenpairs of one block of k-points, from a start and a preconditioner.

Corrections are applied in place while that converges fast, as it does in one dimension, and else
they enlarge a block Davidson space. Bands that have converged get no more of them.
"""

from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import Preconditioner
from sable_hpc.runtime.backend import Array, dagger, largest
from sable_hpc.terms.term import Action

_MAX_STEPS = 150
_IDLE_STEPS = 15  # without a gain, after which the iteration is stuck
_FAST = 0.3  # the fall of the error in one step that counts as fast
_SPACE = 4  # times the bands, at which the space is cut back to half
# A correction's image needs only as many digits as the error still has to fall. Single precision has these.
_SINGLE_REACH = 2e3
_DEPENDENT = 1e-14  # a direction of a smaller squared norm is round-off
_INDEPENDENT = 1e-5  # above this, round-off stays far below that of single precision


class Davidson:
    """Its orbitals are rows in its `layout`."""

    def __init__(self, hamiltonian: Hamiltonian, preconditioner: Preconditioner, ks: slice) -> None:
        basis = hamiltonian.basis
        self.hamiltonian, self.preconditioner, self.ks = hamiltonian, preconditioner, ks
        self.backend, self.xp, self.layout = basis.backend, basis.xp, hamiltonian.layout(ks)
        self._single_reach = _SINGLE_REACH if basis.is_large_solid else 0.0
        self._actions: dict[bool, Action] = {}
        self._may_relax = basis.system.dimension == 1 or not basis.matrix_free

    def _apply(self, rows: Array, single: bool = False) -> Array:
        if single not in self._actions:
            self._actions.clear()  # a large cell's projectors are held in one precision at a time
            self._actions[single] = self.hamiltonian.action_in(self.layout, single)
        return self._actions[single](rows)

    def _eigh(self, matrices: Array) -> tuple[Array, Array]:
        values, vectors = self.backend.eigh(matrices)
        return self.layout.agreed(values), self.layout.agreed(vectors)

    def restart(self, orbitals: Array) -> None:
        """From any independent orbitals (k, band, G), whole and complex."""
        layout, rows = self.layout, self.layout.enter(orbitals)
        self.bands = rows.shape[1]
        self._space = layout.combine(self.backend.inverse_cholesky(layout.overlap(rows, rows)), rows)
        self._images = self._apply(self._space)
        self._matrix = layout.overlap(self._images, self._space)
        self._rotate()

    def _rotate(self) -> None:
        """Rayleigh-Ritz."""
        self._values, vectors = self._eigh(self._matrix)
        self._rotation, self.energies = dagger(vectors), self._values[:, : self.bands]
        self._rows = self._ritz(self._space)

    def _ritz(self, rows: Array) -> Array:
        return self.layout.combine(self._rotation[:, : self.bands], rows)

    @property
    def orbitals(self) -> Array:
        return self.layout.leave(self._rows)

    def _corrections(self) -> Array:
        energies, residuals = self.energies, self._ritz(self._images)
        residuals -= energies[:, :, None] * self._rows
        return self.preconditioner.solve_in(self.layout, energies, residuals)

    def _new_directions(self, corrections: Array, rough: bool) -> tuple[Array, Array]:
        """Orthonormal, also to the space; and which of them are zero, because nothing new was left."""
        xp, layout = self.xp, self.layout
        corrections = corrections * (layout.squared_norms(corrections)[:, :, None] + 1e-300) ** -0.5
        for least in (_DEPENDENT, 0.1):  # twice, since the first pass magnifies round-off
            corrections -= layout.combine(layout.overlap(corrections, self._space), self._space)
            values, vectors = self._eigh(layout.overlap(corrections, corrections))
            scales = (values > least) * xp.maximum(values, least) ** -0.5
            corrections = layout.combine(dagger(vectors * scales[:, None, :]), corrections)
            if rough and largest(-values) < -_INDEPENDENT:
                break
        return corrections, scales == 0

    def _expand(self, corrections: Array, rough: bool) -> None:
        xp, layout, known = self.xp, self.layout, self._space.shape[1]
        if known + corrections.shape[1] > _SPACE * self.bands:
            known = min(known, _SPACE * self.bands // 2)
            self._space = layout.combine(self._rotation[:, :known], self._space)
            self._images = layout.combine(self._rotation[:, :known], self._images)
            self._matrix = self._values[:, None, :known] * xp.eye(known, dtype=self._matrix.dtype)
        directions, empty = self._new_directions(corrections, rough)
        self._images = xp.concatenate([self._images, self._apply(directions, rough)], axis=1)
        self._space = xp.concatenate([self._space, directions], axis=1)
        # Not the new images, which may be rough, with the old space.
        rows = layout.overlap(directions, self._images)
        rows[:, :, known:] += 10 * self.hamiltonian.size * empty[:, None, :] * xp.eye(rows.shape[1])
        upper = xp.concatenate([self._matrix, dagger(rows[:, :, :known])], axis=2)
        matrix = xp.concatenate([upper, rows], axis=1)
        self._matrix = (matrix + dagger(matrix)) / 2
        self._rotate()

    def converge(self, tolerances: Array, floor: float) -> float:
        """Iterate, and return the worst ratio of an orbital's estimated error to its tolerance (k, wanted).

        An error within `floor` that no longer falls fast is round-off.
        """
        xp, wanted = self.xp, tolerances.shape[1]
        relaxing, previous, best, idle = self._may_relax, float("inf"), float("inf"), 0
        for step in range(_MAX_STEPS):
            corrections = self._corrections()
            errors = xp.sqrt(self.layout.squared_norms(corrections[:, :wanted]))
            ratio = largest(errors / tolerances)
            best, idle = (ratio, 0) if ratio < 0.7 * best else (best, idle + 1)
            if ratio <= 1 or idle > _IDLE_STEPS:
                break
            if ratio > _FAST * previous and largest(errors / (tolerances + floor)) <= 1:
                return 1.0
            relaxing = relaxing and (ratio < _FAST * previous or step == 0) and largest(errors) < 0.3
            previous = ratio
            if relaxing:
                self.restart(self.orbitals - corrections)
                continue
            # The buffer is corrected along with the last wanted band, whose convergence it speeds.
            unconverged = (errors > 0.5 * tolerances).any(axis=0)
            corrections = corrections[:, unconverged[xp.minimum(xp.arange(self.bands), wanted - 1)]]
            self._expand(corrections, rough=ratio < self._single_reach)
        return ratio
