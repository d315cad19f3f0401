"""The Fock operator of a set of orbitals, their energy, and how far they are from self-consistency."""

import copy
from dataclasses import dataclass
from functools import cached_property

from sable_hpc.basis.density import density
from sable_hpc.basis.field import Field
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.functionals import Functional
from sable_hpc.model.smearing import FERMI_DIRAC, Smearing
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.model import Model
from sable_hpc.operators.state import Filling, State
from sable_hpc.runtime.backend import Array, squares
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.occupations import global_aufbau, has_whole_bands, local_aufbau
from sable_hpc.solvers.scf.levels import exact_levels
from sable_hpc.solvers.starts import atomic_density, rough_xc_potential
from sable_hpc.terms.exchange import Exchange
from sable_hpc.terms.term import Part, Recipe, Weights

START_ACCURACY = 1e-3  # of the orbitals of a potential that is only a guess
_COLD_MISMATCH = 0.1  # hartree for one wrongly filled level at T = 0; above zero, 4T turns f into energy


@dataclass(frozen=True)
class Fock:
    """F[P]. Its error is the commutator [F, P] = Σ_n |y_n⟩⟨u_n| - h.c., with y in `error`."""

    hamiltonian: Hamiltonian  # exact on the orbitals that it was built from
    orbitals: Orbitals  # the active ones; in the local aufbau, zero where a spin has fewer
    occupations: Array
    density: Array
    matrix: Array  # ⟨u_m|F|u_n⟩ as (k, n, m)
    error: Orbitals
    mismatch: Array  # (k, band): the occupations less those that F's levels call for, scaled to hartree
    residual: float
    energies: dict[str, float]  # of each term, not weighted
    energy: float


def _applied(hamiltonian: Hamiltonian, parts: dict[str, Part], orbitals: Orbitals) -> Orbitals:
    """F on the orbitals, without repeating what the terms have done for their energies."""
    known = {name: part.applied for name, part in parts.items() if part.applied is not None}
    for name in known:
        hamiltonian = hamiltonian.with_operator(name, None)
    return sum((each.first(orbitals.count) for each in known.values()), hamiltonian.apply(orbitals))


class MeanField:
    """A model, with a rule for filling its levels."""

    def __init__(
        self,
        basis: PlaneWaveBasis,
        weights: Weights,
        reference: Field | None = None,
        *,
        aufbau: str = "local",
        temperature: float = 0.0,
        smearing: Smearing = FERMI_DIRAC,
        functional: Functional | None = None,
        free_moment: bool = False,
    ) -> None:
        # On the zone edge k has no mirror image among a model's plane waves, so K is not exactly symmetric.
        if weights.lambda_x and basis.k.partners is not None and (basis.k_fractional == 0.5).any():
            basis = basis.at(basis.k_fractional)
        self.basis, self.weights, self.functional = basis, weights, functional
        self.temperature, self.smearing = temperature, smearing
        self.free_moment = free_moment
        self._reference = basis.vector(reference) if reference is not None and weights.zeta else None
        self.model = Model.of(basis, Recipe(weights, self._reference, functional))
        self.exchange = self.model.find(Exchange)
        self.local = aufbau == "local" and temperature == 0 and has_whole_bands(basis)

    @property
    def is_convex(self) -> bool:
        """Whether the energy has no stationary point that obeys the aufbau but its minimum."""
        return self.exchange is None and self.functional is None and self.weights.lambda_h >= 0

    @cached_property
    def coarse(self) -> "MeanField | None":
        """With exchange on an eighth of the grid, where that pays. Its F errs by up to 0.01 hartree."""
        if self.exchange is None or not self.basis.settings.spares_transforms:
            return None
        other, exchange = (
            copy.copy(self),
            Exchange(self.basis.with_coarse_grid(), self.exchange.weight, mixture=self.exchange.mixture),
        )
        terms = [exchange if term is self.exchange else term for term in self.model.terms]
        other.exchange, other.model, other.coarse = exchange, Model(self.basis, terms), None
        return other

    def fill(self, energies: Array) -> Filling:
        if self.local:
            return local_aufbau(self.basis, energies)
        return global_aufbau(
            self.basis, energies, self.temperature, self.smearing, free_moment=self.free_moment
        )

    def initial_potential(self, rho: Array | None = None) -> Array:
        """Local, and about that of the density `rho`: by default the reference's, or the free atoms'."""
        if rho is None:
            rho = atomic_density(self.basis) if self._reference is None else self._reference
        share = 0.0  # of exchange and correlation that needs orbitals
        if self.exchange is not None:
            share = self.weights.lambda_x * self.exchange.mixture.short_range
        if self.functional is not None and self.functional.of_tau is not None:
            share = 1.0
        local = self.model.potential(rho)
        return local + share * rough_xc_potential(self.basis, rho) if share else local

    def initial(self, rho: Array | None = None) -> State:
        return eigensolver.solve(
            self.model.hamiltonian(self.initial_potential(rho)), self.fill, None, START_ACCURACY
        )

    def evaluate(self, orbitals: Orbitals, occupations: Array) -> Fock:
        """Exchange is compressed on all the `orbitals`, which may be more than are occupied."""
        basis = self.basis
        active = occupations.shape[1]
        rho = density(basis, orbitals, occupations)
        parts = self.model.evaluate(orbitals, occupations, rho)
        potential = sum((part.potential for part in parts.values() if part.potential is not None), 0 * rho)
        operators = {name: part.operator for name, part in parts.items() if part.operator is not None}
        hamiltonian = self.model.hamiltonian(potential, operators)
        applied = _applied(hamiltonian, parts, orbitals.first(active) if self.local else orbitals)

        occupied = orbitals.first(active)
        if not hamiltonian.is_real:
            occupied = occupied.as_complex()
        if self.local and basis.k.spins > 1:
            occupied = occupied * occupations
            applied = applied * occupations
        matrix = applied.first(active).overlap(occupied)
        error = (applied.first(active) - occupied.combined(matrix)) * occupations
        norms = 2 * error.dots(error).sum(axis=1)
        mismatch = basis.xp.zeros((len(occupations), 0))
        if not self.local:
            among = matrix * (occupations[:, :, None] - occupations[:, None, :])
            mismatch = self._mismatch(orbitals.dots(applied), occupations)
            norms += squares(among).sum(axis=(1, 2)) + (mismatch**2).sum(axis=1)
            error = error + occupied.combined(0.5 * among)
        return Fock(
            hamiltonian=hamiltonian,
            orbitals=occupied,
            occupations=occupations,
            density=rho,
            matrix=matrix,
            error=error,
            mismatch=mismatch,
            residual=basis.comm.max(basis.k.average(norms) ** 0.5),
            energies=self.model.energies(parts),
            energy=self.model.value(parts),
        )

    def _mismatch(self, levels: Array, occupations: Array) -> Array:
        xp = self.basis.xp
        order = xp.argsort(levels, axis=1)
        wanted = self.fill(xp.take_along_axis(levels, order, axis=1)).occupations
        difference = xp.zeros_like(levels)
        difference[:, : wanted.shape[1]] = -wanted
        difference = xp.take_along_axis(difference, xp.argsort(order, axis=1), axis=1)
        difference[:, : occupations.shape[1]] += occupations
        return (4 * self.temperature or _COLD_MISMATCH) * difference

    def canonical(self, fock: Fock, start: State | None) -> tuple[State, bool]:
        """The eigenstates of the full F, empty bands included, and whether they converged."""
        known = fock.orbitals if self.local and self.basis.k.spins == 1 else None
        exact = None if fock.hamiltonian.exchange is None else fock.hamiltonian.exchange.exact
        coarse = None if known is None or self.coarse is None else self.coarse.exchange
        rough = None if coarse is None else coarse.build(fock.orbitals, fock.occupations)
        given = fock.hamiltonian, exact, self.weights.lambda_x, self.fill
        state, converged = exact_levels(*given, start, known, rough)
        if converged or known is None or exact is None:
            return state, converged
        return exact_levels(*given, state)  # the occupied orbitals may not be the lowest
