"""Self-consistency without exchange, by Pulay's mixing of densities with Kerker's preconditioner.

Pulay, Chem. Phys. Lett. 73, 393; Kerker, Phys. Rev. B 23, 3082.
"""

from collections.abc import Callable
from typing import Any

from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.scf.mean_field import START_ACCURACY, Fock, MeanField
from sable_hpc.terms.low_rank import acts_on_atoms, combination
from sable_hpc.terms.term import Operator

_HISTORY = 12
_MIXING = 0.8
_SCREENING = 0.6  # 1/bohr²: the squared wave number below which electrons screen a charge
_INSULATOR = 8.0  # a typical dielectric constant, which limits that screening if there is a gap
_ORBITAL_SHARE = 0.01  # of the residual, to which orbitals are solved


def pulay_weights(xp: Any, products: Array) -> Array:
    """With sum 1, of the least combination of errors whose inner products are given."""
    scale = (xp.diagonal(products) + 1e-300) ** -0.5
    scale = scale / scale.max()
    scaled = products * scale * scale[:, None]
    weights = scale * xp.linalg.solve(
        scaled / (xp.abs(scaled).max() + 1e-300) + 1e-12 * xp.eye(len(scale)), scale
    )
    return weights / weights.sum()


def can_mix(field: MeanField) -> bool:
    """Whether all that follows the electrons is a functional of the density, or a matrix on the atoms."""
    varying = [term.operator for term in field.model.terms if term.needs_orbitals and not term.is_fixed]
    return field.functional is not None and all(map(acts_on_atoms, varying))


def iterate_mixing(
    field: MeanField, state: State, tolerance: float, report: Callable[[Fock, State], None]
) -> tuple[Fock, State]:
    """Iterate until the residual is within `tolerance`, or `report` raises.

    The atoms' matrices D are mixed with the weights that the densities give.
    """
    basis, xp, model = field.basis, field.basis.xp, field.model
    is_charge = basis.hartree_kernel > 0
    # Long waves of the charge cost most energy, so they count most, and are changed least (Kerker).
    metric = 1 + 4 * is_charge / (basis.g_squared + (basis.g_squared == 0))
    least = 0.0 if field.temperature else _SCREENING / _INSULATOR
    damping = _MIXING * xp.where(is_charge, (basis.g_squared + least) / (basis.g_squared + _SCREENING), 1.0)
    given: Array | None = None
    inputs: list[Array] = []
    errors: list[Array] = []
    matrices: list[dict[str, Operator]] = []  # each iteration's input, and then its output
    while True:
        fock = field.evaluate(state.orbitals, state.filling.occupations)
        report(fock, state)
        if fock.residual <= tolerance:
            return fock, state
        operators = model.varying(fock.hamiltonian)
        if given is None:
            given = fock.density
        else:
            inputs = [*inputs[1 - _HISTORY :], given]
            errors = [*errors[1 - _HISTORY :], fock.density - given]
            matrices = [*matrices[2 - 2 * _HISTORY :], model.varying(state.hamiltonian), operators]
            stacked = xp.stack(errors)
            weights = basis.k.broadcast(pulay_weights(xp, stacked @ (metric * stacked).T))
            given = weights @ xp.stack(inputs) + damping * (weights @ stacked)
            shares = xp.stack([(1 - _MIXING) * weights, _MIXING * weights], axis=1).ravel()
            operators = {name: combination([each[name] for each in matrices], shares) for name in operators}
        accuracy = min(START_ACCURACY, _ORBITAL_SHARE * fock.residual)
        state = eigensolver.solve(
            model.hamiltonian(model.potential(given), operators), field.fill, state, accuracy
        )
