"""One run to self-consistency, by whichever iteration suits the model."""

import math
from dataclasses import replace

from sable_hpc.basis.overlap_operator import overlap_power
from sable_hpc.model.one_centre import Spheres
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import largest, squares
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.progress import OutOfIterations, Progress
from sable_hpc.solvers.results import Energies, GroundState, describe, gaps
from sable_hpc.solvers.scf.descent import iterate_descent
from sable_hpc.solvers.scf.diis import iterate_diis
from sable_hpc.solvers.scf.mean_field import Fock, MeanField
from sable_hpc.solvers.scf.mixing import can_mix, iterate_mixing
from sable_hpc.solvers.scf.rotation import iterate_rotation
from sable_hpc.terms.meta_gga import TauOperator
from sable_hpc.terms.paw import occupancies_of
from sable_hpc.terms.term import Electrons

_LEAKED = 1e-3  # of an electron outside F's lowest states, which shows another filling


class SelfConsistency:
    """Whatever happens, `fock` and `state` are its last iterate."""

    def __init__(self, field: MeanField, method: str, diis_error: str = "per-k") -> None:
        self.field, self.method, self.diis_error = field, method, diis_error
        self.fock: Fock
        self.state: State

    def run(
        self, state: State, tolerance: float, progress: Progress, downhill: bool = False, cold: bool = False
    ) -> bool:
        """Whether it became stationary.

        `downhill` never raises the energy, so it leaves a saddle. A `cold` state is only a guess.
        """
        field = self.field
        scale = state.hamiltonian.size + field.weights.zeta * field.basis.system.electrons
        tolerance = max(tolerance, 30 * eigensolver.ROUND_OFF * scale * math.sqrt(field.basis.occupied))

        def snapshot() -> GroundState:
            return self.result(self.last_state(), progress.iterations, "it was stopped")

        def report(fock: Fock, state: State) -> None:
            self.fock, self.state = fock, state
            if fock.residual > tolerance:
                progress.step(fock.residual, snapshot, tolerance)

        try:
            if downhill:
                iterate_descent(field, state, tolerance, report)
            elif self.method == "rotation":
                iterate_rotation(field, state, tolerance, report)
            elif can_mix(field):
                iterate_mixing(field, state, tolerance, report)
            else:
                iterate_diis(field, state, tolerance, self.diis_error, report, cold)
        except OutOfIterations:
            return False
        return True

    def canonical(self) -> tuple[State, bool, bool]:
        """F's own eigenstates; whether they are converged; and whether they fill the iterate's space."""
        basis, fock = self.field.basis, self.fock
        state, converged = self.field.canonical(fock, self.state)
        filled = state.orbitals.first(state.filling.active) * (state.filling.occupations != 0)
        kept = squares(fock.orbitals.overlap(filled)).sum(axis=2)
        return state, converged, basis.comm.max(largest(fock.occupations * (1 - kept))) < _LEAKED

    def last_state(self) -> State:
        """The last iterate, padded with F's levels where it carries only the occupied orbitals."""
        occupied = self.field.basis.occupied
        if self.state.orbitals.count > occupied:
            return self.state
        lowest = eigensolver.solve(self.fock.hamiltonian, self.field.fill, None, 1e-6)
        own = self.fock.orbitals + lowest.orbitals.first(occupied) * (self.fock.occupations == 0)
        return replace(lowest, orbitals=own.joined(lowest.orbitals.bands(slice(occupied, None))))

    def result(
        self, state: State, iterations: int, failure: str | None, stability: str | None = None
    ) -> GroundState:
        """Every energy is that of the iterate's own orbitals, so the total's error is of second order."""
        field, fock, basis = self.field, self.fock, self.field.basis
        heat = -field.temperature * state.filling.entropy
        as_in_other_codes = field.temperature > 0 and (basis.system.atoms or field.functional is not None)
        common = describe(state, fock.density)
        if field.free_moment:
            common["basis"] = basis.with_unpaired(common["density_components"].polarisation.integral)
            common["gap"] = gaps(common["basis"], common["bands"])["gap"]
        if basis.system.has_paw and field.functional is not None:
            electrons = Electrons(overlap_power(-0.5, fock.orbitals), fock.occupations, fock.density)
            common["basis"] = common["basis"].with_spheres(
                Spheres(field.functional.name, occupancies_of(basis, electrons))
            )
        if isinstance(of_tau := fock.hamiltonian.operators.get("xc"), TauOperator):
            common["v_tau_components"] = basis.spin_field(of_tau.v_tau)
        return GroundState(
            **common,
            **vars(field.weights),
            energy=Energies(fock.energies | ({"smearing": heat} if as_in_other_codes else {})),
            method=self.method,
            converged=failure is None,
            failure=failure,
            iterations=iterations,
            residual=fock.residual,
            temperature=field.temperature,
            value=fock.energy + heat,
            v_local_components=basis.spin_field(fock.hamiltonian.potential),
            functional=None if field.functional is None else field.functional.name,
            stability=stability,
        )
