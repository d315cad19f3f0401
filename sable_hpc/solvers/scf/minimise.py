"""Ground states: Hartree-Fock's, a functional's, and the minimum of the paper's modified energy."""

from dataclasses import replace

import numpy as np

from sable_hpc.basis.field import Field
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError, choice, number
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.smearing import SMEARINGS
from sable_hpc.operators.state import State
from sable_hpc.solvers import diagnostics
from sable_hpc.solvers.linear import eigensolver
from sable_hpc.solvers.progress import Callback, Progress
from sable_hpc.solvers.results import GroundState, Result
from sable_hpc.solvers.scf.diis import DIIS_ERRORS
from sable_hpc.solvers.scf.driver import SelfConsistency
from sable_hpc.solvers.scf.mean_field import START_ACCURACY, MeanField
from sable_hpc.solvers.scf.options import (
    SCF_TOLERANCE,
    check_count,
    check_free_moment,
    check_method,
    iteration_limit,
)
from sable_hpc.solvers.scf.search import Search
from sable_hpc.solvers.starts import starting_moment
from sable_hpc.terms.exchange import check_exchange
from sable_hpc.terms.term import Weights

_AUFBAU_ROUNDS = 3  # a stationary state that breaks the aufbau is left through F's lowest states
_NO_LEVELS = (
    "the state is stationary and its energy holds, but its empty levels, and so its gap, did not converge"
)
_ANISOTROPY = (
    ". With spin-orbit coupling a moment off an axis of symmetry turns very slowly: start it along one, or "
    "raise tolerance"
)
_NOT_AUFBAU = (
    "the state is stationary, but does not fill the lowest levels of its own Fock operator, as when levels "
    'meet at the Fermi energy: set a temperature, or aufbau = "global"'
)


def _resumed(field: MeanField, start: Result) -> State:
    basis = field.basis
    same = np.array_equal(start.basis.m, basis.m) and start.basis.k.whole.shape == basis.k.whole.shape
    if not same or not np.allclose(start.basis.k.whole, basis.k.whole):
        # Orbitals of another mesh or cut-off do not carry over, but their density does.
        return field.initial(basis.symmetrised(basis.vector(start.density_components.on(basis.fields))))
    occupied = int(np.flatnonzero(start.occupations.any(axis=0))[-1]) + 1
    orbitals = Orbitals.from_stored(basis, start.stored_orbitals)
    fock = field.evaluate(orbitals, basis.k.share(start.occupations[:, :occupied]))
    return eigensolver.solve(fock.hamiltonian, field.fill, None, min(START_ACCURACY, 0.01 * fock.residual))


def _lowest(
    solver: SelfConsistency, state: State, tolerance: float, progress: Progress, stability: bool, cold: bool
) -> GroundState:
    limit = left = progress.limit
    account = None
    for attempt in range(_AUFBAU_ROUNDS):
        own = progress.allowing(left)
        if not solver.run(state, tolerance, own, cold=cold and not attempt):
            failure = (
                f"it used all {limit} iteration(s): raise max_iterations, or for a metal set a temperature"
            )
            system = solver.field.basis.system
            failure += _ANISOTROPY * (system.spin_orbit and system.non_collinear)
            return solver.result(solver.last_state(), progress.iterations, failure)
        left = own.limit - own.iterations  # the search's starts have allowances of their own
        saddle = None
        if stability and not solver.field.is_convex:
            search = Search(solver, tolerance, progress)
            search.explore(limit)
            solver, account, saddle = search.best, search.account(), search.failure
        state, has_levels, aufbau = solver.canonical()
        if has_levels and aufbau:
            return solver.result(state, progress.iterations, saddle, account)
    return solver.result(state, progress.iterations, _NO_LEVELS if aufbau else _NOT_AUFBAU, account)


def minimise(
    basis: PlaneWaveBasis,
    *,
    alpha: float = 1.0,
    lambda_h: float = 1.0,
    lambda_x: float = 1.0,
    zeta: float = 0.0,
    reference: Field | None = None,
    gamma: float | None = None,
    functional: str | None = None,
    method: str = "diis",
    diis_error: str = "per-k",
    aufbau: str = "local",
    temperature: float = 0.0,
    smearing: str = "fermi-dirac",
    free_moment: bool = False,
    tolerance: float = SCF_TOLERANCE,
    max_iterations: int | None = None,
    stability: bool = True,
    start: Result | None = None,
    callback: Callback | None = None,
) -> GroundState:
    """Minimise T + α⟨v_ext, ρ⟩ + λ_H E_H + λ_x E_x + (ζ/2)‖ρ - reference‖²_X over density matrices.

    Args:
        basis: The system, its mesh and its cut-off.
        alpha: The share of the external potential.
        lambda_h: The share of the Hartree energy.
        lambda_x: The share of Fock exchange.
        zeta: The weight of the penalty.
        reference: The density that the penalty draws to.
        gamma: Screens the penalty's norm; by default the system's.
        functional: The name of an LDA, a GGA, a meta-GGA or a hybrid, whose energy is added.
        method: "diis", or the paper's "rotation".
        diis_error: "per-k", or "averaged" over k.
        aufbau: "local" fills the same bands at every k, and "global" the lowest levels of the mesh.
        temperature: The width of the smearing, in hartree. Above zero it implies the global aufbau.
        smearing: "fermi-dirac", "gaussian", "methfessel-paxton" or "marzari-vanderbilt".
        free_moment: Whether both spins share one Fermi level, so that the state finds its own `moment`. It
            needs a temperature, and starts from the atoms' moments if they have any.
        tolerance: On the Frobenius norm of [F, P], in hartree, as a root mean square over k.
        max_iterations: Of one descent.
        stability: Whether to test the minimum, leave saddle points, and try other starts where it is soft.
        start: An earlier result in the same cell, on any mesh and cut-off.
        callback: Gets each iteration's `solver`, `iteration` and `residual`.

    Returns:
        The `GroundState`. Check its `converged`.
    """
    weights = Weights(
        alpha=number("alpha", alpha),
        lambda_h=number("lambda_h", lambda_h),
        lambda_x=number("lambda_x", lambda_x),
        zeta=number("zeta", zeta, least=0),
        gamma=basis.system.gamma if gamma is None else number("gamma", gamma, above=0),
    )
    if weights.zeta and reference is None:
        raise InputError("zeta > 0 needs a reference density")
    if functional is not None and weights.lambda_x:
        raise InputError("a functional takes the place of exchange: set lambda_x = 0")
    named = None if functional is None else functional_named(functional)
    if named is not None and named.exact_exchange is not None:
        weights = replace(weights, lambda_x=1.0)
    if weights.lambda_x:
        check_exchange(basis)
    choice("aufbau", aufbau, ("local", "global"))
    choice("diis_error", diis_error, DIIS_ERRORS)
    kind = SMEARINGS[choice("smearing", smearing, SMEARINGS)]
    number("temperature", temperature, least=0)
    number("tolerance", tolerance, above=0)
    check_method(basis, choice("method", method, ("diis", "rotation")), diis_error, aufbau, temperature)
    if (weights.lambda_x and named is None) or basis.system.unpaired is not None:
        check_count(basis, temperature)
    free_moment = free_moment and not basis.system.has_spinors  # whose moment is always free
    if free_moment:
        check_free_moment(temperature, functional)
        basis = basis.with_unpaired(starting_moment(basis.system))
    progress = Progress(method, iteration_limit(method, max_iterations), callback)
    basis.check_memory()
    if weights.lambda_x:
        diagnostics.announce_exchange(basis)
    meter = diagnostics.Meter(basis)
    with basis.working():
        target = None if reference is None else basis.fields.adopt(reference)
        if target is not None:  # it says nothing of the spins, and may lack the crystal's symmetry
            basis = basis.with_one_potential().with_symmetry_of([target])[0]
        field = MeanField(
            basis,
            weights,
            target,
            aufbau=aufbau,
            temperature=temperature,
            smearing=kind,
            functional=named,
            free_moment=bool(free_moment),
        )
        state = field.initial() if start is None else _resumed(field, start)
        solver = SelfConsistency(field, method, diis_error)
        result = _lowest(solver, state, tolerance, progress, stability, cold=start is None)
        notes = diagnostics.filling_notes(result, field.local, field.exchange is not None)
        if free_moment:
            basis = basis.with_unpaired(result.moment)
        return replace(result, basis=basis.with_spheres(result.basis.spheres), **meter.account(result, notes))


def hartree_fock(
    basis: PlaneWaveBasis,
    *,
    method: str = "diis",
    diis_error: str = "per-k",
    aufbau: str = "local",
    temperature: float = 0.0,
    smearing: str = "fermi-dirac",
    tolerance: float = SCF_TOLERANCE,
    max_iterations: int | None = None,
    stability: bool = True,
    start: Result | None = None,
    callback: Callback | None = None,
) -> GroundState:
    """The Hartree-Fock ground state with time-reversal symmetry: the minimum of T + V + E_H + E_x.

    It is unrestricted if the system gives `unpaired`. With the Coulomb interaction, the singular term of
    exchange is the Madelung potential of a probe charge.

    Args:
        basis: The system, its mesh and its cut-off.
        method: "diis", or the paper's "rotation".
        diis_error: "per-k", or "averaged" over k.
        aufbau: "local" fills the same bands at every k, and "global" the lowest levels of the mesh.
        temperature: The width of the smearing, in hartree.
        smearing: Its kind. This and the rest are as for `minimise`.
        tolerance: On the norm of [F, P], in hartree.
        max_iterations: Of one descent.
        stability: Whether to test the minimum.
        start: An earlier result in the same cell.
        callback: Gets each iteration.
    """
    return minimise(**locals())


def kohn_sham(
    basis: PlaneWaveBasis,
    *,
    functional: str = "lda",
    aufbau: str = "local",
    temperature: float = 0.0,
    smearing: str = "fermi-dirac",
    free_moment: bool = False,
    tolerance: float = SCF_TOLERANCE,
    max_iterations: int | None = None,
    stability: bool = True,
    start: Result | None = None,
    callback: Callback | None = None,
) -> GroundState:
    """The Kohn-Sham ground state of a `functional`: the minimum of T + V + E_H + E_xc.

    Args:
        basis: The system, in three dimensions, with its mesh and its cut-off.
        functional: "lda", "pbe" and "pbe0" are built in. Any other LDA, GGA, meta-GGA or hybrid of libxc,
            such as "r2scan" or "hse06", needs the extra `pyscf`.
        aufbau: "local" fills the same bands at every k, and "global" the lowest levels of the mesh.
        temperature: The width of the smearing, in hartree.
        smearing: Its kind. This and the rest are as for `minimise`.
        free_moment: Whether both spins share one Fermi level, so that the state finds its own `moment`. It
            needs a temperature, and starts from the atoms' moments if they have any.
        tolerance: On the norm of [F, P], in hartree.
        max_iterations: Of one descent.
        stability: Whether to test the minimum.
        start: An earlier result in the same cell.
        callback: Gets each iteration.
    """
    return minimise(**locals(), lambda_x=0.0)
