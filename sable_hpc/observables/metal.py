"""A metal's Fermi level, and the width of its occupied bands."""

from collections.abc import Sequence

import numpy as np

from sable_hpc.observables.extrema import Goal, Search
from sable_hpc.observables.levels import Level, level_derivative
from sable_hpc.solvers.inversion.result import Proximal, Solution
from sable_hpc.solvers.progress import Callback

_SEMICORE = 0.3  # hartree: bands below a gap this wide are no part of the valence bands


def fermi_surface_weights(result: Proximal) -> np.ndarray:
    """Σ |f (1 - f)| for each spin, which is small for one that has a gap."""
    partly = np.abs(result.occupations * (1 - result.occupations)).sum(axis=1)
    return partly.reshape(result.basis.k.spins, -1) @ result.basis.k_weights


def fermi_level(solution: Solution, result: Proximal, spin: int) -> Level:
    """It moves as the levels of one `spin` at the Fermi surface do. Collective."""
    basis = result.basis
    own = slice(spin * len(basis.k_fractional), (spin + 1) * len(basis.k_fractional))
    value = result.fermi_level if result.temperature else result.homo
    distances = ((result.bands[own] - value) / max(result.temperature, 1e-4)) ** 2
    weights = np.exp(distances.min() - distances)
    near = np.flatnonzero(weights.max(axis=0) > 1e-3)
    bands = slice(int(near[0]), int(near[-1]) + 1)
    derivative = level_derivative(result, solution.state.orbitals.bands(bands), weights[:, bands], spin)
    return Level(value, derivative, spin)


def band_bottom(result: Proximal, axes: Sequence[int], callback: Callback | None = None) -> Level:
    """The lowest level of the valence bands, over the whole zone. Collective."""
    bands = result.bands[:, : result.basis.occupied]
    gaps_below = bands[:, 1:].min(axis=0) - bands[:, :-1].max(axis=0)
    first = int(max(np.flatnonzero(gaps_below > _SEMICORE) + 1, default=0))
    spins = [spin for spin, count in enumerate(result.basis.system.bands_filled) if count > first]
    search = Search(result, axes, [Goal(tuple((spin, first) for spin in spins), 1)])
    return search.level(search.run(callback)[0])
