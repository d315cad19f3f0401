"""The exchange-only optimised effective potential: the local one whose determinant has the least energy.

That energy is stationary where the density does not respond to F - H, the Fock operator less the local
Hamiltonian. The response comes from Sternheimer's equation, so no empty state is summed over. Waves near
the cut-off are as ill-determined as in an inversion, and meet the same high-G penalty.
Talman and Shadwick, Phys. Rev. A 14, 36; Kümmel and Perdew, Phys. Rev. Lett. 90, 043004.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sable_hpc.basis.error_band import ErrorBand, as_band, half_widths
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.errors import integer, number
from sable_hpc.model.functionals import LDA
from sable_hpc.operators.model import Model
from sable_hpc.operators.state import State
from sable_hpc.response.cut_off import high_g_penalty, typical_potentials
from sable_hpc.response.exact import Response
from sable_hpc.response.linear_systems import rough_inverse
from sable_hpc.response.local_gas import uniform_response
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers import diagnostics
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.occupations import fixed_bands
from sable_hpc.solvers.progress import Callback, OutOfIterations, Progress
from sable_hpc.solvers.results import Energies, GroundState, describe, gap_within_spins
from sable_hpc.solvers.scf.mean_field import Fock, MeanField
from sable_hpc.solvers.scf.minimise import hartree_fock
from sable_hpc.solvers.scf.mixing import pulay_weights
from sable_hpc.solvers.scf.options import check_count, refuse_spinors
from sable_hpc.solvers.starts import rough_xc_potential
from sable_hpc.terms.term import Weights
from sable_hpc.terms.xc import ExchangeCorrelation

_EPSILON = 1e-9  # as in an inversion; it holds the potential only where there are no electrons
_HISTORY = 10
_STALE = 0.03  # the relative change of the density at which the approximate response is made anew
_SHORTEST_STEP = 1e-3
_NEARLY_THERE = 1e-3  # below this residual, the energy is too flat to judge a step


def stiffness_of(basis: PlaneWaveBasis, density: Array) -> Array:
    """What is added to the response in the equation of an optimised potential."""
    return high_g_penalty(basis, density) + _EPSILON * (1 + basis.g_squared)


@dataclass(frozen=True)
class _Iterate:
    potential: Array
    state: State
    fock: Fock
    exchange: Array  # the potential less v_ext, v_H and any guide
    slope: Array  # downhill, of the energy with its penalty
    energy: float  # with its penalty


class _Optimiser:
    def __init__(self, field: MeanField, density: Array) -> None:
        self.field, self.basis = field, field.basis
        self.stiffness = stiffness_of(self.basis, density)
        # As in an inversion, the potential falls back on a guide where the density is silent.
        self._guide = ExchangeCorrelation(self.basis, LDA) if self.basis.system.atoms else None
        self._history: list[tuple[Array, Array]] = []  # of potentials and slopes
        self._prepared: Array | None = None  # the density of the approximate response

    def at(self, potential: Array, near: State | None, residual: float) -> _Iterate:
        """Accurate enough for a slope that is a hundredth of `residual`."""
        basis, accuracy = self.basis, min(1e-5, 1e-3 * residual)
        hamiltonian = Model.independent(basis).hamiltonian(potential)
        state = eigensolver.solve(hamiltonian, lambda levels: fixed_bands(basis, levels), near, accuracy)
        fock = self.field.evaluate(state.orbitals.first(basis.occupied), state.filling.occupations)
        exchange = (potential - fock.hamiltonian.potential) * basis.varying
        if self._guide is not None:
            exchange = exchange - self._guide.at(fock.density)[1] * basis.varying
        response = Response(state).to_operator(fock.error, accuracy / max(fock.residual, accuracy))
        slope = (response - self.stiffness * exchange) * basis.varying
        energy = fock.energy + basis.pair(exchange, self.stiffness * exchange) / 2
        return _Iterate(potential, state, fock, exchange, slope, basis.comm.max(energy))

    def prepare(self, iterate: _Iterate) -> None:
        density = iterate.fock.density
        moved = (
            1.0
            if self._prepared is None
            else float(((density - self._prepared) ** 2).sum() / (density**2).sum())
        )
        if self.basis.comm.max(moved) > _STALE**2:
            self._prepared, self._uniform = density, uniform_response(iterate.state)
            self.inverse = rough_inverse(iterate.state, self.stiffness)

    def residual(self, iterate: _Iterate) -> float:
        """About the root of twice the energy that is still to be gained."""
        weighted = iterate.slope / (self._uniform + self.stiffness)
        return self.basis.comm.max(self.basis.pair(iterate.slope, weighted) ** 0.5)

    def step(self, iterate: _Iterate) -> Array:
        """Pulay's best mixture of the past iterates, and from there a screened Newton step."""
        basis = self.basis
        self._history = [*self._history[1 - _HISTORY :], (iterate.potential, iterate.slope)]
        potentials, slopes = (basis.xp.stack(each) for each in zip(*self._history, strict=True))
        weights = pulay_weights(basis.xp, slopes @ (slopes / (self._uniform + self.stiffness)).T)
        newton = self.inverse(weights @ slopes) / (1 + basis.hartree_kernel * self._uniform)
        return basis.k.broadcast(
            basis.symmetrised(weights @ potentials + newton - iterate.potential) * basis.varying
        )

    def advance(self, iterate: _Iterate, residual: float) -> _Iterate | None:
        """A step that raises the energy is cut back, and the past forgotten."""
        step, length = self.step(iterate), 1.0
        while length > _SHORTEST_STEP:
            trial = self.at(iterate.potential + length * step, iterate.state, residual)
            # The penalty follows v_H too, so its energy is a guide only to about its own size.
            slack = residual**2 + 0.1 * (iterate.energy - iterate.fock.energy) + 1e-11
            if trial.energy - iterate.energy <= slack or self.residual(trial) < residual < _NEARLY_THERE:
                return trial
            self._history, length = [], length / 4
        return None

    def band(self, iterate: _Iterate) -> ErrorBand:
        """From what the penalty takes of the potential itself, and of a typical one."""
        basis = self.basis
        shapes = [2 * iterate.exchange]  # the penalty has already taken half of its shortest waves
        shapes += typical_potentials(basis, iterate.fock.density)[:2] * bool(basis.system.atoms)
        lost = [
            basis.spin.potentials(basis.by_component(self.inverse(self.stiffness * each * basis.varying)))
            for each in shapes
        ]
        density = basis.field(iterate.fock.density)
        widths = [
            half_widths([basis.field(each[spin]).sample()[1] for each in lost], np.asarray(density))
            for spin in range(basis.spin.components)
        ]
        return as_band(np.max(widths, axis=0), basis.fields)

    def result(self, iterate: _Iterate, iterations: int, failure: str | None) -> GroundState:
        basis, fock = self.basis, iterate.fock
        common: dict[str, Any] = describe(iterate.state, fock.density)
        common["gap"] = gap_within_spins(basis, common["bands"])
        return GroundState(
            **common,
            **vars(self.field.weights),
            method="oep",
            converged=failure is None,
            failure=failure,
            iterations=iterations,
            residual=self.residual(iterate),
            temperature=0.0,
            energy=Energies(fock.energies),
            value=fock.energy,
            v_local_components=basis.spin_field(iterate.potential),
            v_x_band=None if failure else self.band(iterate),
        )


def oep(
    basis: PlaneWaveBasis,
    *,
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
    start: GroundState | None = None,
    callback: Callback | None = None,
) -> GroundState:
    """The exchange-only optimised effective potential, for an insulator or a molecule.

    Args:
        basis: The system, its mesh and its cut-off. With `unpaired`, each spin gets its own potential.
        tolerance: On the root of twice the energy, in hartree per cell, that is still to be gained.
        max_iterations: By default 200.
        start: An earlier ground state in the same cell, such as Hartree-Fock's.
        callback: Gets each iteration's `solver`, `iteration` and `residual`.

    Returns:
        A `GroundState` with `v_x` and `v_x_band`. Its energy is the Hartree-Fock energy of its determinant,
        and its gap is the Kohn-Sham one. Check its `converged`.
    """
    number("tolerance", tolerance, above=0)
    limit = 200 if max_iterations is None else integer("max_iterations", max_iterations, least=1)
    refuse_spinors(basis, "the OEP")
    check_count(basis, 0.0)
    meter, progress = diagnostics.Meter(basis), Progress("oep", limit, callback)
    # A rough Hartree-Fock density costs less than the steps that it saves.
    start = start or hartree_fock(basis, tolerance=1e-3, stability=False, max_iterations=60)
    with basis.working():
        field = MeanField(basis, Weights(gamma=basis.system.gamma))
        own = field.basis

        def vector(given: SpinField) -> Array:
            return own.symmetrised(own.vector(given.on(own.fields)))

        density = vector(start.density_components)
        potential = own.external + own.hartree_kernel * density + rough_xc_potential(own, density)
        if start.method == "oep":
            potential = vector(start.v_local_components)
        optimiser, failure = _Optimiser(field, density), None
        iterate = optimiser.at(potential * own.varying, None, 1e-3)
        try:
            while True:
                optimiser.prepare(iterate)
                if (residual := optimiser.residual(iterate)) <= tolerance:
                    break
                progress.step(
                    residual,
                    partial(optimiser.result, iterate, progress.iterations, "it was stopped"),
                    tolerance,
                )
                if (better := optimiser.advance(iterate, residual)) is None:
                    failure = "no step lowers the energy, as when the Kohn-Sham gap closes: the OEP needs one"
                    break
                iterate = better
        except OutOfIterations:
            failure = f"it used all {limit} iteration(s): raise max_iterations"
        result = optimiser.result(iterate, progress.iterations, failure)
        notes = diagnostics.filling_notes(result, local=True, exchange=False)
        return replace(result, basis=basis, **meter.account(result, notes))
