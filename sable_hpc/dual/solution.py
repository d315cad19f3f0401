"""The end of one solve, and the record that is made of it."""

import math
from dataclasses import dataclass
from typing import Any, cast

from sable_hpc.basis.density import density as density_of
from sable_hpc.basis.spin import SpinField
from sable_hpc.dual.linearisation import Linearisation
from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.kohn_sham import IndependentElectrons, StateIterate
from sable_hpc.forward.model import ForwardModel, Iterate
from sable_hpc.operators.state import State
from sable_hpc.records.inversion import Inversion
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.results import Energies, describe, gap_within_spins


@dataclass(frozen=True, kw_only=True)
class Solution:
    """The end of one solve, still on the backend and shared among the ranks."""

    problem: DualProblem
    model: ForwardModel
    iterate: Iterate  # whose residual is the certificate
    density: Array
    u: Array
    residual: float
    method: str
    temperature: float  # that was asked for
    iterations: int
    failure: str | None
    own_state: State | None = None  # of a method that does not end at its iterate's

    @property
    def state(self) -> State:
        """Of a model that has one set of orbitals, as all that follows needs."""
        return self.own_state or cast(StateIterate, self.iterate).state

    def energies(self) -> dict[str, float]:
        return cast(IndependentElectrons, self.model).energies(self.state, self.density, self.iterate)

    @property
    def v_s(self) -> Array:
        return self.problem.v_s(self.u, self.density)

    @property
    def v_xc(self) -> Array:
        return self.problem.v_xc(self.u, self.density)

    @property
    def distance(self) -> float:
        """In X, without any high_g_penalty."""
        return self.problem.changed(high_g_penalty=None).penalty.norm(self.density - self.problem.reference)

    @property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.problem, self.model, self.iterate)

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

    def result(self) -> Inversion:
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
        parts = self.energies()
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
        return Inversion(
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
                "not a bound. On a coarse mesh another potential, outside the confidence band, may have "
                "this density",
            )
        return getattr(self.iterate, "notes", ())
