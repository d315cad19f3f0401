"""A result's levels at any k, with their velocities and their derivatives by the potential."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sable_hpc.basis.density import density
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.overlap_operator import overlap_power
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.operators.model import Model
from sable_hpc.operators.state import Filling, State
from sable_hpc.records.proximal import Proximal
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.results import GroundState
from sable_hpc.terms.meta_gga import TauOperator

Solved: TypeAlias = GroundState | Proximal

_ACCURACY = 3e-3  # of a solid's orbitals; that of the levels is its square
_OUTER = 0.85  # of the cut-off, where the shell of plane waves begins that is taken for its edge
_STEP = 1e-5  # in 1/bohr, of the finite difference in k


@dataclass(frozen=True)
class Level:
    value: float
    derivative: Array  # by the potential; see `level_derivative`
    spin: int
    error: float = 0.0  # of the search that found it


def hamiltonian_at(result: Solved, target: PlaneWaveBasis) -> Hamiltonian:
    """The result's own, without any Fock exchange, at the k-points of `target`."""
    basis, model = result.basis, Model.independent(target)
    if not isinstance(result, GroundState):
        return model.hamiltonian(basis.vector(result.v_s_components))
    hamiltonian = model.hamiltonian(basis.vector(result.v_local_components))
    if result.v_tau_components is None:
        return hamiltonian
    return hamiltonian.with_operator("xc", TauOperator(target, basis.vector(result.v_tau_components)))


def lowest_bands_full(basis: PlaneWaveBasis, count: int) -> Callable[[Array], Filling]:
    """A filling that makes the eigensolver converge `count` bands."""
    return lambda energies: Filling(basis.xp.ones((len(energies), max(1, count - 1))), 0, (0.0, 0.0))


@dataclass(frozen=True)
class LevelsAt:
    """Of a window of bands at some k-points."""

    energies: np.ndarray  # (k, spin, band)
    velocities: np.ndarray  # (k, spin, direction, band, band): the matrices of ∂H/∂k
    roughness: np.ndarray  # (k, spin, band)
    orbitals: Orbitals
    converged: bool


def _velocities(result: Solved, state: State, window: slice, directions: np.ndarray) -> Array:
    """⟨m|∂H/∂k - ε ∂S/∂k|n⟩, as (block, direction, band, band). The local potential has no part in it."""
    target, energies = state.hamiltonian.basis, state.energies[:, window]
    psi = overlap_power(-0.5, state.orbitals.bands(window))
    between = (energies[:, :, None] + energies[:, None, :]) / 2

    def matrices(step: np.ndarray) -> Array:
        moved = target.moved(step)
        found = hamiltonian_at(result, moved).non_local_matrices(psi.on(moved), between)
        moved.forget()
        return found

    here = matrices(0 * directions[0])
    return target.xp.stack([(matrices(_STEP * each) - here) / _STEP for each in directions], axis=1)


def _roughness(orbitals: Orbitals) -> Array:
    """By how much each level jumps about from one k to the next, as plane waves cross the cut-off.

    One wave lowers it by its weight times e_cut, and the count of waves varies by about its cube root.
    """
    basis = orbitals.layout.basis
    count = basis.fewest_waves
    weight = orbitals.dots(orbitals.times_diagonal(1.0 * (basis.kinetic > _OUTER * basis.e_cut)))
    per_wave = weight * basis.e_cut / ((1 - _OUTER**1.5) * count)
    return per_wave * count ** (1 / 3) * basis.settings.cut_follows_k


def levels_at(result: Solved, k: np.ndarray, wanted: int, window: slice, directions: np.ndarray) -> LevelsAt:
    """The lowest `wanted` bands are converged, and the rest of the `window` is approximate. Collective.

    `k` (n, d) and the unit steps `directions` (direction, d) are in units of the reciprocal vectors.
    """
    basis = result.basis
    target = basis.at(basis.in_first_zone(k))
    accuracy = _ACCURACY if basis.settings.has_dear_states else _ACCURACY**2
    state = eigensolver.solve(
        hamiltonian_at(result, target),
        lowest_bands_full(basis, wanted),
        None,
        accuracy,
        active=max(1, wanted - 1),
        least_bands=window.stop,
    )

    def by_point(blocks: Array) -> np.ndarray:
        every = basis.backend.to_host(target.k.gather(blocks))
        return every.reshape(target.k.spins, len(k), *every.shape[1:]).swapaxes(0, 1)

    kept = state.orbitals.bands(window)
    found = LevelsAt(
        by_point(state.energies[:, window]),
        by_point(_velocities(result, state, window, directions)),
        by_point(_roughness(overlap_power(-0.5, kept))),
        kept.like(kept.rows.copy()),
        state.error <= accuracy,
    )
    target.forget()
    return found


def level_derivative(result: Solved, orbitals: Orbitals, weights: np.ndarray, spin: int) -> Array:
    """Of a mean of one spin's levels, with `weights` (k, band). Collective.

    It is measured from the potential's mean over the electrons of that spin, which no density fixes.
    """
    basis, own = result.basis, orbitals.layout.basis
    by_block = np.zeros((own.k.spins, *weights.shape))
    by_block[spin] = weights
    of_level = density(own, orbitals, own.k.share(by_block.reshape(-1, weights.shape[1])))
    of_spin = basis.spin.felt_by_blocks(basis.by_component(basis.vector(result.density_components)))[spin]
    electrons = basis.spin.shares(slice(spin, spin + 1)) * of_spin
    volume, origin = basis.system.cell.volume, basis.fields.origin
    counts = volume * float(of_level[origin]), volume * float(of_spin[origin])
    return (of_level / counts[0] - electrons.ravel() / (counts[1] + 1e-300)) * basis.varying
