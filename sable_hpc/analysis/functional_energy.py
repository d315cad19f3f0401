"""A functional's total energy at an inversion's density, and the error that the density's own gives that."""

import math
from typing import Any

import numpy as np

from sable_hpc.basis.error_band import COVERAGE
from sable_hpc.basis.grid import to_hartley
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.model.functionals import Functional
from sable_hpc.operators.model import Model
from sable_hpc.records.inversion import Inversion
from sable_hpc.solvers.results import GroundState
from sable_hpc.terms.term import Recipe, Weights

_CHANGE_OF_GAIN = 0.1  # between two densities that differ by a few percent


def energy_at_reference(result: Inversion, functional: Functional) -> float:
    """What depends on the orbitals is taken from the Kohn-Sham ones, whose density is the proximal one."""
    parts = result.decomposition
    assert parts is not None
    basis = result.basis
    weights = Weights(lambda_x=float(functional.exact_exchange is not None))
    with basis.working():
        orbitals = Orbitals.from_stored(basis, result.stored_orbitals)
        active = int(np.flatnonzero(result.occupations.any(axis=0))[-1]) + 1
        occupations = basis.k.share(result.occupations[:, :active])
        proximal = basis.vector(result.density_components)
        reference = basis.vector(result.reference_components)
        model = Model.of(basis, Recipe(weights, functional=functional))
        found = model.energies(
            model.evaluate(
                orbitals.first(active), occupations, reference if functional.is_local else proximal
            )
        )
    xc = (
        found["xc"]
        + found.get("exchange", 0.0)
        + found.get("one_centre", 0.0)
        - (result.energy.one_centre or 0.0)
    )
    if not functional.is_local:  # with the inversion's v_xc in place of the derivative that is not known
        xc += result.v_xc_components.pair(result.reference_components - result.density_components)
    return parts.non_interacting + parts.external + parts.hartree + parts.ions + xc


def density_driven_error(result: Inversion, own: GroundState) -> float:
    """The half-width of the functional's energy at the reference density, above that of its `own`.

    An error of the density acts on the difference of the two potentials. By the symmetry of the response,
    that is the error of the potential acting on the difference of the two densities.
    """
    assert result.decomposition is not None
    if result.error_fields is None:
        return result.decomposition.error
    basis = result.basis
    apart = basis.backend.to_host(basis.vector(own.density_components - result.reference_components))
    changes = (to_hartley(each).ravel() @ apart for each in result.error_fields.of_density)
    return math.hypot(result.decomposition.error, COVERAGE * basis.system.cell.volume * math.hypot(*changes))


def energy_errors(
    result: Inversion, functional: Functional, state: GroundState, own: Inversion | None
) -> dict[str, Any]:
    """`own` is the inversion of the `state`'s density, if the functional has no local potential.

    Such a functional does a little better with other orbitals than Kohn and Sham's, at the same density. That
    gain is known at its own density, and is taken to be the same at the reference.
    """
    if result.decomposition is None or (own is not None and own.decomposition is None):
        return {}
    gain = 0.0 if own is None else energy_at_reference(own, functional) - state.energy.total
    energy = energy_at_reference(result, functional) - gain
    parts = result.decomposition
    total = None if parts.xc is None else parts.total  # which may hold what no functional has
    constant = parts.ions - (state.energy.ions or 0.0)  # of a correction for a vacuum
    return {
        "energy": energy,
        "density_driven": state.energy.total + constant - energy,
        "functional_driven": None if total is None else energy + parts.dispersion - total,
        "error": math.hypot(density_driven_error(result, state), _CHANGE_OF_GAIN * gain),
    }
