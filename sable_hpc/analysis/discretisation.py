"""How far a density from another mesh, or another cut-off, would have led the inversion astray."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.electrons import Iterate
from sable_hpc.solvers.inversion.inverter import Inverter
from sable_hpc.solvers.inversion.linearisation import Linearisation
from sable_hpc.solvers.inversion.result import Solution

_LOWER_CUT = 0.9  # of the cut-off's wave number
_MARGIN = 2.0  # the change itself would fall short of the error in every other case
_ROUGH = 1e-2  # the tolerance of an inversion that serves only as an estimate
_CLIFF = 300.0  # a fall of the spectrum from one shell to all later ones that no smooth density has


def _spectrum_end(basis: PlaneWaveBasis, reference: Array) -> float | None:
    """The |G|² at which the density stops short, as one does at twice its orbitals' cut-off."""
    order = np.argsort(basis.fields.g_squared)
    g_squared, sizes = basis.fields.g_squared[order], np.abs(basis.field(reference).coefficients)[order]
    beyond = np.maximum.accumulate(sizes[::-1])[::-1] + 1e-15 * sizes[0]
    cliffs = np.flatnonzero((beyond[1:-1] > _CLIFF * beyond[2:]) & (beyond[2:] < 1e-7 * sizes[0]))
    return float(g_squared[cliffs[-1] + 1]) if cliffs.size else None


def cut_of_density(basis: PlaneWaveBasis, reference: Array) -> float | None:
    """The e_cut that the density shows, if it is lower than the basis's."""
    end = _spectrum_end(basis, reference)
    return None if end is None or end / 8 > 0.98 * basis.e_cut else end / 8 * (1 + 1e-9)


def _other_mesh(basis: PlaneWaveBasis) -> PlaneWaveBasis:
    """A third as fine; two thirds for atoms, whose meshes are coarse already; or else one point finer."""
    step, finest = basis.settings.mesh_ratio, max(basis.n_bvk)
    pairs = zip(basis.n_bvk, basis.system.periodic, strict=True)
    coarser = [max(math.ceil(n / step), min(n, 2)) if finest > 2 else n + periodic for n, periodic in pairs]
    return basis.with_mesh(tuple(coarser))


def _on_other_basis(inverter: Inverter, solution: Solution, other: PlaneWaveBasis) -> Iterate:
    # The penalty magnifies an error of the density by up to 1/ε.
    accuracy = min(1e-6, 1e-3 * solution.problem.epsilon) * (100 if other.settings.has_dear_states else 1)
    iterate = solution.iterate
    return inverter.on(other).electrons.ground_state(iterate.potential, iterate.temperature, None, accuracy)


def _inverted_again(inverter: Inverter, solution: Solution, other: PlaneWaveBasis) -> Array | None:
    """The potential found has bent itself to a density's sudden end, so first order would miss most of it."""
    found = inverter.on(other).solve(solution.problem.changed(basis=other), None, _ROUGH, final=False)
    return None if found.failure else found.v_xc - solution.v_xc


@dataclass(frozen=True)
class Change:
    v_xc: Array
    non_interacting: float  # T_s = E_0[v] - ∫ v ρ follows E_0 at first order


def changes_with_basis(
    inverter: Inverter, solution: Solution, linear: Linearisation
) -> dict[str, Change | None]:
    """For "basis" and "mesh", a generous change; None where there is no other to try."""
    basis = inverter.basis

    def change(make: Callable[[], PlaneWaveBasis], solve_again: bool = False) -> Change | None:
        if solution.problem.coupling:  # another zone would be another calculation altogether
            return None
        try:
            other = make()
            basis.comm.together(other.check_memory)
        except InputError:
            return None
        moved = _on_other_basis(inverter, solution, other)
        found = _inverted_again(inverter, solution, other) if solve_again else None
        if found is None:
            found = linear.response_to(moved.density - solution.iterate.density)
        return Change(_MARGIN * found, _MARGIN * (moved.energy - solution.iterate.energy))

    own = cut_of_density(basis, solution.problem.reference)
    return {
        "basis": change(lambda: basis.with_lower_cut(own or _LOWER_CUT**2 * basis.e_cut), own is not None),
        "mesh": change(lambda: _other_mesh(basis)),
    }
