"""The random-phase approximation as users ask for it: its potential with its gaps, or its energy alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sable_hpc.analysis.quasiparticles import gaps_within_spins, quasiparticle_gaps
from sable_hpc.basis.error_band import COVERAGE, as_band, half_widths
from sable_hpc.basis.field import Field
from sable_hpc.basis.grid import from_hartley
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.basis.spread import Spread, covered_waves
from sable_hpc.errors import InputError, integer, number
from sable_hpc.model.functionals import LDA_X
from sable_hpc.observables.levels import hamiltonian_at
from sable_hpc.references.given import CalculatedDensity
from sable_hpc.references.source import Computed
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers import diagnostics
from sable_hpc.solvers.occupations import has_whole_bands
from sable_hpc.solvers.progress import Callback, log
from sable_hpc.solvers.random_phase import RandomPhase
from sable_hpc.solvers.results import Energies, GroundState, Result
from sable_hpc.solvers.rpa import plan as plans
from sable_hpc.solvers.rpa.correlation import correlation
from sable_hpc.solvers.rpa.local import baseline, short_waves
from sable_hpc.solvers.rpa.long_waves import sheet_of
from sable_hpc.solvers.rpa.potential import OnMesh
from sable_hpc.solvers.rpa.rounds import Rounds, combined, settled
from sable_hpc.solvers.rpa.screening import LEAST_GAP, NEEDS_GAP, Pairing
from sable_hpc.solvers.scf.oep import oep
from sable_hpc.solvers.scf.options import refuse_spinors
from sable_hpc.terms.exchange import check_exchange

_TOLERANCES = {True: 3e-3, False: 1e-5}  # hartree, with atoms and without
_ROUNDS = 30
_ENERGY_ACCURACY = 1e-7  # of the integral over frequencies, for the energy alone
_WHOLE = 1e-3  # of an electron, by which a smearing may miss an insulator's moment
_SYMMETRIC = 1e-3  # of a calculation's density, by which it may lack a symmetry of its atoms


def check_rpa(basis: PlaneWaveBasis) -> None:
    """Refuse at once what is known to be out of reach."""
    check_exchange(basis)
    refuse_spinors(basis, "RPA")
    if not has_whole_bands(basis):
        raise InputError(
            f"{NEEDS_GAP}, and these {basis.system.electrons:g} electrons fill no whole bands, as in a "
            "metal. For a magnetic insulator give a whole number as unpaired"
        )
    if not basis.system.strength:
        raise InputError("RPA needs an interaction, and strength is 0")
    sheet_of(basis)


def start_of(basis: PlaneWaveBasis, density: CalculatedDensity) -> tuple[PlaneWaveBasis, SpinField]:
    """A calculation's basis with the whole moment and the symmetry of its density; and that density."""
    if (moment := basis.system.unpaired) is not None and abs(moment - round(moment)) < _WHOLE:
        basis = basis.with_unpaired(round(moment))
    check_rpa(basis)
    if density.levels is not None and density.levels.gap == 0:
        raise InputError(f"{NEEDS_GAP}, and the calculation's bands are a metal's")
    given = SpinField.of(density, density.magnetisation).on(basis.fields)
    return basis.with_symmetry_of(given.components, _SYMMETRIC)[0], given


def _first_state(
    basis: PlaneWaveBasis, start: GroundState | SpinField | None, tolerance: float
) -> tuple[GroundState, Array]:
    """LDA's for a solid, and the exchange-only OEP's for a model; and its potential beyond the baseline."""
    beyond, given = 0 * basis.g_squared, start.density_components if isinstance(start, GroundState) else start
    if isinstance(start, GroundState) and start.ledger:
        return replace(start, basis=basis, converged=True, failure=None), beyond
    if isinstance(start, GroundState) and start.rpa is not None:
        own, potential = (
            basis.symmetrised(basis.vector(each.on(basis.fields)))
            for each in (start.density_components, start.v_local_components)
        )
        beyond = (
            potential - basis.external - basis.hartree_kernel * own - baseline(basis, own, with_core=True)[1]
        )
    elif not basis.system.atoms:
        found = oep(
            basis, tolerance=1e-3, max_iterations=30, start=start if isinstance(start, GroundState) else None
        )
        given = found.density_components
        beyond = (
            basis.vector(found.v_local_components)
            - basis.external
            - basis.hartree_kernel * basis.vector(given)
        )
    density = None if given is None else basis.symmetrised(basis.vector(given.on(basis.fields)))
    state = settled(basis, beyond * basis.varying, density, 1e-3 * tolerance)
    if state.gap < LEAST_GAP or min(gap.value for gap in gaps_within_spins(state)) < LEAST_GAP:
        raise InputError(
            f"{NEEDS_GAP}, and the {'LDA' if basis.system.atoms else 'OEP'} that it starts from has no gap"
        )
    return state, beyond * basis.varying


def _announce(rounds: Rounds) -> None:
    basis, plan = rounds.basis, rounds.plan
    size = basis.size_on(basis.comm.size)
    needed = size.bytes + max(each.bytes for each in rounds.costs.values())
    available, where = basis.backend.memory(basis.comm)
    if basis.comm.max(needed > available):
        raise InputError(
            f"RPA needs about {needed / 1e9:.3g} GB per rank, but {where} has {available / 1e9:.3g} GB for "
            "each. Lower response_cut, response_mesh or e_cut, or use more nodes"
        )
    minutes = plans.seconds_for(basis, rounds.operations) / 60
    if basis.comm.rank == 0:
        whole = needed + size.peak_bytes - size.bytes
        length = f"{minutes / 60:,.1f} hours" if minutes > 120 else f"{math.ceil(minutes)} minute(s)"
        log.info(
            f"RPA: the response has the mesh {'×'.join(map(str, plan.mesh))} and a cut-off of {plan.cut:g} "
            f"hartree. It will take roughly {length}, and {whole / 1e9:.2g} GB per rank"
        )


def _part_errors(rounds: Rounds, on_host: np.ndarray) -> dict[str, Any]:
    """Those of exchange and of correlation, which largely cancel in their sum."""
    basis, parts = rounds.basis, np.array(list(rounds.half_widths(rounds.compared).values()))
    density, found = rounds.vector("density"), dict[str, Any]()
    for place, (energy, name) in enumerate((("exchange", "v_x"), ("correlation", "v_c"))):
        changes = [basis.backend.to_device(each) for each in parts[:, place, 1:]]
        by_spin = zip(
            *(basis.spin_field(each * covered_waves(basis)).potentials() for each in changes), strict=True
        )
        widths = [
            half_widths([np.asarray(each) / COVERAGE for each in own], np.asarray(rounds.state.density))
            for own in by_spin
        ]
        found[f"{energy}_error"] = float(np.linalg.norm(parts[:, place] @ on_host))
        found[f"{name}_error"] = math.hypot(*map(Spread(basis, density), changes))
        found[f"{name}_band"] = as_band(np.max(widths, axis=0), basis.fields)
    return found | {"energy_error": float(np.linalg.norm(parts.sum(axis=1) @ on_host))}


def _result(rounds: Rounds, failure: str | None) -> GroundState:
    basis, plan, state, density = rounds.basis, rounds.plan, rounds.state, rounds.vector("density")
    on_host = np.r_[1.0, basis.system.cell.volume * basis.backend.to_host(density)]
    value, errors = combined(plan.value, rounds.values), rounds.potential_errors()
    whole, exchange = baseline(basis, density)[0], baseline(basis, density, LDA_X)[0]
    of_exchange, of_correlation = (value @ on_host).tolist()
    energies = {
        **state.energy,
        "exchange": exchange + of_exchange,
        "correlation": whole - exchange + of_correlation,
    }
    # Between the core and the valence electrons LDA stays, as in the atom that the pseudopotential is of.
    if abs(of_core := energies.pop("xc", 0.0) - whole) > 1e-10:
        energies["xc"] = of_core
    with_core, v_x = baseline(basis, density, LDA_X, with_core=True)
    record = RandomPhase(
        response_mesh=plan.mesh,
        response_cut=plan.cut,
        remainder=rounds.remainder,
        exchange=with_core + of_exchange,
        **_part_errors(rounds, on_host),
        v_x_components=basis.spin_field(v_x * basis.varying + basis.backend.to_device(value[0, 1:])),
        parts=tuple(errors),
        changes=from_hartley(basis.by_component(np.array(list(errors.values())))) / COVERAGE,
        **({} if failure else quasiparticle_gaps(rounds)),
    )
    return replace(
        state,
        converged=failure is None,
        failure=failure,
        iterations=rounds.count,
        residual=rounds.residual,
        energy=Energies(energies),
        value=Energies(energies).total,
        rpa=record,
        ledger={},
    )


def rpa(
    basis: Any,
    *,
    response_mesh: int | Sequence[int] | None = None,
    response_cut: float | None = None,
    remainder: bool = True,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    start: Any = None,
    callback: Callback | None = None,
) -> GroundState:
    """The self-consistent optimised potential of exact exchange and RPA correlation, for an insulator.

    Args:
        basis: The system, its mesh and its cut-off; or a `Calculation`, which has them. With `unpaired`,
            each spin gets its own potential.
        response_mesh: The k-points of the response: one number, or one per direction. By default it follows
            from the cell and the gap.
        response_cut: The cut-off of the response's plane waves, on |q + G|² / 2, in hartree. By default it is
            two thirds of e_cut, or less.
        remainder: Whether to add, in the local-density approximation, the rest beyond it and what RPA misses
            in the uniform gas, as RPA+ does. False gives plain RPA.
        tolerance: On the change of v_xc in one round, as a density-weighted rms in hartree. By default it
            is 3e-3 with atoms, and else 1e-5.
        max_iterations: The most rounds; by default 30.
        start: An earlier ground state in the same cell. RPA's own goes on from its potential.
        callback: Gets `solver`, `iteration` and `residual` after each q.

    Returns:
        A `GroundState` with `v_x`, `v_c`, `discontinuity` and `quasiparticle_gap`. Its gap is the Kohn-Sham
        one. `invert` adds the potential's band and all else that an inversion has. Check its `converged`.
    """
    if isinstance(getattr(basis, "density", None), CalculatedDensity):
        basis, own = start_of(basis.basis, basis.density)
        start = start or own
    if not isinstance(basis, PlaneWaveBasis):
        raise InputError(
            f"rpa takes a basis, or what read_calculation returns, but not a {type(basis).__name__}"
        )
    if not isinstance(start, GroundState | SpinField | None):
        raise InputError(f"start must be a GroundState, not {type(start).__name__}")
    check_rpa(basis)
    mesh, cut = plans.checked_mesh(basis, response_mesh), plans.checked_cut(basis, response_cut)
    goal = (
        _TOLERANCES[bool(basis.system.atoms)]
        if tolerance is None
        else number("tolerance", tolerance, above=0)
    )
    limit = _ROUNDS if max_iterations is None else integer("max_iterations", max_iterations, least=1)
    basis.check_memory()
    meter = diagnostics.Meter(basis)
    with basis.working():
        state, beyond = _first_state(basis, start, goal)
        scales = state.ledger.get("scales", np.array([state.direct_gap, state.energy.kinetic]))
        state = replace(state, ledger=state.ledger | {"scales": basis.comm.broadcast(scales)})
        plan = plans.Plan.chosen(basis, mesh, cut, *state.ledger["scales"].tolist())
        rounds = Rounds(state, beyond, plan, bool(remainder), goal, callback)
        _announce(rounds)
        failure = None if rounds.run(limit) else f"it used all {limit} round(s): raise max_iterations"
        result = _result(rounds, rounds.state.failure or failure)
        return replace(result, **meter.account(result, diagnostics.filling_notes(result, True, False)))


class RandomPhaseSource(Computed):
    """`density` is a calculation's, to start from."""

    kind, title = "rpa", "RPA"

    def __init__(self, density: SpinField | None, **options: Any) -> None:
        self.density, self.options = density, options

    def check(self, basis: PlaneWaveBasis) -> None:
        check_rpa(basis)
        plans.checked_mesh(basis, self.options.get("response_mesh"))
        plans.checked_cut(basis, self.options.get("response_cut"))

    def solve(
        self, basis: PlaneWaveBasis, start: GroundState | None, callback: Callback | None
    ) -> GroundState:
        return rpa(basis, **self.options, start=start or self.density, callback=callback)


@dataclass(frozen=True, kw_only=True, eq=False)
class RpaEnergy:
    """Of given Kohn-Sham states, in hartree per cell.

    Attributes:
        exchange: E_x on the response's mesh.
        correlation: Plain RPA's E_c.
        remainder: The local correlation beyond the cut-off, which may be added to that.
        derivatives: δE_c/δv_s per bohr^d, with zero mean: one field, or those of up and down.
    """

    exchange: float
    correlation: float
    remainder: float
    derivatives: tuple[Field, ...]


def rpa_energy(
    state: Result,
    *,
    response_mesh: int | Sequence[int] | None = None,
    response_cut: float | None = None,
    head: bool = True,
) -> RpaEnergy:
    """Exact exchange and RPA correlation of the states of a local potential, which is left as it is.

    Args:
        state: A ground state with a local potential, such as LDA's, or an inversion.
        response_mesh: As for `rpa`.
        response_cut: Likewise.
        head: Whether to add Coulomb's term at q + G = 0, as its limit. Some codes leave it out.
    """
    if (
        not isinstance(state, Result)
        or state.is_correlated
        or not getattr(state, "has_local_potential", True)
    ):
        raise InputError("rpa_energy takes an inversion, or a ground state with a local potential")
    solved: Any = state
    basis = state.basis
    check_rpa(basis)
    if state.gap is not None and state.direct_gap < LEAST_GAP:
        raise InputError(f"{NEEDS_GAP}, and these bands have no gap")
    mesh = plans.checked_mesh(basis, response_mesh) or plans.default_mesh(basis, state.direct_gap)
    cut = plans.checked_cut(basis, response_cut) or plans.default_cut(basis, state.energy.kinetic)
    with basis.working():
        pairing = Pairing(plans.on_mesh(basis, mesh))
        on = OnMesh(pairing, hamiltonian_at(solved, basis).potential, 1e-5)
        found = correlation(on.screening, cut, head, _ENERGY_ACCURACY)
        return RpaEnergy(
            exchange=on.exchange.energy + found.head_energy,
            correlation=found.energy,
            remainder=short_waves(basis, basis.vector(state.density_components), cut)[0],
            derivatives=basis.spin_field(found.derivative).densities(),
        )
