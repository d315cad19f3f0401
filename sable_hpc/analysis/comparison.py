"""An inversion's v_xc beside that of a functional at the same density, or beside another result's."""

from dataclasses import dataclass

import numpy as np

from sable_hpc.analysis.guides import guide_potential
from sable_hpc.analysis.results import Inversion
from sable_hpc.analysis.spread import Spread, weighted_spread
from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.errors import InputError
from sable_hpc.model import units
from sable_hpc.model.libxc import local_functional_named
from sable_hpc.model.smearing import SMEARINGS
from sable_hpc.operators.state import State
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.inversion.electrons import IndependentElectrons
from sable_hpc.solvers.inversion.resolution import barrier
from sable_hpc.solvers.linear.krylov import rough_inverse
from sable_hpc.solvers.results import GroundState, describe, gaps
from sable_hpc.terms.xc import ExchangeCorrelation

_ACCURACY = 1e-5  # of the orbitals; that of the levels is its square


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """An inversion beside a functional, or beside another result, in hartree.

    Attributes:
        functional: Its name, or a description of the other result.
        v_xc: Its potential at the reference density: one field, or those of up and down.
        resolved: The same, as far as the inversion could have resolved it. Figures show this one.
        difference: The inversion's v_xc less the functional's, with no mean over the electrons.
        rms: The density-weighted rms of the difference, on the waves that `Inversion.errors` covers.
        gaps: The inversion's `gap`, `direct_gap` and `gamma_gap` on the mesh.
        functional_gaps: Those of v_ext + v_H + the functional's potential.
        converged: Whether both the inversion and the functional's levels are.
    """

    functional: str
    v_xc: tuple[Field, ...]
    resolved: tuple[Field, ...]
    difference: tuple[Field, ...]
    rms: float
    gaps: dict[str, float | None]
    functional_gaps: dict[str, float | None]
    converged: bool
    of_result: bool = False
    bands: tuple[ErrorBand, ...] = ()  # of the other result

    def __str__(self) -> str:
        ours, theirs = (
            (each["gap"] or 0.0) / units.ELECTRONVOLT for each in (self.gaps, self.functional_gaps)
        )
        status = "" if self.converged else " (NOT CONVERGED)"
        both = f"gap {ours:.3f} eV against {theirs:.3f} eV"
        return f"v_xc less {self.functional}: rms {self.rms:.2e} hartree; {both}{status}"


def _by_spin(basis: PlaneWaveBasis, potential: Array) -> tuple[Field, ...]:
    mean, spin = basis.field(potential), basis.spin_field(potential)
    return (mean,) if spin is None else (mean + spin, mean - spin)


def _unresolved(result: Inversion, state: State, potential: Array) -> Array:
    """What an inversion like `result` loses of a potential v whose ground state is given: (A + c)⁻¹ c v."""
    basis = result.basis
    density = basis.vector(result.reference, result.reference_magnetisation)
    stiffness = result.epsilon * (result.gamma**2 + basis.g_squared)
    if result.band_limited:
        stiffness = stiffness + barrier(basis, density)
    if (guide := guide_potential(basis, result.guide or "none", density)) is not None:
        potential = potential - guide
    return rough_inverse(state, stiffness)(stiffness * potential * basis.varying)


def _apart(result: Inversion, theirs: tuple[Field, ...]) -> tuple[Field, ...]:
    apart = [ours - each for ours, each in zip(result.by_spin("v_xc"), theirs, strict=True)]
    weighted = zip(apart, result.by_spin("reference"), strict=True)
    return tuple(each - each.pair(rho) / (rho.integral or 1.0) for each, rho in weighted)


def _with_result(result: Inversion, other: Inversion | GroundState) -> Comparison:
    basis = result.basis
    own = other.by_spin("v_xc") if isinstance(other, Inversion) else other.exchange_potentials
    if len(own) != len(result.by_spin("v_xc")):
        raise InputError(
            "the other result must be an inversion or an OEP, with as many potentials as this one"
        )
    theirs = tuple(map(basis.fields.adopt, own))
    reach = np.inf if basis.settings.resolves_potential else 2 * min(basis.e_cut, other.basis.e_cut)
    differences = _apart(result, theirs)
    long_waves = (
        basis.fields.field(each.coefficients * (basis.fields.g_squared <= reach)) for each in differences
    )
    weighted = zip(long_waves, result.by_spin("reference"), strict=True)
    return Comparison(
        functional=f"the inversion at e_cut {other.basis.e_cut:.3g}"
        if isinstance(other, Inversion)
        else "OEP",
        v_xc=theirs,
        resolved=theirs,
        difference=differences,
        rms=max(weighted_spread(each, rho) for each, rho in weighted if rho.integral > 1e-6),
        gaps=gaps(basis, result.bands, result.gap),
        functional_gaps=gaps(other.basis, other.bands, other.gap),
        converged=result.converged and other.converged,
        of_result=True,
        bands=other.error_bands,
    )


def compare(result: Inversion, functional: str | Inversion | GroundState = "lda") -> Comparison:
    """Set an inversion's v_xc beside a functional's, taken at the reference density, or another result's.

    The functional sees the pseudopotentials' core density, as it would in a calculation.

    Args:
        result: An inversion; for a functional, in three dimensions.
        functional: An LDA or a GGA, named as for `kohn_sham`. Or another inversion or an OEP in the same
            cell, at any cut-off; with atoms, `rms` then covers the waves below the lower one.
    """
    if not isinstance(result, Inversion):
        raise InputError(f"compare takes an inversion first, not a {type(result).__name__}")
    if isinstance(functional, Inversion | GroundState):
        return _with_result(result, functional)
    if result.is_correlated:
        raise InputError("only an inversion at coupling = 0 has a v_xc to compare")
    basis, named = result.basis, local_functional_named(functional)
    with basis.working():
        density = basis.vector(result.reference, result.reference_magnetisation)
        theirs = ExchangeCorrelation(basis, named).at(density)[1]
        rms = Spread(basis, density)(basis.vector(result.v_xc, result.v_spin) - theirs)
        potential = basis.external + basis.hartree_kernel * density + theirs
        electrons = IndependentElectrons(basis, SMEARINGS[result.smearing])
        state = electrons.ground_state(potential, result.temperature, None, _ACCURACY).state
        levels: np.ndarray = describe(state, density)["bands"]
        by_spin = _by_spin(basis, theirs)
        resolved = _by_spin(basis, theirs - _unresolved(result, state, theirs))
    return Comparison(
        functional=named.name,
        v_xc=by_spin,
        resolved=resolved,
        difference=_apart(result, by_spin),
        rms=rms,
        gaps=gaps(basis, result.bands, result.gap),
        functional_gaps=gaps(basis, levels),
        converged=result.converged and state.error <= _ACCURACY,
    )
