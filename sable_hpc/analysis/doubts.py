"""Notes on what may be wrong with an inversion, beyond its stated errors."""

import math

from sable_hpc.analysis.discretisation import cut_of_density
from sable_hpc.references.source import Reference
from sable_hpc.solvers.inversion.dual import DualProblem
from sable_hpc.solvers.inversion.resolution import ripple
from sable_hpc.solvers.inversion.result import Proximal, Solution


def cutoff_notes(problem: DualProblem, reference: Reference) -> list[str]:
    basis = problem.basis
    if reference.native or reference.correction or (own := cut_of_density(basis, problem.reference)) is None:
        return []
    value = own if basis.cutoff_key == "e_cut" else basis.g_cut * math.sqrt(own / basis.e_cut)
    return [
        f"the density ends at twice the wave number of {basis.cutoff_key} = {value:.4g}. If that cut-off "
        "made it, invert with the same"
    ]


def paw_notes(reference: Reference) -> list[str]:
    if (spheres := reference.basis.spheres) is None:
        return []
    absorbed = ". What else the calculation has there, such as a Hubbard term, shows as a local potential"
    return [
        f"inside the PAW spheres v_xc is the smooth part of the potential, and rests on the functional "
        f"{spheres.functional}: the one-centre terms are frozen at the calculation's occupancies"
        + absorbed
        * (reference.local is False)
    ]


def ripple_notes(solution: Solution, reference: Reference) -> list[str]:
    problem = solution.problem
    if reference.local or problem.barrier is not None or not (size := ripple(problem.basis, solution.v_xc)):
        return []
    return [
        f"v_xc has a ripple of {size:.1e} hartree rms in waves just past the cut-off. It moves with the "
        'cut-off, and is not physics: epsilon = "auto" keeps it out'
    ]


def representability_notes(result: Proximal, band_limited: bool) -> list[str]:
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
