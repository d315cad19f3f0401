"""A rough interacting response, (1 + A w)⁻¹ A, in which A is that of a gas at the local density."""

from sable_hpc.operators.state import State
from sable_hpc.response.conjugate_gradients import conjugate_gradients
from sable_hpc.response.local_gas import uniform_response
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.term import Action

_REDUCTION, _MAX_STEPS = 0.02, 30


def screened_gas(state: State, density: Array, hartree: Array) -> Action:
    """Each spin keeps its count. `hartree` is the diagonal kernel w."""
    basis = state.hamiltonian.basis
    xp, spin, system = basis.xp, basis.spin, basis.system
    uniform = uniform_response(state)
    relative = spin.channels * spin.densities(basis.on_orbital_grid(density))
    roots = xp.sqrt(xp.maximum(relative, 0) * (system.cell.volume / system.electrons))

    def weighted(vector: Array) -> Array:
        values = roots * spin.potentials(basis.on_orbital_grid(vector))
        return basis.from_orbital_grid(spin.potential_of(values))

    def unconserved(potential: Array) -> Array:
        return weighted(uniform * weighted(potential))

    constants = [basis.vector(basis.fields.constant(1.0))]
    if spin.channels == 2:
        constants = [constants[0] + sign * constants[0][::-1] for sign in (1, -1)]
    of_shifts = [unconserved(each) for each in constants]
    of_shifts = [each / xp.sqrt(each @ one + 1e-300) for each, one in zip(of_shifts, constants, strict=True)]

    def independent(potential: Array) -> Array:
        return unconserved(potential) - sum(each * (each @ potential) for each in of_shifts)

    root = xp.sqrt(xp.abs(hartree))
    diagonal = 1 / (1 + hartree * uniform)

    def apply(potential: Array) -> Array:
        bare = independent(potential)
        induced = conjugate_gradients(
            basis,
            lambda each: each + root * independent(root * each),
            diagonal.__mul__,
            root * bare,
            None,
            _REDUCTION,
            _MAX_STEPS,
        )
        return bare - independent(root * induced.solution)

    return apply
