"""RPA's discontinuity, and its quasiparticle gap, whose edges need not be Kohn and Sham's."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sable_hpc.observables.band_edges import FundamentalGap, dispersive_axes
from sable_hpc.observables.extrema import Extremum, Goal, Search
from sable_hpc.observables.special_points import named_point
from sable_hpc.solvers.results import GroundState
from sable_hpc.solvers.rpa.local import baseline, short_waves
from sable_hpc.solvers.rpa.plan import SELF_ENERGY_ORDER
from sable_hpc.solvers.rpa.potential import OnMesh
from sable_hpc.solvers.rpa.rounds import Rounds, combined
from sable_hpc.solvers.rpa.screening import LEAST_GAP, Screening
from sable_hpc.solvers.rpa.self_energy import DEEPEST, Edge, self_energies
from sable_hpc.solvers.rpa.symmetry import Symmetry, is_whole

_THROUGH_SCREENING = 0.5  # of a change of the Kohn-Sham gap, at most, reaches the quasiparticles'
_WINDOW = 0.075  # hartree, by which the shifts of two valleys may differ; a sheet of BN has 0.06
_VALLEYS = 3  # at most, beside each edge


@dataclass(frozen=True, eq=False)
class _Valley:
    spin: int
    is_full: bool
    k: np.ndarray
    level: float
    error: float = 0.0  # of the search


def _filled(state: GroundState) -> list[int]:
    return [round(each) for each in state.basis.system.bands_filled]


def gaps_within_spins(state: GroundState) -> list[FundamentalGap]:
    """Of each spin that has electrons."""
    filled = _filled(state)
    alone = ([count * (i == spin) for i, count in enumerate(filled)] for spin in np.flatnonzero(filled))
    return [FundamentalGap(state, counts, dispersive_axes(state), tied=False) for counts in alone]


def _beside(state: GroundState, edge: _Valley, window: float) -> list[_Valley]:
    """The other extrema of an edge's band on the state's mesh, within `window` of it.

    A coarse mesh may hide one, so a point at which symmetry leaves the band no slope counts too.
    """
    basis, sign = state.basis, -1 if edge.is_full else 1
    points, counts = basis.k_fractional, np.array(basis.n_bvk)
    levels = state.bands.reshape(basis.k.spins, len(points), -1)[
        edge.spin, :, _filled(state)[edge.spin] - edge.is_full
    ]
    depths = sign * (levels - edge.level)
    matrices = np.array([each.matrix for each in Symmetry(basis).operations])
    images = points @ matrices
    steps = np.array(list(itertools.product((0, 1, -1), repeat=len(counts)))) / counts
    reciprocal = basis.system.cell.reciprocal
    spacing = (np.linalg.norm(reciprocal, axis=1) / counts)[counts > 1].max(initial=0.0)
    steps = steps[np.linalg.norm(steps @ reciprocal, axis=1) <= 1.01 * spacing]
    found: list[_Valley] = []
    for place in np.argsort(depths)[: int((depths < window).sum())]:
        neighbours = is_whole(images[:, :, None] - points[place] - steps).any(axis=(0, 2))
        apart = np.concatenate([images[:, place] - each.k for each in (edge, *found)])
        is_known = np.linalg.norm((apart - np.rint(apart)) @ reciprocal, axis=1).min() <= 0.9 * spacing + 1e-9
        is_flat = not matrices[is_whole(images[:, place] - points[place])].sum(axis=0).any()
        is_valley = depths[place] <= depths[neighbours].min() + 1e-9 or (is_flat and len(counts) > 1)
        if is_valley and not is_known and len(found) < _VALLEYS:
            found.append(_Valley(edge.spin, edge.is_full, points[place], float(levels[place])))
    return found


def _valleys(state: GroundState) -> list[_Valley]:
    """The two edges of the fundamental Kohn-Sham gap come first. There are none if a search fails."""
    gaps = sorted(gaps_within_spins(state), key=lambda gap: gap.value)
    extrema: list[tuple[Extremum, bool]] = [
        each for gap in gaps for each in ((gap.valence, True), (gap.conduction, False))
    ]
    converged = all(gap.converged for gap in gaps)
    for spin in np.flatnonzero(
        np.array(_filled(state)) == 0
    ).tolist():  # an electron may still be added to it
        search = Search(state, dispersive_axes(state), [Goal(((spin, 0),), 1)])
        extrema.append((search.run(None)[0], False))
        converged &= search.converged
    if not converged or gaps[0].value < LEAST_GAP:
        return []
    edges = [_Valley(each.spin, is_full, each.k, each.level, each.error) for each, is_full in extrema]
    window = min(_WINDOW, DEEPEST * gaps[0].value)
    return state.basis.comm.broadcast(
        [*edges, *(each for edge in edges for each in _beside(state, edge, window))]
    )


def _place(state: GroundState, valley: _Valley) -> str:
    k, label = named_point(state.basis, valley.k)
    place = label or f"k = ({', '.join(f'{each:.3g}' for each in k)})"
    return place + f" for spin {('up', 'down')[valley.spin]}" * (state.basis.k.spins == 2)


def quasiparticle_gaps(rounds: Rounds) -> dict[str, Any]:
    """The gaps of `RandomPhase`. Each spin's constant in v_xc cancels, so they share a scale. Collective."""
    basis, state, density = rounds.basis, rounds.state, rounds.vector("density")
    if not (valleys := _valleys(state)):
        return {}
    screening = Screening(rounds.pairings[rounds.plan.mesh], rounds.vector("v_local"))
    edges = [Edge.at(screening, each.spin, each.k, each.is_full) for each in valleys]
    means, to_host = (
        basis.system.cell.volume * np.array([edge.density for edge in edges]),
        basis.backend.to_host,
    )

    def of_resolution(on: OnMesh, cut: float, name: str) -> np.ndarray:
        found = self_energies(on.screening, edges, cut, rounds.ledger, name).sum(axis=1)
        return found + means @ to_host(short_waves(basis, density, cut)[1]) if rounds.remainder else found

    sigmas = rounds.each("self-energy", rounds.plan.resolutions, of_resolution, with_derivative=False)
    shifts = combined(rounds.plan.value, sigmas) - means @ (
        to_host(baseline(basis, density)[1]) + rounds.beyond
    )
    levels, is_full = np.array([each.level for each in valleys]), np.array([each.is_full for each in valleys])
    of_potential = np.array([means @ each for each in rounds.potential_errors().values()])
    of_sigma = np.array(list(rounds.half_widths(sigmas, SELF_ENERGY_ORDER).values()))

    def error(top: int, bottom: int, potential: float, sigma: float, search: float) -> float:
        """With these shares of its three sources."""
        moves = np.r_[potential * of_potential, sigma * of_sigma]
        return math.hypot(
            *(moves[:, bottom] - moves[:, top]), search * valleys[top].error, search * valleys[bottom].error
        )

    shifted = levels + shifts
    top, bottom = (
        int(np.where(is_full, shifted, -np.inf).argmax()),
        int(np.where(is_full, np.inf, shifted).argmin()),
    )
    found: dict[str, Any] = {
        "fundamental_gap": levels[1] - levels[0],
        "fundamental_gap_error": error(0, 1, 1, 0, 1),
        "discontinuity": shifts[1] - shifts[0],
        "discontinuity_error": error(0, 1, 1, 1, 0),
        "quasiparticle_gap": shifted[bottom] - shifted[top],
        "quasiparticle_gap_error": error(top, bottom, _THROUGH_SCREENING, 1, 1),
    }
    found = {name: float(each) for name, each in found.items()}
    if shifted[1] - shifted[0] - found["quasiparticle_gap"] > LEAST_GAP:
        found["quasiparticle_edges"] = (
            f"from {_place(state, valleys[top])} to {_place(state, valleys[bottom])}"
        )
    return basis.comm.broadcast(found)
