"""A rough interacting response, (1 + A w)⁻¹ A, in which A is that of a gas at the local density."""

from sable_hpc.operators.state import State
from sable_hpc.response.conjugate_gradients import conjugate_gradients
from sable_hpc.response.local_gas import uniform_response
from sable_hpc.runtime.backend import Array

_REDUCTION, _MAX_STEPS = 0.02, 30


class ScreenedGas:
    """Each spin keeps its count. `hartree` is the diagonal kernel w."""

    def __init__(self, state: State, density: Array, hartree: Array) -> None:
        self.basis = basis = state.hamiltonian.basis
        xp, spin, system = basis.xp, basis.spin, basis.system
        self._uniform, self._root = uniform_response(state), xp.sqrt(xp.abs(hartree))
        self._screening = 1 / (1 + hartree * self._uniform)
        self._density = xp.maximum(spin.channels * spin.densities(basis.on_orbital_grid(density)), 1e-30)
        self._density *= system.cell.volume / system.electrons
        self._roots = xp.sqrt(self._density)
        self._density /= self._density.sum(axis=1)[:, None]

    def _values(self, vector: Array) -> Array:
        return self.basis.spin.potentials(self.basis.on_orbital_grid(vector))

    def _vector(self, values: Array) -> Array:
        return self.basis.from_orbital_grid(self.basis.spin.potential_of(values))

    def _weighted(self, potential: Array) -> Array:
        """√ρ times the potential, less its mean over the electrons."""
        values = self._values(potential)
        return self._vector(self._roots * (values - (self._density * values).sum(axis=1)[:, None]))

    def _independent(self, potential: Array) -> Array:
        values = self._roots * self._values(self._uniform * self._weighted(potential))
        return self._vector(values - self._density * values.sum(axis=1)[:, None])

    def felt(self, potential: Array) -> Array:
        """A vector whose square is about ⟨δv, A δv⟩, at a small part of the cost."""
        return self._weighted(potential) * (self._uniform * self._screening) ** 0.5

    def __call__(self, potential: Array) -> Array:
        bare, root = self._independent(potential), self._root

        def dielectric(each: Array) -> Array:
            return each + root * self._independent(root * each)

        inverse = self._screening.__mul__
        induced = conjugate_gradients(
            self.basis, dielectric, inverse, root * bare, None, _REDUCTION, _MAX_STEPS
        )
        return bare - self._independent(root * induced.solution)
