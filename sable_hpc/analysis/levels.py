"""A finished result's levels at any k, and how each of its errors moves them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.basis.grid import to_hartley
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.sizes import MAX_K_POINTS
from sable_hpc.errors import InputError, integer
from sable_hpc.model.libxc import functional_named
from sable_hpc.observables.levels import Solved, hamiltonian_at, lowest_bands_full
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.state import State
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.proximal import fermi_surface_weights
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.results import GroundState
from sable_hpc.solvers.scf.levels import exact_levels
from sable_hpc.terms.exchange import Exchange

ACCURACY = 1e-5  # of a solid's orbitals; that of the levels is its square
_AT_ONCE = 16  # k-points of a solid for each rank, which limits the memory
_NO_FERMI_SURFACE = 1e-3  # of its weight


def require_levels(result: Solved) -> None:
    if not hasattr(result, "bands"):
        raise InputError(
            f"levels are those of a ground state or an inversion, not of a {type(result).__name__}"
        )
    if result.is_correlated:
        raise InputError("a correlated state has no bands: invert its density at coupling = 0")
    if isinstance(result, Inversion):
        result.require("gap", "its levels are not the Kohn-Sham ones")


def mesh_counts(result: Solved, mesh: Any) -> tuple[int, ...]:
    """From one number, or one for each direction."""
    basis = result.basis
    counts = np.where(basis.system.periodic, mesh, 1) if np.ndim(mesh) == 0 else np.asarray(mesh)
    if counts.shape != (basis.system.dimension,):
        raise InputError(f"mesh must be one number, or one for each of {basis.system.dimension} direction(s)")
    found = tuple(integer("mesh", each, least=1) for each in counts.tolist())
    if math.prod(found) > MAX_K_POINTS:
        raise InputError(f"mesh gives {math.prod(found):,} k-points; the limit is {MAX_K_POINTS:,}")
    return found


def is_metal(result: Solved) -> bool:
    """Whether its bands overlap or are partly filled; off the mesh too, where that was searched."""
    if isinstance(result, Inversion) and result.fundamental_gap is not None:
        return result.fundamental_gap <= 0 and (bool(result.basis.system.atoms) or result.gap == 0)
    return result.gap <= 4 * result.temperature


def highest_level(result: Solved) -> float:
    """The top of the valence bands, or a metal's Fermi level. For a ground state it is the mesh's."""
    if not isinstance(result, Inversion):
        return result.fermi_level if is_metal(result) and result.temperature else result.homo
    if (edges := result.band_edges) is None or (is_metal(result) and result.has_fermi_level):
        return result.highest_level
    # Where the mesh has missed an overlap of the bands, it is the middle of that, as for `occupied_width`.
    return (edges.valence_level + edges.conduction_level) / 2 if is_metal(result) else edges.valence_level


def on_host(basis: PlaneWaveBasis, blocks: Array) -> np.ndarray:
    """From this rank's blocks to (spin, k, ...). Collective."""
    every = basis.backend.to_host(basis.k.unfold(blocks))
    return every.reshape(basis.k.spins, -1, *every.shape[1:])


def state_on(result: Solved, target: PlaneWaveBasis, count: int, accuracy: float) -> tuple[State, bool]:
    """With the lowest `count` bands at the k-points of `target`; and whether they converged. Collective."""
    basis, fill = result.basis, lowest_bands_full(result.basis, count)
    hamiltonian, exchange, weight = hamiltonian_at(result, target), None, 0.0
    if isinstance(result, GroundState) and result.has_fock_exchange:
        source = basis if basis.settings.cut_follows_k else basis.at(basis.k_fractional)
        name, weight = result.functional, result.lambda_x
        mixture = None if name is None else functional_named(name).exact_exchange
        filled = (
            Orbitals.from_stored(source, result.stored_orbitals),
            source.k.share(result.occupations[:, :-1]),
        )
        exchange = Exchange(source, target=target, mixture=mixture).build(*filled)
    if exchange is None and basis.settings.has_dear_states:
        state = eigensolver.solve(hamiltonian, fill, None, accuracy, active=max(1, count - 1))
        return state, state.error <= accuracy
    return exact_levels(hamiltonian, exchange, weight, fill, None)


def in_batches(basis: PlaneWaveBasis, k: np.ndarray) -> Iterator[PlaneWaveBasis]:
    """The basis at a few of the points k after another, each in the first zone."""
    at_once = basis.comm.size * (1 if basis.settings.has_large_blocks else _AT_ONCE)
    for some in np.array_split(k, -(-len(k) // at_once) if basis.settings.has_dear_states else 1):
        target = basis.at(basis.in_first_zone(some))
        yield target
        target.forget()


class Changes:
    """The independent changes of an inversion's potential that it keeps, each of one standard error."""

    def __init__(self, result: Inversion, coefficients: np.ndarray, uniform: float) -> None:
        self.result, self.uniform = result, uniform
        # If the mesh has missed an overlap of the bands, the Fermi level lies somewhere within that.
        is_missed = is_metal(result) and not result.has_fermi_level
        self.of_zero = -(result.fundamental_gap or 0.0) / 2 * is_missed
        basis = result.basis
        self.vectors = [basis.backend.to_device(to_hartley(each).ravel()) for each in coefficients]

    @classmethod
    def of(cls, result: Solved) -> "Changes | None":
        """None for a ground state, a run that did not converge, or one from an older file."""
        if not isinstance(result, Inversion) or (kept := result.error_fields) is None or kept.changes is None:
            return None
        return cls(result, kept.changes, kept.uniform)

    def half_widths(self, moves: np.ndarray, uniform: np.ndarray | float = 1.0) -> np.ndarray:
        """Of numbers that the changes move by `moves` (change, ...), and an unknown error by `uniform`."""
        return np.hypot(COVERAGE * np.linalg.norm(moves, axis=0), self.uniform * uniform)

    def paired(self, derivative: Array) -> np.ndarray:
        """The moves of a number that has this derivative by the potential."""
        basis = self.result.basis
        return basis.system.cell.volume * basis.backend.to_host(basis.xp.stack(self.vectors) @ derivative)

    def shifts(self, orbitals: Orbitals, rough: bool = True) -> np.ndarray:
        """⟨ψ|δv|ψ⟩ as (change, spin, k, band), less each spin's mean over its electrons. Collective."""
        basis, own = self.result.basis, orbitals.layout.basis
        single = rough and basis.settings.spares_transforms
        found = [
            on_host(own, orbitals.dots(Hamiltonian.of_potential(own, each).apply(orbitals, single)))
            for each in self.vectors
        ]
        densities, potentials = (
            basis.spin.felt_by_blocks(basis.by_component(basis.vector(self.result.density_components))),
            basis.xp.stack([basis.spin.felt_by_blocks(basis.by_component(each)) for each in self.vectors]),
        )
        means = (densities * potentials).sum(axis=2) / (densities[:, basis.fields.origin] + 1e-300)
        return np.array(found) - basis.backend.to_host(means)[:, :, None, None]

    def of_highest_level(self) -> np.ndarray:
        """The shifts (change, spin) of the Fermi level, or of the top of the valence bands. Collective.

        No density fixes the constant between the spins. So each spin that has a Fermi surface has its own.
        """
        result, basis = self.result, self.result.basis
        spins, edges = basis.k.spins, result.band_edges
        if edges is not None and not (is_metal(result) and result.has_fermi_level):
            spin = int(edges.valence_spin == "down")
            count = round(basis.system.bands_filled[spin])
            (target,) = in_batches(basis, np.array([edges.valence]))
            top = state_on(result, target, count, ACCURACY**0.5)[0].orbitals.bands(slice(count - 1, count))
            return np.repeat(self.shifts(top)[:, spin, 0], spins, axis=1)
        distances = ((result.bands - result.highest_level) / max(result.temperature, 1e-4)) ** 2
        distances = distances.reshape(spins, len(basis.k_weights), -1)
        weights = np.exp(distances.min(axis=(1, 2), keepdims=True) - distances) * basis.k_weights[:, None]
        shifts = self.shifts(Orbitals.from_stored(basis, result.stored_orbitals))
        by_spin = (shifts * weights).sum(axis=(2, 3)) / weights.sum(axis=(1, 2))
        surfaces = fermi_surface_weights(result)
        return np.where(surfaces > _NO_FERMI_SURFACE, by_spin, by_spin[:, [surfaces.argmax()]])


@dataclass(frozen=True)
class Spectrum:
    energies: np.ndarray  # (spin, k, band)
    shifts: np.ndarray | None  # (change, spin, k, band), from the highest occupied level
    converged: bool


def spectrum(
    result: Solved, k: np.ndarray, count: int, accuracy: float = ACCURACY, changes: Changes | None = None
) -> Spectrum:
    """Of the lowest `count` bands at the points k (n, d). Collective."""
    energies, shifts, converged = [], [], True
    with result.basis.working():
        for target in in_batches(result.basis, k):
            state, is_solved = state_on(result, target, count, accuracy)
            energies.append(on_host(target, state.energies[:, :count]))
            converged = converged and is_solved
            if changes is not None:
                shifts.append(changes.shifts(state.orbitals.first(count)))
        moves = None
        if changes is not None:
            moves = np.concatenate(shifts, axis=2) - changes.of_highest_level()[:, :, None, None]
    return Spectrum(np.concatenate(energies, axis=1), moves, converged)
