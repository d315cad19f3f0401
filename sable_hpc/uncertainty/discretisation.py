"""How far a density from another mesh, or another cut-off, would have led the inversion astray."""

import math
from collections.abc import Callable

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.dual.linearisation import Linearisation
from sable_hpc.dual.maximiser import Maximiser
from sable_hpc.dual.solution import Solution
from sable_hpc.errors import InputError
from sable_hpc.runtime.backend import Array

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


def changes_with_basis(solution: Solution, linear: Linearisation) -> dict[str, tuple[Array, float] | None]:
    """For "basis" and "mesh", a generous change of v_xc and of T_s; None where there is no other to try."""
    problem, iterate, basis = solution.problem, solution.iterate, solution.problem.basis
    # The penalty magnifies an error of the density by up to 1/ε.
    accuracy = min(1e-6, 1e-3 * problem.epsilon) * (100 if basis.settings.has_dear_states else 1)

    def change(make: Callable[[], PlaneWaveBasis], solve_again: bool = False) -> tuple[Array, float] | None:
        try:
            other = make()
            basis.comm.together(other.check_memory)
        except InputError:
            return None
        if (model := solution.model.on(other)) is None:
            return None
        moved = model.ground_state(iterate.potential, iterate.temperature, None, accuracy)
        energy = _MARGIN * (moved.energy - iterate.energy)  # T_s = E_0[v] - ∫ v ρ follows E_0 at first order
        if solve_again:  # the potential has bent itself to the density's sudden end, far beyond first order
            maximiser = Maximiser(model, solution.temperature)
            again = maximiser.solve(problem.changed(basis=other), None, _ROUGH, final=False)
            if not again.failure:
                return _MARGIN * (again.v_xc - solution.v_xc), energy
        return _MARGIN * linear.response_to(moved.density - iterate.density), energy

    own = cut_of_density(basis, problem.reference)
    return {
        "basis": change(lambda: basis.with_lower_cut(own or _LOWER_CUT**2 * basis.e_cut), own is not None),
        "mesh": change(lambda: _other_mesh(basis)),
    }
