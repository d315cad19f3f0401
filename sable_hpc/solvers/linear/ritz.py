"""The current approximation to the lowest eigenpairs of one block of k-points."""

from sable_hpc.basis.layout import Layout
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import Preconditioner
from sable_hpc.runtime.backend import Array, dagger, in_single
from sable_hpc.runtime.fusion import scaled_sum, subtract_scaled
from sable_hpc.terms.term import Action

# A correction's image needs only as many digits as the error still has to fall. Single precision has these.
SINGLE_REACH = 2e3


class RitzPairs:
    """Orthonormal `rows` in a `layout`, their `energies`, and their `residuals` (H - e) ψ."""

    rows: Array
    energies: Array
    residuals: Array

    def __init__(self, hamiltonian: Hamiltonian, preconditioner: Preconditioner, layout: Layout) -> None:
        self.hamiltonian = hamiltonian
        self.preconditioner = preconditioner
        self.basis = hamiltonian.basis
        self.layout = layout
        self._actions: dict[bool, Action] = {}

    def apply(self, rows: Array, single: bool = False) -> Array:
        if single not in self._actions:
            self.release_actions()
            self._actions[single] = self.hamiltonian.action(self.layout, single)
        return self._actions[single](rows)

    def release_actions(self) -> None:
        """Each may hold a large cell's projectors."""
        self._actions.clear()

    def eigh(self, matrices: Array) -> tuple[Array, Array]:
        values, vectors = self.basis.backend.eigh(matrices)
        return self.layout.broadcast(values), self.layout.broadcast(vectors)

    def restart(self, rows: Array) -> None:
        """From any independent rows."""
        self.span(self.layout.real_span(rows) if self.hamiltonian.is_real else self.hamiltonian.suited(rows))

    def span(self, rows: Array, images: Array | None = None, matrix: Array | None = None) -> None:
        """Rayleigh-Ritz among independent rows. Their `images` under H, and its `matrix`, may be known."""
        layout = self.layout
        images = self.apply(rows) if images is None else images
        on_rows = layout.overlap_with(rows)
        matrix = on_rows(images) if matrix is None else matrix
        inverse = self.basis.backend.inverse_cholesky(on_rows(rows))
        energies, vectors = self.eigh(inverse @ matrix @ dagger(inverse))
        self.take(energies, dagger(vectors) @ inverse, rows, images)

    def take(self, energies: Array, rotation: Array, rows: Array, images: Array) -> None:
        self.energies = energies
        self.rows = self.layout.combine(rotation, rows)
        self.residuals = self.layout.combine(rotation, images)
        subtract_scaled(self.residuals, energies[:, :, None], self.rows)

    def images(self) -> Array:
        return scaled_sum(self.residuals, self.energies[:, :, None], self.rows)

    def matrix(self) -> Array:
        return self.energies[:, None, :] * self.basis.xp.eye(self.energies.shape[1], dtype=self.rows.dtype)

    def corrections(self) -> Array:
        """The preconditioned residuals, whose norms estimate the orbitals' errors."""
        residuals = in_single(self.residuals) if self.basis.settings.spares_transforms else self.residuals
        return self.preconditioner.inverse(self.layout, self.energies)(residuals)
