"""The model of the adiabatic connection: electrons that interact by λ W, solved exactly on the supercell.

Only the ground state and its response differ from Kohn-Sham's model. One rank finds them for all.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SIGNS
from sable_hpc.forward.kohn_sham import IndependentElectrons, StateIterate
from sable_hpc.forward.model import Iterate
from sable_hpc.operators.state import State
from sable_hpc.operators.zone import Zone
from sable_hpc.response.conjugate_gradients import conjugate_gradients
from sable_hpc.response.known import KnownResponses
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.correlated.determinants import Determinants, mean_field_orbitals
from sable_hpc.solvers.correlated.many_body import DEGENERATE, Eigenstate, ManyBody
from sable_hpc.solvers.correlated.one_particle import energy_parts, natural_state, periodicity_notes
from sable_hpc.solvers.correlated.size import check_size

_RESOLUTION = 1e-12  # of a wave function, relative to a Hamiltonian of up to 100 hartree
_LEAST_GAP = 0.1  # hartree; a lower state is of another spin or momentum, to which no potential couples
_EMPTY = 1e-9  # of a natural orbital that the preconditioner leaves out
_MAX_STEPS, _MEMORY = 200, 40


@dataclass(frozen=True)
class CorrelatedIterate(StateIterate):
    """Its `state` holds the natural orbitals."""

    eigenstate: Eigenstate
    matrices: np.ndarray  # the zone's density matrices
    notes: tuple[str, ...] = ()

    @property
    def resolution(self) -> float:
        return 10 * _RESOLUTION * max(1.0, self.size / 100)


class InteractingElectrons(IndependentElectrons):
    takes_temperature = False

    def __init__(self, basis: PlaneWaveBasis, coupling: float) -> None:
        super().__init__(basis)
        basis.comm.together(lambda: check_size(basis, "fci"))
        self.coupling, self.zone = coupling, Zone(basis)
        self.has_approximation = False
        self._space: Determinants | None = None
        self._known = KnownResponses(basis, _MEMORY, dependent=1e-3)

    def on(self, basis: PlaneWaveBasis) -> None:
        """Another supercell would be another calculation altogether."""

    def _hamiltonian(self, potential: Array) -> ManyBody:
        core = self.zone.one_body(self.basis.backend.to_host(potential))
        if self._space is None:
            self._space = Determinants(self.zone, mean_field_orbitals(self.zone, core, self.coupling))
        return ManyBody(self._space, core, self.coupling)

    def _density(self, matrices: np.ndarray) -> Array:
        basis = self.basis
        return basis.symmetrised(basis.backend.to_device(self.zone.density(matrices, basis.spin.components)))

    def _iterate(self, potential: Array, found: Eigenstate, gap: float) -> CorrelatedIterate:
        matrices = self.basis.comm.on_root(
            lambda: self._hamiltonian(potential).space.density_matrices(found.vector, found.vector)
        )
        gap = max(gap, _LEAST_GAP)
        state = natural_state(self.zone, matrices, potential, self.coupling, gap, found.residual / gap)
        energy = found.energy / self.zone.cells
        own = CorrelatedIterate.of(
            potential, state, self._density(matrices), energy, eigenstate=found, matrices=matrices
        )
        return replace(own, is_smooth=True)

    def ground_state(
        self, potential: Array, temperature: float, start: Iterate | None, accuracy: float
    ) -> CorrelatedIterate:
        """From a `start`, the state that continues it, which `examined` must confirm as the lowest."""
        on_root, tolerance = self.basis.comm.on_root, max(accuracy, _RESOLUTION) * _LEAST_GAP
        if not isinstance(start, CorrelatedIterate):
            level = on_root(lambda: self._hamiltonian(potential).ground_level(tolerance))
            return self._iterate(potential, level.states[0], level.gap)
        tolerance = max(tolerance, 0.1 * start.resolution * _LEAST_GAP)
        found = on_root(lambda: self._hamiltonian(potential).lowest(start.eigenstate.vector, tolerance))
        return self._iterate(potential, found, start.separation)

    def examined(self, iterate: Any) -> tuple[CorrelatedIterate, bool]:
        """The iterate with its gap and its caveats, and True; or a lower state that was found, and False."""
        own = iterate.eigenstate
        level = self.basis.comm.on_root(lambda: self._hamiltonian(iterate.potential).ground_level(1e-6, own))
        if level.states[0].energy < own.energy - DEGENERATE:
            return self._iterate(iterate.potential, level.states[0], level.gap), False
        notes = ["the model's ground state is degenerate"] * (len(level.states) > 1)
        filling = replace(iterate.state.filling, separation=level.gap * (not notes))
        state = replace(iterate.state, filling=filling)
        notes += periodicity_notes(self.zone, [iterate.matrices])
        return replace(iterate, state=state, separation=filling.separation, notes=tuple(notes)), True

    def energies(self, state: State, density: Array, iterate: Any) -> dict[str, float]:
        vector = iterate.eigenstate.vector
        interaction = self.basis.comm.on_root(
            lambda: float(vector @ self._hamiltonian(iterate.potential).space.interaction(vector))
        )
        return energy_parts(self.zone, iterate.matrices, interaction)

    def _rough_response(self, iterate: CorrelatedIterate) -> np.ndarray:
        """A, as if the electrons of each natural orbital were excited by themselves in the mean field."""
        zone, matrices, count = self.zone, iterate.matrices, len(self.zone.waves)
        fock = zone.one_body(self.basis.backend.to_host(iterate.potential))
        fock += self.coupling * (zone.hartree(matrices) - zone.exchange(matrices))
        total = np.zeros((self.basis.spin.components * count,) * 2)
        for sign, matrix, operator in zip(SIGNS, matrices, fock, strict=True):
            (occupations, natural), (levels, finals) = np.linalg.eigh(matrix), np.linalg.eigh(operator)
            room, values = np.maximum(1 - (finals * (matrix @ finals)).sum(axis=0), 0), finals.T @ zone.values
            excitations = np.maximum(
                levels - float((matrix * operator).sum() / (np.trace(matrix) or 1)), _LEAST_GAP
            )
            # Every orbital gets the same denominators, so the sum over them is one density matrix.
            green = (values.T * (room / excitations)) @ values
            kept = occupations > _EMPTY
            filled = natural[:, kept].T @ zone.values
            pairs = (filled.T * occupations[kept]) @ filled * green
            signs = sign[: self.basis.spin.components]
            total += np.kron(np.outer(signs, signs), zone.waves @ pairs @ zone.waves.T)
        return 2 * total / zone.cell.volume

    def solve_linear(
        self, iterate: Any, tikhonov: Array, right: Array, metric: Array, forcing: float
    ) -> Array:
        basis, backend, zone = self.basis, self.basis.backend, self.zone
        hamiltonian = self._hamiltonian(iterate.potential) if basis.comm.rank == 0 else None
        matrix = self._rough_response(iterate) + np.diag(backend.to_host(tikhonov))
        rough = backend.to_device(np.linalg.inv(matrix))

        def product(direction: Array) -> Array:
            change, accuracy = zone.local(backend.to_host(direction)), min(3e-3, 0.3 * forcing)
            fall = basis.comm.broadcast(
                hamiltonian and hamiltonian.response(iterate.eigenstate, change, accuracy)
            )
            response = self._density(np.asarray(fall))
            self._known.add(direction, response)
            return response + tikhonov * direction

        inverse = self._known.improve(lambda residual: basis.symmetrised(rough @ residual), tikhonov)
        return conjugate_gradients(basis, product, inverse, right, metric, forcing, _MAX_STEPS).solution
