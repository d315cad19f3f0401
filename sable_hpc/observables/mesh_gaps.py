"""The errors of the gaps on the mesh: each change of the potential moves the band edges, to first order."""

import math
from typing import Any

import numpy as np

from sable_hpc.dual.solution import Solution
from sable_hpc.observables.context import Context, HalfWidths
from sable_hpc.operators.hamiltonian import Hamiltonian
from sable_hpc.records.inversion import Inversion
from sable_hpc.references.own_levels import checked_gap_errors
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.results import band_edges, gaps

_BELOW_THE_EDGE = 3  # occupied bands that a small change could lift to the top
_LARGE_SHARE = 0.1  # of a band edge's electron


class MeshEdges:
    """The mesh's levels next to the gap. Collective."""

    def __init__(self, solution: Solution, result: Inversion) -> None:
        self.solution = solution
        self.result = result
        self.basis = solution.problem.basis
        filled = self.basis.system.bands_filled
        self._near = slice(max(0, math.floor(min(filled)) - _BELOW_THE_EDGE), self.basis.occupied + 1)

    def _expectations(self, potential: Array) -> np.ndarray:
        """⟨ψ|v|ψ⟩ in the shape of the result's bands; zero for those far from the gap."""
        basis = self.basis
        orbitals = self.solution.state.orbitals.bands(self._near)
        single = basis.settings.spares_transforms
        values = orbitals.dots(Hamiltonian.of_potential(basis, potential).apply(orbitals, single))
        whole = np.zeros_like(self.result.bands)
        whole[:, self._near] = basis.backend.to_host(basis.k.unfold(values))
        return whole

    def _shifts(self, change: Array) -> np.ndarray:
        """Of the levels, less each spin's mean over its electrons, since no density fixes that."""
        basis = self.basis
        densities = basis.spin.felt_by_blocks(basis.by_component(self.solution.density))
        counts = densities[:, basis.fields.origin] + 1e-300
        means = (densities * basis.spin.felt_by_blocks(basis.by_component(change))).sum(axis=1) / counts
        shifts = self._expectations(change)
        shifts[:, self._near] -= np.repeat(basis.backend.to_host(means), len(basis.k_fractional))[:, None]
        return shifts

    def _gaps(self, shifts: np.ndarray | float) -> dict[str, float | None]:
        """The direct gaps stay as they are when the indirect one closes."""
        bands = np.sort(self.result.bands + shifts, axis=1)
        return gaps(self.basis, bands, self.result.gap) | {"gap": self.result.gap_of(bands)}

    def errors(self, half_widths: HalfWidths) -> dict[str, float]:
        """By the gap's name. With the other sign of a change, another level may take over the edge."""
        unmoved = {name: gap for name, gap in self._gaps(0.0).items() if gap is not None}

        def moves(change: Array) -> np.ndarray:
            shifts = self._shifts(change)
            moved = self._gaps(shifts), self._gaps(-shifts)
            return np.array([[(each[name] or 0.0) - gap for name, gap in unmoved.items()] for each in moved])

        found = zip(unmoved.items(), half_widths.of_kinked(moves), strict=True)
        return {name: math.hypot(error, half_widths.uniform * (gap > 0)) for (name, gap), error in found}

    def silence_notes(self, gap_error: float) -> list[str]:
        """If a level that is the edge, or within the error of it, lies where the density is silent."""
        basis, result = self.basis, self.result
        if not result.gap:
            return []
        densities = basis.spin.densities(basis.on_grid(self.solution.problem.reference))
        silent = 1.0 * (densities < result.density_floor)
        silent[basis.spin.channels :] = 0
        if not basis.comm.max(bool(silent.any())):
            return []
        indicator = basis.from_grid(basis.spin.potential_of(silent))
        shares = band_edges(basis, self._expectations(indicator))[1]
        lowest_empty = band_edges(basis, result.bands)[1]
        if not result.spins_are_tied:
            top = band_edges(basis, result.bands)[0].reshape(basis.k.spins, -1).max(axis=1)
            lowest_empty = lowest_empty - np.repeat(top, len(basis.k_fractional))
        share = shares[lowest_empty <= lowest_empty.min() + gap_error].max()
        if share < _LARGE_SHARE:
            return []
        source = "the regularisation" if result.guide is None else f"the guide, {result.guide}"
        return [
            f"{min(share, 1):.0%} of a level at the conduction band's edge lies where the density is too "
            f"low to determine the potential. There it comes from {source}. The gap's error counts this"
        ]


def mesh_gap_errors(context: Context) -> dict[str, Any]:
    result, edges = context.result, MeshEdges(context.solution, context.result)
    errors, notes = checked_gap_errors(result, context.reference.true_levels, edges.errors(context.errors))
    all_notes = (*result.notes, *edges.silence_notes(errors["gap"]), *notes)
    return {f"{name}_error": error for name, error in errors.items()} | {"notes": all_notes}
