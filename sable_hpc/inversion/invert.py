"""A whole inversion: the prior, the solve at a given or a chosen ε, and what is then found."""

import math
from dataclasses import replace
from typing import Any

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.dual.maximiser import Maximiser
from sable_hpc.dual.primal import PrimalRoute
from sable_hpc.dual.problem import DualProblem
from sable_hpc.errors import InputError
from sable_hpc.forward.interacting import InteractingElectrons
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.inversion.cautions import cautions
from sable_hpc.inversion.findings import Findings, with_notes
from sable_hpc.inversion.path import History, solve_at_chosen_epsilon
from sable_hpc.inversion.prior import Prior, check_guide, guide_notes
from sable_hpc.inversion.withholding import without_withheld
from sable_hpc.model.levels import Levels
from sable_hpc.model.smearing import FERMI_DIRAC, SMEARINGS
from sable_hpc.options import InversionOptions, of_keywords
from sable_hpc.records.inversion import Inversion
from sable_hpc.references.given import CalculatedDensity
from sable_hpc.references.occupations import occupation_options
from sable_hpc.references.own_levels import with_own_splitting
from sable_hpc.references.prepare import prepared
from sable_hpc.references.source import Reference
from sable_hpc.solvers.diagnostics import Meter
from sable_hpc.solvers.occupations import has_whole_bands
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import GroundState
from sable_hpc.solvers.scf import minimise
from sable_hpc.solvers.scf.options import check_method
from sable_hpc.uncertainty import resampling

_AFTER_PATH = 30  # times the tolerance. The solver's error is then about a thousandth of the others.


def is_split_unasked(kind: str, basis: PlaneWaveBasis) -> bool:
    """Whether the potential of a ground state of this kind is of interest only beside Hartree-Fock's."""
    return kind in ("fci", "ccsd", "oep") and has_whole_bands(basis)


def check_options(basis: PlaneWaveBasis, options: InversionOptions) -> None:
    """Of those that each are valid, whether they suit each other and the basis."""
    check_guide(basis, options.guide)
    check_method(basis, options.method, options.diis_error, "local", options.temperature or 0.0)
    if options.coupling and (options.method != "newton" or options.temperature):
        raise InputError('a coupling above 0 needs method = "newton", and no temperature')
    if options.method != "newton" and options.epsilon == "auto":
        raise InputError('epsilon = "auto" needs method = "newton"')
    if options.method != "newton" and (options.guide not in (None, "none") or options.band_limited):
        raise InputError('a guide, or band_limited, needs method = "newton"')


def maximiser_for(
    basis: PlaneWaveBasis, options: InversionOptions, levels: Levels | None = None
) -> Maximiser:
    """With the forward model that the options ask for. `levels` are those of the density's calculation."""
    check_options(basis, options)
    temperature = options.temperature or 0.0
    # At zero temperature smearing only serves the continuation, which needs a monotonic one.
    smearing = SMEARINGS[options.smearing] if temperature and options.smearing else FERMI_DIRAC
    model = (
        InteractingElectrons(basis, options.coupling)
        if options.coupling
        else IndependentElectrons(basis, smearing, options.aufbau == "local", levels)
    )
    given = model, temperature, options.tolerance, options.max_iterations
    if options.method == "newton":
        return Maximiser(*given)
    if basis.spin.components > 1:
        raise InputError('two spin densities need method = "newton"')
    return PrimalRoute(options.method, options.diis_error, *given)


def _tolerance_after_path(maximiser: Maximiser, options: InversionOptions) -> float:
    basis = maximiser.basis
    if options.tolerance is not None or not basis.settings.has_dear_states:
        return maximiser.tolerance
    # The norm grows as the root of the cell, so this keeps the error of each atom the same.
    return maximiser.tolerance * _AFTER_PATH * math.sqrt(max(1.0, len(basis.system.atoms) / 2))


def run_inversion(
    maximiser: Maximiser,
    reference: Reference,
    options: InversionOptions,
    *,
    hartree_fock: GroundState | None = None,
    callback: Callback | None = None,
    history: History | None = None,
) -> Inversion:
    """`history` holds and keeps the steps of an automatic choice of ε."""
    basis, meter, prior = maximiser.basis, Meter(maximiser.basis), Prior.chosen(reference, options)
    notes = [*reference.notes, *guide_notes(reference, prior.guide)]
    with basis.working():
        density = basis.vector(reference.components)
        draws = [] if reference.error_bars is None else resampling.draws(reference)

        def problem_of(prior: Prior, epsilon: float = 1.0) -> DualProblem:
            return prior.problem(basis, density, epsilon, options.alpha, options.xi, maximiser.model.coupling)

        if options.epsilon == "auto":
            noise, tolerance = draws[0] if draws else None, _tolerance_after_path(maximiser, options)
            solution, scan = solve_at_chosen_epsilon(
                maximiser, problem_of, prior, reference, noise, history or History(), callback, tolerance
            )
            notes.append(f"chose ε = {solution.problem.epsilon:g}: {scan.reason}")
        else:
            solution, scan = maximiser.solve(problem_of(prior, options.epsilon), callback), None
        if reference.state is not None and not reference.state.converged:
            solution = replace(solution, failure="its reference is a ground state that did not converge")
        result = replace(
            with_notes(with_own_splitting(solution.result(), reference.true_levels), *notes),
            scan=scan,
            guide=None if prior.guide == "none" else prior.guide,
            band_limited=solution.problem.high_g_penalty is not None,
            aufbau=options.aufbau,
            sphere_radii=reference.sphere_radii,
            source_grid=reference.grid,
        )
        result = Findings(maximiser, solution, reference, options, callback).of(result, draws, hartree_fock)
        cost = meter.account(result, cautions(solution, result, reference))
    return replace(without_withheld(result), **cost)


def _basis_and_density(source: Any) -> tuple[PlaneWaveBasis, Any]:
    if isinstance(source, GroundState):
        return source.basis, source
    if not isinstance(getattr(source, "density", None), CalculatedDensity):
        raise InputError(
            "invert takes a basis and a density; or alone a ground state, or what read_calculation returns, "
            f"but not a {type(source).__name__}"
        )
    return source.basis, source.density


def _start_from(maximiser: Maximiser, start: Inversion, alpha: float) -> None:
    if not isinstance(start, Inversion):
        raise InputError(f"start must be an Inversion, not {type(start).__name__}")
    basis = maximiser.basis
    with basis.working():
        fixed, potential = alpha * basis.external, basis.vector(start.v_s_components.on(basis.fields))
        maximiser.start_from(fixed + basis.symmetrised(potential - fixed), start.epsilon)


def invert(
    basis: Any,
    density: Any = None,
    *,
    baseline: Any = None,
    baseline_functional: str | None = None,
    hartree_fock: GroundState | None = None,
    start: Inversion | None = None,
    callback: Callback | None = None,
    **options: Any,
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
        hartree_fock: The system's solution, to split v_xc into `v_x` and `v_c`.
            For a ground state of `fci`, `ccsd` or `oep` it is found if it is not given.
        start: An earlier inversion in the same cell, on any mesh and cut-off.
        callback: Gets each iteration's `solver`, `iteration` and `residual`.
        **options: Any of `InversionOptions` and `DensityOptions`, such as `epsilon` or `guide`.

    Returns:
        The `Inversion`. Check its `converged`.
    """
    run, known = of_keywords(options)
    if density is None:
        basis, density = _basis_and_density(basis)
    theirs = _basis_and_density(baseline)[1] if hasattr(baseline, "basis") else baseline
    if baseline is None and (own := getattr(density, "baseline", None)) is not None:
        theirs, baseline_functional = own
    occupations = occupation_options(density, run.temperature, run.smearing, run.aufbau)
    reference, correction = prepared(basis, density, known, occupations, theirs, baseline_functional)
    if correction is not None:
        ours = correction.ours.solve(basis.with_group(reference.basis.group), None, callback)
        reference = correction.applied(reference, ours)
    reference = reference.with_total_energy(known.total_energy)
    basis, run = reference.basis, run.model_copy(update=occupations)
    basis.check_memory()
    maximiser = maximiser_for(basis, run, reference.levels)
    if start is not None:
        _start_from(maximiser, start, run.alpha)
    state = reference.state
    if (
        hartree_fock is None
        and state is not None
        and is_split_unasked(state.kind, basis)
        and not run.coupling
    ):
        hartree_fock = minimise.hartree_fock(basis, callback=callback)
    return run_inversion(maximiser, reference, run, hartree_fock=hartree_fock, callback=callback)
