"""Notes on what may be wrong with an inversion, beyond its stated errors."""

import math

from sable_hpc.dual.problem import DualProblem
from sable_hpc.dual.solution import Solution
from sable_hpc.records.inversion import Inversion
from sable_hpc.records.proximal import Proximal
from sable_hpc.references.source import Reference
from sable_hpc.response.cut_off import oscillations
from sable_hpc.solvers.diagnostics import filling_notes
from sable_hpc.uncertainty.discretisation import cut_of_density


def _cutoff_notes(problem: DualProblem, reference: Reference) -> list[str]:
    basis = problem.basis
    if reference.native or reference.correction or (own := cut_of_density(basis, problem.reference)) is None:
        return []
    value = own if basis.cutoff_key == "e_cut" else basis.g_cut * math.sqrt(own / basis.e_cut)
    return [
        f"the density has no Fourier components beyond those that {basis.cutoff_key} = {value:.4g} would "
        "give. If that cut-off made it, invert with the same"
    ]


def _paw_notes(reference: Reference) -> list[str]:
    if (spheres := reference.basis.spheres) is None:
        return []
    absorbed = ". What else the calculation has there, such as a Hubbard term, shows as a local potential"
    return [
        f"inside the PAW spheres v_xc is the smooth part of the potential, and rests on the functional "
        f"{spheres.functional}: the one-centre terms are frozen at the calculation's occupancies"
        + absorbed
        * (reference.local is False)
    ]


def _oscillation_notes(solution: Solution, reference: Reference) -> list[str]:
    problem = solution.problem
    if (
        reference.local
        or problem.high_g_penalty is not None
        or not (size := oscillations(problem.basis, solution.v_xc))
    ):
        return []
    return [
        f"v_xc has basis-set oscillations of {size:.1e} hartree rms just past the cut-off. They move "
        "with the cut-off, and are not physics: band_limited, or the automatic ε, keeps them out"
    ]


def _representability_notes(result: Proximal, band_limited: bool) -> list[str]:
    values = result.reference.sample()[1]
    if values.min() < -1e-6 * values.max():
        return [f"the reference is not N-representable: it falls to {values.min():.2g}"]
    if abs(result.reference.integral / result.basis.system.electrons - 1) > 1e-9:
        return [f"the reference is not N-representable: it holds {result.reference.integral:.9g} electrons"]
    unfitted = result.distance > result.epsilon * 1e3 * (1 + result.v_ext.norm("X*"))
    if result.converged and unfitted and not band_limited:
        return [
            f"the reference seems not to be N-representable in this basis: it stays {result.distance:.1e} "
            "from the nearest density, and u grows as 1/ε; use a larger ε"
        ]
    return []


def cautions(solution: Solution, result: Inversion, reference: Reference) -> list[str]:
    has_fixed_bands = getattr(solution.model, "local", False) and not solution.state.filling.temperature
    return [
        *(filling_notes(result, local=True, exchange=False) if has_fixed_bands else ()),
        *_cutoff_notes(solution.problem, reference),
        *_oscillation_notes(solution, reference),
        *_paw_notes(reference),
        *_representability_notes(result, result.band_limited),
    ]
