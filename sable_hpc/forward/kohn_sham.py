"""Kohn and Sham's forward model: independent electrons in a local potential."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Self, cast

from sable_hpc.basis.density import density
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.forward.model import CLOSED_GAP, ForwardModel, Iterate
from sable_hpc.model.levels import Levels
from sable_hpc.model.smearing import FERMI_DIRAC, Smearing
from sable_hpc.operators.model import Model
from sable_hpc.operators.state import Filling, State
from sable_hpc.response.approximate import ApproximateResponse
from sable_hpc.response.exact import Response
from sable_hpc.response.linear_systems import DenseSystem, approximation_for
from sable_hpc.response.local_gas import uniform_response
from sable_hpc.runtime.backend import Array, dagger, largest
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.occupations import fermi_offsets, fixed_bands, global_aufbau, has_whole_bands
from sable_hpc.terms.term import Recipe, Weights

_RESUMED = 1e-5  # the accuracy of the orbitals at which a stopped run goes on


@dataclass(frozen=True)
class StateIterate(Iterate):
    """Of a model that has one set of orbitals."""

    state: State

    @classmethod
    def of(cls, potential: Array, state: State, density: Array, energy: float, **more: Any) -> Self:
        filling, basis = state.filling, state.hamiltonian.basis
        # An odd electron in a molecule half fills a level for good; in a crystal that would be a metal.
        whole = not filling.fractional or len(basis.mesh.points) == 1
        is_smooth = filling.temperature > 0 or (whole and filling.separation > CLOSED_GAP)
        sizes = filling.temperature, state.error, state.hamiltonian.size, filling.separation
        return cls(potential, density, energy, *sizes, is_smooth, state, **more)

    @cached_property
    def response(self) -> Response:
        return Response(self.state)

    def respond(self, change: Array, accuracy: float) -> Array:
        return self.response.apply(change, accuracy)

    def rough_diagonal(self) -> Array:
        return uniform_response(self.state)

    def temperature_derivative(self) -> Array:
        return self.response.temperature_derivative()

    def level_spacing(self) -> float:
        bands = self.state.hamiltonian.basis.k.gather(self.state.energies)
        return float((bands[:, -1] - bands[:, 0]).mean()) / bands.shape[1]

    def fermi_states(self) -> float:
        basis = self.state.hamiltonian.basis
        return basis.k.average(abs(self.state.slopes).sum(axis=1)) / basis.occupied

    def settled(self, step: Array) -> Iterate | None:
        """Near zero temperature, diagonalising again would put noise of round-off / T in the occupations."""
        state, basis = self.state, self.state.hamiltonian.basis
        xp, filling, response = basis.xp, state.filling, self.response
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
        energy = self.energy + basis.pair(self.density, step)
        moved = density(basis, orbitals, occupations)
        return StateIterate.of(self.potential + step, state, moved, energy, is_settled=True)


class IndependentElectrons(ForwardModel):
    """If `local`, the same bands are full at every k at zero temperature.

    The `levels` of the calculation that made the density settle any doubt about the Fermi level.
    """

    def __init__(
        self,
        basis: PlaneWaveBasis,
        smearing: Smearing = FERMI_DIRAC,
        local: bool = False,
        levels: Levels | None = None,
    ) -> None:
        self._offsets = cache(lambda temperature: fermi_offsets(levels, temperature, smearing))
        self.basis, self.smearing, self.local = basis, smearing, local and has_whole_bands(basis)
        self.is_concave, self.has_approximation = smearing.monotonic, basis.settings.spares_transforms
        self._dense = None if basis.matrix_free else DenseSystem(basis)  # which keeps its matrix

    def on(self, basis: PlaneWaveBasis) -> ForwardModel | None:
        return IndependentElectrons(basis, self.smearing, self.local)

    def _fill(self, energies: Array, temperature: float) -> Filling:
        if self.local and not temperature:
            return fixed_bands(self.basis, energies)
        return global_aufbau(self.basis, energies, temperature, self.smearing, self._offsets(temperature))

    def ground_state(self, potential: Array, temperature: float, start: Any, accuracy: float) -> StateIterate:
        return self._solved(potential, temperature, None if start is None else start.state, accuracy)

    def _solved(
        self, potential: Array, temperature: float, near: State | None, accuracy: float
    ) -> StateIterate:
        basis, fill = self.basis, partial(self._fill, temperature=temperature)
        state = eigensolver.solve(Model.independent(basis).hamiltonian(potential), fill, near, accuracy)
        f = state.filling.occupations
        energy = basis.k.trace(f, state.energies) - temperature * state.filling.entropy
        return StateIterate.of(potential, state, density(basis, state.orbitals, f), energy)

    def saved(self, iterate: Any) -> dict[str, Any]:
        """On the host, for `restored`. Collective."""
        to_host, state = self.basis.backend.to_host, iterate.state
        levels = to_host(self.basis.k.unfold(state.energies))
        return {
            "potential": to_host(iterate.potential),
            "orbitals": state.orbitals.stored(),
            "levels": levels,
        }

    def restored(self, saved: dict[str, Any], temperature: float) -> Iterate:
        """A stopped run's orbitals are taken only as a start."""
        basis = self.basis
        potential, levels = basis.backend.to_device(saved["potential"]), basis.k.share(saved["levels"])
        hamiltonian = Model.independent(basis).hamiltonian(potential)
        orbitals = Orbitals.from_stored(basis, saved["orbitals"])
        near = State(hamiltonian, orbitals, levels, self._fill(levels, temperature), 1.0, cast(Any, None))
        return self._solved(potential, temperature, near, _RESUMED)

    def approximation(self, iterate: Any) -> ApproximateResponse:
        return approximation_for(iterate.state)

    def solve_linear(
        self, iterate: Any, tikhonov: Array, right: Array, metric: Array, forcing: float
    ) -> Array:
        if self._dense is None:
            return super().solve_linear(iterate, tikhonov, right, metric, forcing)
        return self._dense.solve(iterate.response, tikhonov, right, metric, forcing)

    def energies(self, state: State, density: Array, iterate: Iterate) -> dict[str, float]:
        """Per cell, and not weighted."""
        model = Model.of(self.basis, Recipe(Weights(lambda_x=0)))
        return model.energies(model.evaluate(state.orbitals, state.filling.occupations, density))
