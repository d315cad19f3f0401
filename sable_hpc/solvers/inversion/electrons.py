"""The inner problem of an inversion: the ground state of the model's electrons in a given potential."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, cast

from sable_hpc.basis.density import density
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.model.levels import Levels
from sable_hpc.model.smearing import FERMI_DIRAC, Smearing
from sable_hpc.operators.model import Model
from sable_hpc.operators.response import Response
from sable_hpc.operators.state import Filling, State
from sable_hpc.runtime.backend import Array, dagger, largest
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.linear.krylov import newton_system
from sable_hpc.solvers.occupations import fermi_offsets, fixed_bands, global_aufbau, has_whole_bands
from sable_hpc.terms.term import Recipe, Weights

_RESUMED = 1e-5  # the accuracy of the orbitals at which a stopped run goes on


@dataclass(frozen=True)
class Iterate:
    """A potential with its ground state, which does not depend on the problem's parameters."""

    potential: Array
    state: State
    density: Array
    energy: float  # E_0(v), less T S

    @cached_property
    def response(self) -> Response:
        return Response(self.state)

    def itself(self) -> "Iterate":
        """As the snapshot that a step offers to a checkpoint."""
        return self

    @property
    def temperature(self) -> float:
        return self.state.filling.temperature

    @property
    def resolution(self) -> float:
        """The least relative error of the density that its solver reaches."""
        return 8 * eigensolver.ROUND_OFF


class IndependentElectrons:
    """Kohn-Sham's model. If `local`, the same bands are full at every k at zero temperature.

    The `levels` of the calculation that made the density settle any doubt about the Fermi level.
    """

    coupling = 0.0

    def __init__(
        self,
        basis: PlaneWaveBasis,
        smearing: Smearing = FERMI_DIRAC,
        local: bool = False,
        levels: Levels | None = None,
    ) -> None:
        self._offsets = cache(lambda temperature: fermi_offsets(levels, temperature, smearing))
        self.basis, self.smearing, self.local = basis, smearing, local and has_whole_bands(basis)
        self._system = newton_system(basis)  # keeps what it learns of the response

    def _fill(self, energies: Array, temperature: float) -> Filling:
        if self.local and not temperature:
            return fixed_bands(self.basis, energies)
        return global_aufbau(self.basis, energies, temperature, self.smearing, self._offsets(temperature))

    def ground_state(
        self, potential: Array, temperature: float, start: Iterate | None, accuracy: float
    ) -> Iterate:
        """With an error of about `accuracy` in each orbital."""
        basis = self.basis
        state = eigensolver.solve(
            Model.independent(basis).hamiltonian(potential),
            lambda energies: self._fill(energies, temperature),
            None if start is None else start.state,
            accuracy,
        )
        f = state.filling.occupations
        energy = basis.k.trace(f, state.energies) - temperature * state.filling.entropy
        return Iterate(potential, state, density(basis, state.orbitals, f), energy)

    def from_orbitals(
        self, potential: Array, temperature: float, orbitals: Orbitals, energies: Array
    ) -> Iterate:
        """From a stopped run's, which are taken only as a start."""
        hamiltonian = Model.independent(self.basis).hamiltonian(potential)
        near = State(hamiltonian, orbitals, energies, self._fill(energies, temperature), 1.0, cast(Any, None))
        return self.ground_state(potential, temperature, Iterate(potential, near, potential, 0.0), _RESUMED)

    def solve_linear(
        self, iterate: Iterate, stiffness: Array, right: Array, metric: Array, forcing: float
    ) -> Array:
        """(A + c)⁻¹ `right`, with the residual reduced by `forcing`."""
        return self._system.solve(iterate.response, stiffness, right, metric, forcing)

    def energies(self, state: State, density: Array, iterate: Iterate) -> dict[str, float]:
        """Per cell, and not weighted."""
        model = Model.of(self.basis, Recipe(Weights(lambda_x=0)))
        return model.energies(model.evaluate(state.orbitals, state.filling.occupations, density))


def settled(iterate: Iterate, step: Array) -> Iterate | None:
    """The ensemble after a tiny step, to first order; None if the step is not tiny.

    Near zero temperature, diagonalising again would put noise of (round-off / T) in the occupations.
    """
    state, basis = iterate.state, iterate.state.hamiltonian.basis
    xp, filling, response = basis.xp, state.filling, iterate.response
    change, missed = response.occupation_change(step)
    if basis.comm.max(largest(xp.abs(change)) > 1e-4 or largest(xp.abs(missed)) > 1e-8):
        return None
    identity = xp.eye(change.shape[1])
    matrix = change + response.occupations[:, None, :] * identity
    # A little of the energies orders the natural orbitals, and keeps those of equal occupation apart.
    ranks = 1e-3 * xp.tanh(0.1 * state.above_fermi_level / max(1.0, 1e-4 * state.hamiltonian.size))
    natural = basis.backend.eigh(ranks[:, None, :] * identity - matrix)[1]
    rotation = dagger(state.orbitals.layout.broadcast(natural))
    occupations = ((rotation @ matrix) * rotation.conj()).real.sum(axis=2)[:, : filling.active]
    occupations = xp.clip(occupations, 0, 1)
    orbitals = state.orbitals.combined(rotation)
    state = replace(state, orbitals=orbitals, filling=replace(filling, occupations=occupations))
    energy = iterate.energy + basis.pair(iterate.density, step)
    return Iterate(iterate.potential + step, state, density(basis, orbitals, occupations), energy)
