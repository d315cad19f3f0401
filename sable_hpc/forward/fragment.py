"""A fragment: self-consistent Kohn-Sham electrons, with their own atoms, to which a potential v is added.

The eigenstates of any local potential V are exactly self-consistent for one v, namely V less the
fragment's own potential at their density. So every eigensolve teaches the interacting response. That
predicts the density at the next v, and then corrects the eigensolver's. The fragment thus reaches
self-consistency along with the maximiser's steps, and not anew within each.
"""

import math
from dataclasses import dataclass
from typing import Any

from sable_hpc.basis.layout import Layout
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.forward.kohn_sham import IndependentElectrons, StateIterate
from sable_hpc.forward.model import ForwardModel, Iterate
from sable_hpc.model.functionals import Functional
from sable_hpc.model.smearing import Smearing
from sable_hpc.operators.model import Model
from sable_hpc.response.learnt import LearntResponse
from sable_hpc.response.local_gas import uniform_response
from sable_hpc.response.screened_gas import ScreenedGas
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.progress import Stall
from sable_hpc.solvers.scf.mean_field import START_ACCURACY
from sable_hpc.terms.term import Electrons, Recipe, Weights

_LEFT = 0.3  # of a correction of the density, which the learnt response may miss
_FOLLOWS = 0.15  # of the change that a step makes: an error with which the maximiser still learns from it
_OF_ERROR = 0.03  # to which the orbitals are solved
_IDLE_STEPS = 12
_KERNEL_STEP = 1e-4  # of the density, in a finite difference of the potential


@dataclass(frozen=True)
class Theory:
    """What all fragments share with the whole."""

    functional: Functional | None
    temperature: float
    smearing: Smearing
    hartree_share: float = 1.0


@dataclass(frozen=True)
class FragmentIterate(Iterate):
    """Its density and energy are corrected, to first and second order, from `solved_for` to `potential`."""

    fragment: "Fragment"
    independent: StateIterate
    solved_for: Array  # the added potential in which the independent electrons are self-consistent

    @property
    def resolution(self) -> float:
        return self.fragment.resolution

    def respond(self, change: Array, accuracy: float) -> Array:
        return self.fragment.respond(self, change, accuracy)

    def rough_diagonal(self) -> Array:
        independent = uniform_response(self.independent.state)
        return independent / (1 + independent * self.fragment.hartree)

    def temperature_derivative(self) -> Array:
        return 0 * self.density  # its smearing is fixed

    def level_spacing(self) -> float:
        return self.independent.level_spacing()

    def fermi_states(self) -> float:
        return self.independent.fermi_states()


class Fragment(ForwardModel):
    """`guess` is a density to start from. Errors are relative to `scale`, the whole density's norm in X."""

    takes_temperature = False

    def __init__(
        self, basis: PlaneWaveBasis, theory: Theory, guess: Array, scale: float, resolution: float = 0.0
    ) -> None:
        self.resolution = resolution  # an error that is not worth lessening
        self.basis, self.theory, self.guess, self._scale = basis, theory, guess, scale
        self._independent = IndependentElectrons(basis, theory.smearing)
        self.is_concave = theory.smearing.monotonic
        weights = Weights(lambda_h=theory.hartree_share, lambda_x=0.0)
        terms = Model.of(basis, Recipe(weights, functional=theory.functional)).terms
        self._local = Model(basis, [term for term in terms if not term.needs_orbitals])
        self.hartree = theory.hartree_share * basis.hartree_kernel
        self._learnt: LearntResponse | None = None
        self.eigensolves = 0

    def _own(self, density: Array) -> tuple[float, Array]:
        """The energy and the potential of the ions, of Hartree and of the functional."""
        electrons = Electrons(Orbitals(Layout(self.basis), density[:0]), density[:0], density)
        parts = {term.name: term.evaluate(electrons) for term in self._local.terms}
        potentials = (part.potential for part in parts.values() if part.potential is not None)
        return self._local.value(parts), sum(potentials, 0 * density)

    def size(self, density: Array) -> float:
        """Relative to the whole's density."""
        basis = self.basis
        squared = basis.pair(density, density / (basis.system.gamma**2 + basis.g_squared))
        return basis.comm.max(math.sqrt(squared) / self._scale)

    def _response(self, solved: StateIterate) -> LearntResponse:
        self._learnt = self._learnt or LearntResponse(ScreenedGas(solved.state, solved.density, self.hartree))
        return self._learnt

    def solved(
        self, potential: Array, density: Array, near: FragmentIterate | None, accuracy: float
    ) -> FragmentIterate:
        """By one eigensolve, in the fragment's own potential at a predicted `density`."""
        basis, total = self.basis, potential + self._local.potential(density)
        solved = self._independent.ground_state(
            total, self.theory.temperature, near and near.independent, accuracy
        )
        self.eigensolves += 1
        own_energy, own_potential = self._own(solved.density)
        solved_for = total - own_potential
        fall = self._response(solved)
        if near is not None:
            fall.add(solved_for - near.solved_for, near.independent.density - solved.density)
        corrected = solved.density - fall(potential - solved_for)
        energy = solved.energy + own_energy + basis.pair(potential - total, solved.density)
        second_order = basis.pair(potential - solved_for, corrected - solved.density) / 2
        # Where levels cross the Fermi energy, the prediction may stand still though the orbitals are far off.
        doubt = max(self.size(corrected - density), self.size(corrected - solved.density) / 2)
        return FragmentIterate(
            potential=potential,
            density=corrected,
            energy=energy + second_order,
            energy_error=_LEFT * abs(second_order) + basis.system.electrons * solved.size * solved.error**2,
            temperature=solved.temperature,
            error=max(solved.error, _LEFT * doubt),
            size=solved.size,
            separation=solved.separation,
            is_smooth=solved.is_smooth,
            fragment=self,
            independent=solved,
            solved_for=solved_for,
        )

    def ground_state(self, potential: Array, temperature: float, start: Any, accuracy: float) -> Iterate:
        """After a step of the potential, one eigensolve mostly does. The maximiser asks again if it must."""
        near: FragmentIterate | None = start
        density, expected = self.guess, 1.0
        if near is not None:
            density = near.density - self._response(near.independent)(potential - near.potential)
            expected = near.error + _LEFT**2 * self.size(density - near.density)
        is_repeated = near is not None and not self.basis.comm.max(bool((potential != near.potential).any()))
        stall = Stall(_IDLE_STEPS, gain=0.7)
        while True:
            orbitals = min(START_ACCURACY, max(accuracy / 2, _OF_ERROR * expected))
            near = self.solved(potential, density, near, orbitals)
            density, expected = near.density, near.error
            moved = 0.0 if start is None or is_repeated else self.size(density - start.density)
            if near.error <= max(accuracy, _FOLLOWS * moved) or stall.is_shown_by(near.error):
                return near

    def respond(self, iterate: FragmentIterate, change: Array, accuracy: float) -> Array:
        """The same iteration for a change of first order, with the Sternheimer equation's response."""
        solved, learnt = iterate.independent, self._response(iterate.independent)
        own, fall = self._local.potential(solved.density), learnt(change)

        def screening(fall: Array) -> Array:
            step = _KERNEL_STEP / (self.size(fall) + 1e-300)
            return (self._local.potential(solved.density + step * fall) - own) / step

        stall = Stall(_IDLE_STEPS, gain=0.7)
        while True:
            total = change - screening(fall)
            found = solved.respond(total, accuracy)
            answered = total + screening(found)
            learnt.add(answered, found)
            before, fall = fall, found + learnt(change - answered)
            error = _LEFT * self.size(fall - before)
            if error <= accuracy * self.size(fall) or stall.is_shown_by(error):
                return fall
