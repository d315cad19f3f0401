"""The ground states of FCI and of CCSD. One rank solves, and the others follow its iterations."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.symmetry import SpaceGroup
from sable_hpc.errors import integer, number
from sable_hpc.operators.zone import Zone
from sable_hpc.solvers.correlated.determinants import Determinants, mean_field_orbitals
from sable_hpc.solvers.correlated.many_body import MAX_ITERATIONS, ManyBody
from sable_hpc.solvers.correlated.one_particle import energy_parts, natural_state, periodicity_notes
from sable_hpc.solvers.correlated.size import check_size
from sable_hpc.solvers.diagnostics import Meter
from sable_hpc.solvers.progress import Callback, Progress
from sable_hpc.solvers.results import Energies, GroundState, describe
from sable_hpc.solvers.scf.minimise import hartree_fock

Report = Callable[[float], None]
_SMALL_GAP = 1e-3  # hartree
_LARGE_AMPLITUDE = 0.3  # past it a second determinant rivals the first


@dataclass(frozen=True)
class _Found:
    matrices: np.ndarray  # (spin, orbital, orbital)
    energy: float  # of the zone
    residual: float
    converged: bool
    gap: float
    tested: str
    notes: list[str]


def _full_ci(zone: Zone, core: np.ndarray, tolerance: float, limit: int, report: Report) -> _Found:
    space = Determinants(zone, mean_field_orbitals(zone, core, 1.0))
    level = ManyBody(space, core, 1.0).ground_level(tolerance, None, report, limit)
    each = [space.density_matrices(state.vector, state.vector) for state in level.states]
    notes = periodicity_notes(zone, each)
    if len(each) > 1:
        times = f"{'' if level.gap else 'at least '}{len(each)} times"
        notes.insert(
            0, f"the ground state is degenerate, {times}: the density is that of their equal ensemble"
        )
    residual = max(state.residual for state in level.states)
    tested = "the lowest state with these counts of up and down; the gap is to the next"
    gap = level.gap * (len(each) == 1)
    return _Found(
        np.mean(each, axis=0), level.states[0].energy, residual, residual <= 2 * tolerance, gap, tested, notes
    )


def _determinant(zone: Zone, core: np.ndarray, start: np.ndarray) -> Any:
    """PySCF's Hartree-Fock, from the density matrices of ours."""
    from pyscf import ao2mo, gto, scf

    molecule, paired = gto.M(verbose=0), zone.basis.k.spins == 1
    molecule.nelec, molecule.incore_anyway, molecule.max_memory = zone.electrons, True, 1e9
    solver = scf.hf.RHF(molecule) if paired else scf.uhf.UHF(molecule)
    solver.get_hcore, solver.get_ovlp = lambda *_: core[0], lambda *_: np.eye(zone.size)
    solver._eri = ao2mo.restore(8, zone.integrals(np.eye(zone.size)), zone.size)
    solver.chkfile, solver.conv_tol, solver.conv_tol_grad = None, 1e-11, 1e-8
    solver.kernel(start.sum(axis=0) if paired else start)
    return solver


def _coupled_cluster(
    zone: Zone, core: np.ndarray, start: np.ndarray, tolerance: float, limit: int, report: Report
) -> _Found:
    from pyscf import cc

    determinant, changes = _determinant(zone, core, start), [0.0]
    solver = cc.CCSD(determinant)
    solver.conv_tol, solver.conv_tol_normt, solver.max_cycle = tolerance, tolerance, limit
    solver.incore_complete, solver.diis_space = True, 10

    def follow(inner: dict[str, Any]) -> None:
        old, new = (solver.amplitudes_to_vector(inner["t1" + age], inner["t2" + age]) for age in ("", "new"))
        changes.append(float(np.linalg.norm(new - old)))
        report(changes[-1])

    solver.callback, integrals = follow, solver.ao2mo()
    solver.kernel(eris=integrals)
    solver.solve_lambda(eris=integrals)
    matrices = np.array(solver.make_rdm1(ao_repr=True))
    matrices = matrices if matrices.ndim == 3 else np.stack([matrices / 2] * 2)
    levels, filled = np.array(determinant.mo_energy), np.array(determinant.mo_occ) > 0
    gap, notes = (
        max(0.0, float(levels[~filled].min() - levels[filled].max())),
        periodicity_notes(zone, [matrices]),
    )
    largest = float(np.abs(solver.amplitudes_to_vector(solver.t1, solver.t2)).max(initial=0))
    if sum(zone.electrons) > 2 and (gap < _SMALL_GAP or largest > _LARGE_AMPLITUDE):
        notes.append(
            f"the state is degenerate or nearly so, and CCSD unreliable: the Hartree-Fock gap is {gap:.1e} "
            f"hartree, and the largest amplitude {largest:.2f}"
        )
    converged = bool(determinant.converged and solver.converged and solver.converged_lambda)
    tested = "the density is that of the Λ equations, without orbital relaxation; the gap is Hartree-Fock's"
    return _Found(matrices, solver.e_tot + zone.self_energy, changes[-1], converged, gap, tested, notes)


def _on_one_rank(zone: Zone, progress: Progress, goal: float, work: Callable[[Report], _Found]) -> _Found:
    comm = zone.basis.comm
    if comm.rank == 0:
        return comm.broadcast(work(lambda residual: progress.step(comm.broadcast(residual), goal=goal)))
    message: Any
    while not isinstance(message := comm.broadcast(None), _Found):
        progress.step(message, goal=goal)
    return message


def _solve(
    basis: PlaneWaveBasis,
    method: str,
    tolerance: float,
    max_iterations: int | None,
    callback: Callback | None,
) -> GroundState:
    number("tolerance", tolerance, above=0)
    limit = MAX_ITERATIONS if max_iterations is None else integer("max_iterations", max_iterations, least=1)
    basis.comm.together(lambda: check_size(basis, method))
    meter, progress, zone = Meter(basis), Progress(method, sys.maxsize, callback), Zone(basis)
    start = None
    if method == "ccsd":
        first = hartree_fock(basis.with_group(SpaceGroup.trivial()), callback=callback)
        start = zone.density_matrices(first.orbitals, first.occupations, first.basis)
    with basis.working():
        external = basis.external
        core = zone.one_body(basis.backend.to_host(external))
        found = _on_one_rank(
            zone,
            progress,
            tolerance,
            lambda report: (
                _full_ci(zone, core, tolerance, limit, report)
                if start is None
                else _coupled_cluster(zone, core, start, tolerance, limit, report)
            ),
        )
        matrices = found.matrices
        density = basis.symmetrised(basis.backend.to_device(zone.density(matrices, basis.spin.components)))
        state = natural_state(zone, matrices, external, 1.0, found.gap, found.residual)
        energy = Energies(energy_parts(zone, matrices, found.energy - float((matrices * core).sum())))
        common: dict[str, Any] = describe(state, density)
        common["gap"] = found.gap
        result = GroundState(
            **common,
            method=method,
            converged=found.converged,
            failure=None
            if found.converged
            else "it fell short of the tolerance: raise max_iterations or tolerance",
            iterations=progress.iterations,
            residual=found.residual,
            temperature=0.0,
            energy=energy,
            value=energy.total,
            alpha=1.0,
            gamma=basis.system.gamma,
            lambda_h=1.0,
            lambda_x=1.0,
            zeta=0.0,
            v_local_components=basis.spin_field(external),
            stability=found.tested,
        )
        return replace(result, **meter.account(result, found.notes))


def fci(
    basis: PlaneWaveBasis,
    *,
    tolerance: float = 1e-11,
    max_iterations: int | None = None,
    callback: Callback | None = None,
) -> GroundState:
    """The exact ground state of the whole Born-von Karman supercell, in the plane waves of `basis`.

    It needs the extra `pyscf`, and refuses at once what is too large.

    Args:
        basis: The system, its mesh and its cut-off. Without atoms, an even mesh must be shifted.
        tolerance: On the norm of (H - E) Ψ, in hartree.
        max_iterations: By default 300.
        callback: Gets each iteration's `solver`, `iteration` and `residual`.

    Returns:
        A `GroundState`, with energies per cell and the fullest natural orbitals. Check its `converged`.
    """
    return _solve(basis, "fci", tolerance, max_iterations, callback)


def ccsd(
    basis: PlaneWaveBasis,
    *,
    tolerance: float = 1e-9,
    max_iterations: int | None = None,
    callback: Callback | None = None,
) -> GroundState:
    """Coupled cluster with singles and doubles in the supercell, with the density of its Λ equations.

    Args:
        basis: As for `fci`. With `unpaired`, the reference determinant is unrestricted.
        tolerance: On the change of the amplitudes in one iteration.
        max_iterations: By default 300.
        callback: Gets each iteration's `solver`, `iteration` and `residual`.

    Returns:
        A `GroundState`, as from `fci`.
    """
    return _solve(basis, "ccsd", tolerance, max_iterations, callback)
