"""A whole inversion: ε chosen, the solve, and the analysis around its result."""

from dataclasses import dataclass, replace
from typing import Any

from sable_hpc.analysis import resampling
from sable_hpc.analysis.doubts import (
    cutoff_notes,
    paw_notes,
    representability_notes,
    ripple_notes,
)
from sable_hpc.analysis.findings import Findings, with_notes
from sable_hpc.analysis.guides import default_guide, guide_notes, guide_potential
from sable_hpc.analysis.own_levels import with_own_splitting
from sable_hpc.analysis.results import Inversion
from sable_hpc.analysis.walker import WALK_SHARE, Trail, walk_to_epsilon
from sable_hpc.analysis.withholding import without_withheld
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError, choice, number
from sable_hpc.references.given import CalculatedDensity, as_reference
from sable_hpc.references.occupations import occupation_options, with_occupations_checked
from sable_hpc.references.paw_baseline import baseline_for, takes_paw_route, with_our_count
from sable_hpc.references.source import Reference
from sable_hpc.solvers.diagnostics import Meter, filling_notes
from sable_hpc.solvers.inversion.inverter import Inverter
from sable_hpc.solvers.inversion.result import Solution
from sable_hpc.solvers.occupations import has_whole_bands
from sable_hpc.solvers.progress import Callback, part_of
from sable_hpc.solvers.results import GroundState
from sable_hpc.solvers.scf import minimise


@dataclass(frozen=True, kw_only=True)
class Parameters:
    epsilon: float | str
    alpha: float
    xi: float
    gamma: float
    guide: str | None = None
    coupling: float | None = None  # the inverter's, if W is wanted


def is_split_unasked(kind: str, basis: PlaneWaveBasis) -> bool:
    """Whether the potential of a ground state of this kind is of interest only beside Hartree-Fock's."""
    return kind in ("fci", "ccsd", "oep") and has_whole_bands(basis)


def run_inversion(
    inverter: Inverter,
    reference: Reference,
    parameters: Parameters,
    *,
    hartree_fock: GroundState | None = None,
    callback: Callback | None = None,
    trail: Trail | None = None,
) -> Inversion:
    """`trail` holds and keeps the steps of an automatic choice of ε."""
    basis, meter = inverter.basis, Meter(inverter.basis)
    epsilon, notes = parameters.epsilon, list(reference.notes)
    guide_name = default_guide(reference, epsilon) if parameters.guide is None else parameters.guide
    with basis.working():
        density = basis.vector(reference.components)
        guide = guide_potential(basis, guide_name, density)
        notes += guide_notes(reference, guide_name)
        guide = None if guide is None else (1 - inverter.electrons.coupling) * guide
        model = parameters.alpha, parameters.xi, parameters.gamma, guide
        draws = [] if reference.error_bars is None else resampling.draws(reference)
        if isinstance(epsilon, str):
            choice("epsilon", epsilon, ("auto",))
            first, noise = inverter.problem(density, 1.0, *model), draws[0] if draws else None
            problem, scan, walked, walker = walk_to_epsilon(
                inverter, first, reference, noise, trail or Trail(), callback
            )
            solution = inverter.solve(
                problem, walker.keeping(part_of(callback, WALK_SHARE, 1.0)), inverter.tolerance_after_walk
            )
            notes.append(f"chose ε = {problem.epsilon:g}: {scan.reason}")
        else:
            scan, walked = None, 0
            solution = inverter.solve(inverter.problem(density, epsilon, *model), callback)
        if reference.state is not None and not reference.state.converged:
            solution = replace(solution, failure="its reference is a ground state that did not converge")
        found = with_own_splitting(solution.result(Inversion), reference.true_levels)
        result = replace(
            with_notes(found, *notes),
            scan=scan,
            guide=None if guide_name == "none" else guide_name,
            sphere_radii=reference.sphere_radii,
            band_limited=solution.problem.barrier is not None,
        )
        findings = Findings(inverter, solution, reference, callback)
        if result.converged:
            result = findings.with_errors(result, draws)
        result = findings.with_observables(result)
        result = findings.with_determinant_energies(
            result, parameters.coupling is not None, hartree_fock is not None
        )
        result = findings.with_generalised_gap(result)
        if hartree_fock is not None and not result.is_correlated:
            result = findings.with_exchange_part(result, hartree_fock)
        cost = meter.account(result, _doubts(inverter, solution, result, reference))
    return replace(without_withheld(result), **cost, iterations=result.iterations + walked)


def _doubts(inverter: Inverter, solution: Solution, result: Inversion, reference: Reference) -> list[str]:
    fixed_bands = inverter.electrons.local and not solution.state.filling.temperature
    return [
        *(filling_notes(result, local=True, exchange=False) if fixed_bands else ()),
        *cutoff_notes(solution.problem, reference),
        *ripple_notes(solution, reference),
        *paw_notes(reference),
        *representability_notes(result, result.band_limited),
    ]


def _basis_and_density(source: Any) -> tuple[PlaneWaveBasis, Any]:
    if isinstance(source, GroundState):
        return source.basis, source
    if not isinstance(getattr(source, "density", None), CalculatedDensity):
        raise InputError(
            "invert takes a basis and a density; or alone a ground state, or what read_calculation returns, "
            f"but not a {type(source).__name__}"
        )
    return source.basis, source.density


def invert(
    basis: Any,
    density: Any = None,
    *,
    baseline: Any = None,
    baseline_functional: str | None = None,
    paw_spheres: bool | dict[str, float] | None = None,
    epsilon: float | str = "auto",
    alpha: float = 1.0,
    xi: float = 1.0,
    gamma: float | None = None,
    guide: str | None = None,
    coupling: float | None = None,
    method: str = "newton",
    diis_error: str = "per-k",
    temperature: float | None = None,
    smearing: str | None = None,
    aufbau: str | None = None,
    noise_level: float | None = None,
    normalise: bool | None = None,
    same_basis: bool = False,
    total_energy: float | None = None,
    hartree_fock: GroundState | None = None,
    tolerance: float | None = None,
    max_iterations: int | None = None,
    start: Inversion | None = None,
    callback: Callback | None = None,
) -> Inversion:
    """The Moreau-Yosida inversion: minimise T + α⟨v_ext, ρ⟩ + ξ E_H + ⟨guide, ρ⟩ + ‖ρ - density‖²_X / 2ε.

    Args:
        basis: The system, its mesh and its cut-off. Or, alone, a `Calculation` or a `GroundState`.
        density: Per bohr^d: a `Field`, samples from `read_field`, an array on the grid Σ (i_j / n_j) a_j,
            a function of position, or a `GroundState`. A pair of them, up and down, gives two potentials.
            Four, the total and the magnetisation's Cartesian components, give `b_xc`.
        baseline: The same code's density of a simple functional, in any of those forms or as a `Calculation`.
            The inversion then takes `density` less that, plus our own density of the functional.
        baseline_functional: Its name, such as "lda" or "hartree-fock".
        paw_spheres: True if the density and its baseline are PAW or ultrasoft grids, as is the default for a
            CHGCAR; or the spheres' radii by element. Inside them only their difference's multipoles are used.
        epsilon: The regularisation ε, or "auto".
        alpha: The model's share of the local external potential.
        xi: Its share of the Hartree energy.
        gamma: Screens the norm only; by default the system's.
        guide: "none", "fermi-amaldi" or a functional's name: a fixed potential, taken at `density`, on which
            v_xc falls back where the density is silent. The default is "none", except for the automatic ε
            with atoms: there it is "lda", or "pbe" for a gradient functional with a non-local term beside it.
        coupling: λ. The model's electrons interact by λ W, and are solved for as by `fci`. The Hartree
            energy and the guide then count 1 - λ times. Given, even as 0, the result has W.
        method: "newton", or the paper's "diis" or "rotation".
        diis_error: "per-k", or "averaged" over k.
        temperature: The smearing's width in hartree. By default that of a calculation's density or of a
            ground state, and else 0.
        smearing: "fermi-dirac", "gaussian", "methfessel-paxton" or "marzari-vanderbilt"; by default likewise.
        aufbau: At zero temperature "global" fills the lowest levels of the mesh, and "local" the same bands
            at every k. The default is "local" only for a semilocal calculation that did so.
        noise_level: The density's error in the norm of X, if known.
        normalise: True rescales any electron count, and False none. By default one within 0.1% is.
        same_basis: Your word that this very mesh and cut-off made the density. The errors then do not allow
            for others.
        total_energy: Of the density's state, per cell, from which `decomposition` gives E_xc. A calculation
            or a ground state brings its own. With a baseline, shift it as the manual says.
        hartree_fock: The system's solution, to split v_xc into `v_x` and `v_c`.
            For a ground state of `fci`, `ccsd` or `oep` it is found if it is not given.
        tolerance: The residual over the lesser of ε and the distance.
        max_iterations: Of one solve.
        start: An earlier inversion in the same cell, on any mesh and cut-off.
        callback: Gets each iteration's `solver`, `iteration` and `residual`.

    Returns:
        The `Inversion`. Check its `converged`.
    """
    if density is None:
        basis, density = _basis_and_density(basis)
    occupations = occupation_options(density, temperature, smearing, aufbau)
    level = None if noise_level is None else number("noise_level", noise_level, least=0)
    paw_density = density if takes_paw_route(density, baseline is not None, paw_spheres) else None
    counted = density if paw_density is None else with_our_count(basis, paw_density)
    reference = as_reference(basis, counted, normalise, level, bool(same_basis))
    reference = with_occupations_checked(reference, density, occupations)
    if baseline is None and (own := getattr(density, "baseline", None)) is not None:
        baseline, baseline_functional = own
    if baseline is not None or baseline_functional is not None:
        theirs = _basis_and_density(baseline)[1] if hasattr(baseline, "basis") else baseline
        found = baseline_for(reference, paw_density, theirs, baseline_functional, occupations, paw_spheres)
        ours = found.ours.solve(basis.with_group(reference.basis.group), None, callback)
        reference = found.applied(reference, ours)
    reference = reference.with_total_energy(total_energy)
    basis = reference.basis
    basis.check_memory()
    limits: dict[str, Any] = {
        "tolerance": tolerance,
        "max_iterations": max_iterations,
        "coupling": coupling or 0.0,
    }
    inverter = Inverter(
        basis, method=method, diis_error=diis_error, levels=reference.levels, **occupations, **limits
    )
    if start is not None:
        if not isinstance(start, Inversion):
            raise InputError(f"start must be an Inversion, not {type(start).__name__}")
        with basis.working():
            external = basis.external
            potential = basis.vector(start.v_s_components.on(basis.fields))
            inverter.start_from(
                alpha * external + basis.symmetrised(potential - alpha * external), start.epsilon
            )
    gamma = basis.system.gamma if gamma is None else gamma
    own = reference.state
    if hartree_fock is None and own is not None and is_split_unasked(own.kind, basis) and not coupling:
        hartree_fock = minimise.hartree_fock(basis, callback=callback)
    parameters = Parameters(epsilon=epsilon, alpha=alpha, xi=xi, gamma=gamma, guide=guide, coupling=coupling)
    return run_inversion(inverter, reference, parameters, hartree_fock=hartree_fock, callback=callback)
