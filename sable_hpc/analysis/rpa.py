"""The random-phase approximation as users ask for it: its potential with its gaps, or its energy alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.basis.field import Field
from sable_hpc.basis.grid import from_hartley
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.errors import InputError, integer, number
from sable_hpc.model.functionals import LDA_X
from sable_hpc.observables.band_edges import FundamentalGap, dispersive_axes
from sable_hpc.observables.levels import hamiltonian_at
from sable_hpc.references.given import CalculatedDensity
from sable_hpc.references.source import Computed
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers import diagnostics
from sable_hpc.solvers.occupations import has_whole_bands
from sable_hpc.solvers.progress import Callback, log
from sable_hpc.solvers.results import Energies, GroundState, RandomPhase, Result
from sable_hpc.solvers.rpa import plan as plans
from sable_hpc.solvers.rpa.correlation import correlation
from sable_hpc.solvers.rpa.local import baseline, short_waves
from sable_hpc.solvers.rpa.long_waves import sheet_of
from sable_hpc.solvers.rpa.potential import OnMesh
from sable_hpc.solvers.rpa.rounds import Rounds, combined, settled
from sable_hpc.solvers.rpa.screening import LEAST_GAP, NEEDS_GAP, Pairing
from sable_hpc.solvers.rpa.self_energy import Edge, self_energies
from sable_hpc.solvers.scf.oep import oep
from sable_hpc.solvers.scf.options import refuse_spinors
from sable_hpc.terms.exchange import check_exchange

_TOLERANCES = {True: 3e-3, False: 1e-5}  # hartree, with atoms and without
_ROUNDS = 30
_LEFT_BY_LAST_ROUND = 0.2  # of its change. The next round of a solid makes a tenth of it, or less.
_THROUGH_SCREENING = 0.5  # of a change of the Kohn-Sham gap, at most, reaches the quasiparticles'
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
    if not basis.system.atoms:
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
    if state.gap < LEAST_GAP or min(gap.value for gap in _gaps(state)) < LEAST_GAP:
        raise InputError(
            f"{NEEDS_GAP}, and the {'LDA' if basis.system.atoms else 'OEP'} that it starts from has no gap"
        )
    return state, beyond * basis.varying


def _gaps(state: GroundState) -> list[FundamentalGap]:
    """Of each spin that has electrons."""
    filled = [round(each) for each in state.basis.system.bands_filled]
    alone = ([count * (i == spin) for i, count in enumerate(filled)] for spin in np.flatnonzero(filled))
    return [FundamentalGap(state, counts, dispersive_axes(state), tied=False) for counts in alone]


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
        length = f"{minutes / 60:,.1f} hours" if minutes > 120 else f"{minutes:.1f} minute(s)"
        log.info(
            f"RPA: the response has a {'×'.join(map(str, plan.mesh))} mesh and a cut-off of {plan.cut:g} "
            f"hartree. It will take roughly {length}, and {whole / 1e9:.2g} GB per rank"
        )


def _half_widths(
    rounds: Rounds, values: dict[plans.Resolution, np.ndarray], order: float = plans.POTENTIAL_ORDER
) -> dict[str, np.ndarray]:
    return {name: combined(terms, values) for name, terms in rounds.plan.errors(order).items()}


def _potential_errors(rounds: Rounds) -> dict[str, np.ndarray]:
    """Changes of v_xc, each as large as one part's half-width."""
    found = {name: each[:, 1:].sum(axis=0) for name, each in _half_widths(rounds, rounds.values).items()}
    return found | {"solver": _LEFT_BY_LAST_ROUND * rounds.change}


def _quasiparticles(rounds: Rounds) -> dict[str, float]:
    """The gaps of `RandomPhase`. The quasiparticles of both spins are on one scale."""
    basis, density = rounds.basis, rounds.vector("density")
    volume, to_host = basis.system.cell.volume, basis.backend.to_host
    gaps = _gaps(rounds.state)
    if not all(gap.converged and gap.value > LEAST_GAP for gap in gaps):
        return {}
    extrema = [each for gap in gaps for each in (gap.valence, gap.conduction)]
    screening = OnMesh(rounds.pairings[rounds.plan.mesh], rounds.vector("v_local"), 1.0).screening
    edges = [Edge.at(screening, each.spin, each.k, place % 2 == 0) for place, each in enumerate(extrema)]
    means = volume * np.array([edge.density for edge in edges])

    def of_resolution(on: OnMesh, cut: float, name: str) -> np.ndarray:
        found = self_energies(on.screening, edges, cut, rounds.ledger, name).sum(axis=1)
        return found + means @ to_host(short_waves(basis, density, cut)[1]) if rounds.remainder else found

    sigmas = rounds.each("self-energy", rounds.plan.resolutions, of_resolution, with_derivative=False)
    levels = np.array([each.level for each in extrema])
    v_xc = to_host(baseline(basis, density)[1]) + rounds.beyond
    shifted = levels + combined(rounds.plan.value, sigmas) - means @ v_xc
    of_sigma, changes = _half_widths(rounds, sigmas, plans.SELF_ENERGY_ORDER), _potential_errors(rounds)

    def apart(values: np.ndarray, top: int, bottom: int) -> tuple[float, np.ndarray, list[float], float]:
        """A gap; its errors from v_xc, and from Σ; and that of the search."""
        moves = np.array([(means[bottom] - means[top]) @ each for each in changes.values()])
        search = math.hypot(extrema[top].error, extrema[bottom].error)
        return (
            values[bottom] - values[top],
            moves,
            [each[bottom] - each[top] for each in of_sigma.values()],
            search,
        )

    def least_within_spins(values: np.ndarray) -> tuple[int, int]:
        top = 2 * int((values[1::2] - values[::2]).argmin())
        return top, top + 1

    gap, moves, _, search = apart(levels, *least_within_spins(levels))
    found = {"fundamental_gap": gap, "fundamental_gap_error": math.hypot(*moves, search)}
    wanted = {"quasiparticle_gap": least_within_spins(shifted)}
    if len(gaps) == 2:
        wanted["spin_flip_gap"] = min((0, 3), (2, 1), key=lambda pair: shifted[pair[1]] - shifted[pair[0]])
    for name, pair in reversed(wanted.items()):
        value, own, of_self_energy, search = apart(shifted, *pair)
        found |= {
            name: value,
            f"{name}_error": math.hypot(*_THROUGH_SCREENING * own, *of_self_energy, search),
        }
    # To first order the quasiparticles do not feel an error of v_xc, so the discontinuity takes it.
    found |= {"discontinuity": value - gap, "discontinuity_error": math.hypot(*moves, *of_self_energy)}
    return {name: basis.comm.broadcast(float(each)) for name, each in found.items()}


def _result(rounds: Rounds, failure: str | None) -> GroundState:
    basis, plan, state, density = rounds.basis, rounds.plan, rounds.state, rounds.vector("density")
    on_host = np.r_[1.0, basis.system.cell.volume * basis.backend.to_host(density)]
    value, errors = combined(plan.value, rounds.values), _potential_errors(rounds)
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
        energy_error=math.hypot(
            *(each.sum(axis=0) @ on_host for each in _half_widths(rounds, rounds.values).values())
        ),
        v_x_components=basis.spin_field(v_x * basis.varying + basis.backend.to_device(value[0, 1:])),
        parts=tuple(errors),
        changes=from_hartley(basis.by_component(np.array(list(errors.values())))) / COVERAGE,
        **({} if failure else _quasiparticles(rounds)),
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
        response_cut: The response has the waves with |q + G|² / 2 up to this, in hartree. By default it is
            two thirds of e_cut, or less.
        remainder: Whether shorter waves are added in the local-density approximation. False gives plain RPA.
        tolerance: On the change of v_xc in one round, as a density-weighted rms in hartree. By default it
            is 3e-3 with atoms, and else 1e-5.
        max_iterations: The most rounds; by default 30.
        start: An earlier ground state in the same cell.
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
        remainder: The local correlation of the shorter waves, which may be added to that.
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
