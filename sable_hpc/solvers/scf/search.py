"""From a stationary state to the lowest that can be found: down every slope, and from other starts."""

from dataclasses import replace

from sable_hpc.operators.state import State
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.occupations import has_whole_bands, local_aufbau
from sable_hpc.solvers.progress import Progress
from sable_hpc.solvers.scf.driver import SelfConsistency
from sable_hpc.solvers.scf.mean_field import START_ACCURACY
from sable_hpc.solvers.scf.stability import examine
from sable_hpc.solvers.scf.time_reversal import TimeReversal
from sable_hpc.solvers.starts import random_potential

_MAX_SADDLES = 10
_SOFT = 0.45  # a stiffness under this shows an interaction that rivals the gap, and so perhaps other minima
_FEW_STARTS, _MANY_STARTS = 6, 24  # while all starts agree, and once two have not
_STARTS_OF_A_METAL = 1  # which is a solid, so that each costs as much as the ground state did
_STRENGTHS = (1.0, 4.0, 0.3)  # of the random potentials, in units of the exchange energy per electron
_COMPARING = 1e-5  # the residual at which energies can be compared


class Search:
    """`best` is the lowest state so far, and `failure` why it is no minimum, if it is not."""

    def __init__(self, solver: SelfConsistency, tolerance: float, progress: Progress) -> None:
        self.best, self.field, self.tolerance, self.progress = solver, solver.field, tolerance, progress
        self.saddles, self.starts, self.unfinished, self.other_minima = 0, 0, 0, False
        self.failure: str | None = None
        self._tested = False
        self._settings = solver.field.basis.settings

    def _run(
        self, state: State, tolerance: float, allowance: int, guess: bool = False
    ) -> SelfConsistency | None:
        solver = SelfConsistency(self.field, self.best.method, self.best.diis_error)
        downhill = self.field.local and (self._settings.descends_from_afar or not guess)
        return (
            solver
            if solver.run(state, tolerance, self.progress.allowing(allowance), downhill, cold=guess)
            else None
        )

    def _slide(self, allowance: int) -> float:
        """Leave saddle points until a minimum is reached, and return its stiffness."""
        for _ in range(_MAX_SADDLES):
            verdict = examine(self.field, self.best.fock)
            if verdict.lower is None:
                self._tested, self.failure = verdict.finished, None
                return verdict.stiffness
            self.saddles += 1
            lower = self._run(
                replace(self.best.state, orbitals=verdict.lower.orbitals), self.tolerance, allowance
            )
            if lower is None:
                break
            self.best = lower
        self.failure = "it is a saddle point, and the way down did not converge: raise max_iterations"
        return 0.0

    def _random_start(self) -> State:
        field, basis, energies = self.field, self.field.basis, self.best.fock.energies
        scale = (
            abs(energies.get("exchange", energies.get("xc", energies["hartree"]))) / basis.system.electrons
        )
        noise = scale * _STRENGTHS[self.starts % len(_STRENGTHS)] * random_potential(basis, self.starts + 1)
        hamiltonian = field.model.hamiltonian(field.initial_potential() + basis.k.broadcast(noise))
        state = eigensolver.solve(hamiltonian, field.fill, None, START_ACCURACY)
        return replace(state, orbitals=TimeReversal(basis).enforce(state.orbitals))

    def _free_energy(self, solver: SelfConsistency) -> float:
        return solver.fock.energy - self.field.temperature * solver.state.filling.entropy

    def _is_solid_metal(self) -> bool:
        """Its smearing has already let the electrons choose their levels."""
        basis = self.field.basis
        if not (self._settings.has_dear_states and self.field.temperature):
            return False
        return not has_whole_bands(basis) or local_aufbau(basis, self.best.state.energies).separation <= 0

    def explore(self, allowance: int) -> None:
        """Each descent may take `allowance` iterations."""
        field = self.field
        stiffness = self._slide(allowance) if field.local else float(field.exchange is None)
        if stiffness >= _SOFT and not self.saddles:
            return
        same, rough = self._settings.same_energy, max(self.tolerance, _COMPARING)
        rugged, few = False, _STARTS_OF_A_METAL if self._is_solid_metal() else _FEW_STARTS
        while self.starts < (_MANY_STARTS if rugged or self.saddles else few):
            other = self._run(self._random_start(), rough, self._settings.start_iterations, guess=True)
            self.starts += 1
            if other is None:
                self.unfinished += 1
                continue
            gain = field.basis.comm.max(self._free_energy(self.best) - self._free_energy(other))
            self.other_minima |= abs(gain) > same
            # DIIS may end on a saddle point above, which is no sign of another minimum.
            rugged |= gain > same or (-gain > same and self._settings.descends_from_afar)
            if gain > same and (finished := self._run(other.state, self.tolerance, allowance)) is not None:
                self.best = finished
                if field.local:
                    self._slide(allowance)

    def account(self) -> str:
        """What was tested, for the result."""
        basis = self.field.basis
        kept = ["the cell's periodicity", "time reversal"]
        kept += ["the space group"] * (len(basis.group) > 1) + ["paired spins"] * (basis.k.spins == 1)
        if self._tested:
            parts = [f"stable against rotations that keep {', '.join(kept[:-1])} and {kept[-1]}"]
        elif self.field.local:
            parts = ["the test of stability did not finish"]
        else:
            parts = ["stability was not tested, as the occupations are not fixed"]
        parts += [f"{self.saddles} saddle point(s) were left"] * bool(self.saddles)
        found = "other stationary states were found" if self.other_minima else "none ended elsewhere"
        parts.append(f"the lowest of {self.starts + 1} starts, and {found}" if self.starts else "one start")
        parts += [f"{self.unfinished} start(s) were given up unconverged"] * bool(self.unfinished)
        return "; ".join(parts)
