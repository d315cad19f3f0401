"""What an inversion at one ε gives: the proximal density, with its potentials."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sable_hpc.basis.density import density as density_of
from sable_hpc.basis.field import Field
from sable_hpc.basis.grid import fast_length
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.model.samples import interpolant
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.dual import DualProblem
from sable_hpc.solvers.inversion.electrons import IndependentElectrons, Iterate
from sable_hpc.solvers.inversion.linearisation import Linearisation
from sable_hpc.solvers.results import Energies, Result, describe, gap_within_spins, gaps


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Proximal(Result):
    """The released names are views: the spins' mean, and in `*_spin` half of their difference."""

    reference_components: SpinField
    epsilon: float
    xi: float
    u_components: SpinField
    v_s_components: SpinField
    v_xc_components: SpinField
    distance: float
    density_bound: float  # on ‖ρ - ρ^ε‖_X, from the residual
    potential_bound: float  # on ‖u - u^ε‖_X*
    coupling: float = 0.0
    interaction_energy: float | None = None  # W of the model's state, per cell
    gap_is_within_spins: bool | None = None  # None in files of formats 1 to 3
    withheld: dict[str, str] = field(default_factory=dict)

    @property
    def reference(self) -> Field:
        return self.reference_components.scalar

    @property
    def reference_magnetisation(self) -> Field | None:
        return self.reference_components.polarisation

    @property
    def u(self) -> Field:
        return self.u_components.scalar

    @property
    def u_spin(self) -> Field | None:
        return self.u_components.polarisation

    @property
    def v_s(self) -> Field:
        return self.v_s_components.scalar

    @property
    def v_rest(self) -> Field:
        """v_s less v_ext and v_H, which is v_xc unless it has absorbed a foreign term."""
        return self.v_xc_components.scalar

    @property
    def v_xc(self) -> Field | Any:
        return None if "v_xc" in self.withheld else self.v_rest

    @property
    def v_spin(self) -> Field | None:
        """Of v_s and of v_xc alike."""
        return self.v_xc_components.polarisation

    @property
    def b_xc(self) -> tuple[Field, ...] | None:
        return None if "b_xc" in self.withheld else self.v_xc_components.vector

    @cached_property
    def torque(self) -> tuple[Field, ...] | None:
        if (magnetisation := self.reference_components.vector) is None or self.b_xc is None:
            return None
        space = self.basis.fields
        shape = [
            fast_length(3 * n // 2) for n in space.exact_shape
        ]  # so that no wave of the product folds back
        left, right = ([each.sample(shape)[1] for each in vector] for vector in (magnetisation, self.b_xc))
        return tuple(space.field(interpolant(each, space.m)) for each in np.cross(left, right, axis=0))

    @property
    def spins_are_tied(self) -> bool:
        """Whether anything fixes the constant between the spins' potentials, and so a gap across both."""
        if self.gap_is_within_spins is None:
            return self.gap == gaps(self.basis, self.bands)["gap"]
        return not self.gap_is_within_spins

    def gap_of(self, bands: np.ndarray, basis: PlaneWaveBasis | None = None) -> float:
        """The gap of other levels, on this basis or another, defined as this result's is."""
        basis = basis or self.basis
        return gaps(basis, bands)["gap"] if self.spins_are_tied else gap_within_spins(basis, bands)

    @property
    def lieb(self) -> float:
        """T + λ W of the model's state with its projectors, per cell. It tends to F_λ[reference] as ε → 0."""
        of_orbitals = self.energy.kinetic + (self.energy.non_local or 0.0) + (self.energy.one_centre or 0.0)
        return of_orbitals + self.coupling * (self.interaction_energy or 0.0)

    @property
    def is_correlated(self) -> bool:
        return self.coupling > 0


Kind = TypeVar("Kind", bound=Proximal)


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The end of one solve, still on the backend and shared among the ranks."""

    problem: DualProblem
    electrons: IndependentElectrons
    iterate: Iterate  # whose residual is the certificate
    state: State
    density: Array
    u: Array
    residual: float
    method: str
    temperature: float  # that was asked for
    iterations: int
    failure: str | None
    next_step: Array | None = None  # of the potential, if the solver stopped short of taking it

    @property
    def v_s(self) -> Array:
        return self.problem.v_s(self.u, self.density)

    @property
    def v_xc(self) -> Array:
        return self.problem.v_xc(self.u, self.density)

    @property
    def distance(self) -> float:
        """In X, without any barrier."""
        return self.problem.changed(barrier=None).penalty.norm(self.density - self.problem.reference)

    @property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.problem, self.electrons, self.iterate)

    @property
    def _spins_are_tied(self) -> bool:
        basis = self.problem.basis
        return basis.spin.components == 2 and self.temperature > 0 and min(basis.system.bands_filled) > 1e-6

    def _constants(self, mean: float) -> tuple[float, tuple[float, ...]]:
        """The mean of (v↑ - v↓) / 2, and the shift of each spin's levels.

        Smeared spins get one Fermi level, as in the calculation that made them. Otherwise the density
        does not tie the two constants, and the potentials get equal means.
        """
        basis, levels = self.problem.basis, self.state.filling.fermi_levels
        half = (levels[1] - levels[0]) / 2 if self._spins_are_tied else 0.0
        means = basis.by_component(self.state.hamiltonian.potential)[:, basis.fields.origin]
        shift, spin = mean - float(means[0]), half - (float(means[1]) if basis.spin.components == 2 else 0.0)
        return half, (shift + spin, shift - spin)

    def result(self, kind: type[Kind]) -> Kind:
        """On the host. Collective."""
        problem, basis = self.problem, self.problem.basis
        weights, filling = problem.weights, self.state.filling
        vectors = basis.backend.to_host(basis.xp.stack([self.v_s, self.v_xc, self.u, problem.reference]))
        v_s, v_xc, u, reference = map(basis.spin_field_on_host, vectors)
        half, shifts = self._constants(v_s.scalar.mean)
        v_xc = v_xc.split_by(half)
        common: dict[str, Any] = describe(self.state, self.density, shifts)
        common["gap_is_within_spins"] = basis.spin.components == 2 and not self._spins_are_tied
        if common["gap_is_within_spins"]:
            common["gap"] = gap_within_spins(basis, common["bands"])
        if basis.spin.components < basis.k.spins:
            signed = filling.occupations * (1 - 2 * basis.k.spin)[:, None]
            magnetisation = basis.field(density_of(basis, self.state.orbitals, signed))
            common["density_components"] = SpinField.of(*common["density_components"], magnetisation)
        parts = self.electrons.energies(self.state, self.density, self.iterate)
        shares = {"external": weights.alpha, "hartree": problem.hartree_share + problem.coupling}
        shares |= dict.fromkeys(("exchange", "correlation"), problem.coupling)
        if problem.coupling:
            interaction = parts["hartree"] + parts["exchange"] + parts["correlation"]
            common |= {"gap": filling.separation, "interaction_energy": interaction}
        # As a Lagrangian, so that the error of the value is of second order in the residual.
        difference = self.density - problem.reference
        penalty = basis.pair(self.u, difference - problem.epsilon / 2 * self.u / problem.penalty.duality)
        guide = basis.pair(problem.guide, self.density)
        # An ensemble at a small temperature misses the ground state's energy by at most T S.
        stand_in = (filling.temperature - self.temperature) * filling.entropy
        bound = self.residual + math.sqrt(problem.epsilon * abs(stand_in))
        own = sum(shares.get(name, 1.0) * energy for name, energy in parts.items())
        return kind(
            **common,
            energy=Energies(parts),
            method=self.method,
            converged=self.failure is None,
            failure=self.failure,
            iterations=self.iterations,
            residual=self.residual,
            temperature=self.temperature,
            value=own + guide + penalty - self.temperature * filling.entropy,
            alpha=weights.alpha,
            xi=weights.lambda_h,
            gamma=weights.gamma,
            epsilon=problem.epsilon,
            coupling=problem.coupling,
            reference_components=reference,
            u_components=u,
            v_s_components=v_xc.with_scalar(v_s.scalar),
            v_xc_components=v_xc,
            distance=self.distance,
            density_bound=bound,
            potential_bound=bound / problem.epsilon,
            notes=self._notes(),
        )

    def _notes(self) -> tuple[str, ...]:
        filling = self.state.filling
        if self.temperature == 0 and filling.fractional:
            return ("the Kohn-Sham gap is closed: the density is that of an ensemble",)
        if self.temperature > 0 and not filling.smearing.monotonic:
            return (
                f"the smearing {filling.smearing.name} is not monotonic, so the dual problem need not be "
                "concave: the residual shows a stationary point, and the solver's error is an estimate, "
                "not a bound. On a coarse mesh another potential, outside the band, may have this density",
            )
        return getattr(self.iterate, "notes", ())
