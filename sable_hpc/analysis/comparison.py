"""An inversion's v_xc beside that of a functional at the same density, or beside another result's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sable_hpc.basis.density import kinetic_energy_density
from sable_hpc.basis.error_band import ErrorBand
from sable_hpc.basis.field import Field
from sable_hpc.basis.grid import to_hartley
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.basis.spread import Spread, weighted_spread
from sable_hpc.dual.linearisation import Linearisation
from sable_hpc.errors import InputError
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.inversion.invert import invert
from sable_hpc.inversion.prior import Prior
from sable_hpc.model import units
from sable_hpc.model.functionals import Functional
from sable_hpc.model.libxc import functional_named
from sable_hpc.model.rounding import with_error
from sable_hpc.model.smearing import SMEARINGS
from sable_hpc.observables.band_edges import fundamental_gap_of
from sable_hpc.records.inversion import Inversion
from sable_hpc.runtime.backend import Array
from sable_hpc.solvers.progress import Callback
from sable_hpc.solvers.results import GroundState, describe, gaps
from sable_hpc.solvers.scf.minimise import kohn_sham
from sable_hpc.terms.meta_gga import MetaGga
from sable_hpc.terms.xc import ExchangeCorrelation
from sable_hpc.uncertainty.band import bands_of, widths_by_spin
from sable_hpc.uncertainty.lost_detail import LostDetail

_ACCURACY = 1e-5  # of the orbitals; that of the levels is its square


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison:
    """An inversion beside a functional, or beside another result, in hartree.

    Attributes:
        functional: Its name, or a description of the other result.
        v_xc: Its potential at the reference density: one field, or those of up and down.
        resolved: The same, as far as the inversion could have resolved it. Figures show this one.
        difference: The inversion's v_xc less the functional's, with no mean over the electrons.
        resolved_difference: The same with `resolved`, which leaves out what the inversion could not see.
        difference_bands: The error bands of that, one for each potential.
        rms: The density-weighted rms of the difference, on the components that `Inversion.errors` covers.
        gaps: The inversion's `fundamental_gap`; and its `gap`, `direct_gap` and `gamma_gap` on the mesh.
        functional_gaps: Those of v_ext + v_H + the functional's potential, defined alike.
        gap_error: That of the inversion's `gap`.
        fundamental_gap_error: That of its `fundamental_gap`.
        is_inverted: Whether the functional has no local potential, as a hybrid or a meta-GGA has not, so that
            all this is of the inversion of its own density.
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
    resolved_difference: tuple[Field, ...] = ()
    difference_bands: tuple[ErrorBand, ...] = ()
    gap_error: float | None = None
    fundamental_gap_error: float | None = None
    is_inverted: bool = False
    of_result: bool = False
    bands: tuple[ErrorBand, ...] = ()  # of the other result

    def __str__(self) -> str:
        key, error, both = "gap", self.gap_error, "gap on the mesh"
        if None not in (self.gaps["fundamental_gap"], self.functional_gaps["fundamental_gap"]):
            key, error, both = "fundamental_gap", self.fundamental_gap_error, "gap"
        ours, theirs = self.gaps[key], self.functional_gaps[key]
        both += " withheld" if ours is None else f" {with_error(ours, error)} eV"
        both += "" if theirs is None else f" against {theirs / units.ELECTRONVOLT:.3f} eV"
        status = "" if self.converged else " (NOT CONVERGED)"
        name = self.functional + " (inverted from its own density)" * self.is_inverted
        return f"v_xc less {name}: rms {self.rms:.2e} hartree; {both}{status}"


def _own_gaps(result: Inversion) -> dict[str, float | None]:
    on_mesh = gaps(result.basis, result.bands, result.gap)
    known = dict.fromkeys(on_mesh) if result.gap is None else on_mesh
    return {"fundamental_gap": result.fundamental_gap, **known}


def gaps_alike(result: Inversion, other: Inversion | GroundState) -> dict[str, float | None]:
    """Those of another solution, defined as the result's are."""
    if isinstance(other, Inversion) and other.gap is None:
        return _own_gaps(other)
    fundamental = None
    if result.band_edges is not None or "gap" in result.withheld:
        fundamental = fundamental_gap_of(other, result.spins_are_tied)
    on_mesh = gaps(other.basis, other.bands, result.gap_of(other.bands, other.basis))
    return {"fundamental_gap": fundamental, **on_mesh}


def _difference_bands(result: Inversion, linear: Linearisation, difference: Array) -> tuple[ErrorBand, ...]:
    """By the rule of v_xc's own band. Only the `difference` can be lost, as the functional is resolved."""
    if (kept := result.error_fields) is None:
        return result.error_bands

    def on_device(coefficients: np.ndarray) -> list[Array]:
        return [result.basis.backend.to_device(to_hartley(each).ravel()) for each in coefficients]

    lost = LostDetail.given(linear.problem, on_device(kept.lost_detail))
    others = [*lost.scaled_to(difference, linear.problem), *on_device(kept.of_density)]
    widths = widths_by_spin(result, linear.lost(difference), others, kept.short_waves, kept.uniform)
    return bands_of(result, widths)


def _joint_bands(result: Inversion, other: Inversion | GroundState) -> tuple[ErrorBand, ...]:
    """Of the difference of two results, whose errors count as independent."""
    if len(result.error_bands) != len(other.error_bands):
        return result.error_bands
    shape = result.basis.fields.exact_shape
    pairs = zip(result.error_bands, other.error_bands, strict=True)
    return bands_of(
        result, [np.hypot(ours.sample(shape)[1], theirs.sample(shape)[1]) for ours, theirs in pairs]
    )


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
        else other.method.upper(),
        v_xc=theirs,
        resolved=theirs,
        difference=differences,
        resolved_difference=differences,
        difference_bands=_joint_bands(result, other),
        gap_error=result.gap_error,
        rms=max(weighted_spread(each, rho) for each, rho in weighted if rho.integral > 1e-6),
        fundamental_gap_error=result.fundamental_gap_error,
        gaps=_own_gaps(result),
        functional_gaps=gaps_alike(result, other),
        converged=result.converged and other.converged,
        of_result=True,
        bands=other.error_bands,
    )


def own_ground_state(result: Inversion, name: str, callback: Callback | None = None) -> GroundState:
    """A functional's, on the inversion's basis and with its smearing."""
    like: dict[str, Any] = {"start": result, "temperature": result.temperature, "smearing": result.smearing}
    return kohn_sham(
        result.basis, functional=name, tolerance=1e-6, stability=False, callback=callback, **like
    )


def own_inversion(result: Inversion, own: GroundState, callback: Callback | None = None) -> Inversion:
    """With the inversion's guide, so that the two curves do not differ by what the densities leave open."""
    return invert(own, guide=result.guide or "none", callback=callback)


def with_own_inversion(result: Inversion, other: Inversion, name: str) -> Comparison:
    return replace(_with_result(result, other), functional=name, is_inverted=True)


def _potential_of(result: Inversion, functional: Functional, density: Array) -> Array:
    basis = result.basis
    if functional.of_tau is None:
        return ExchangeCorrelation(basis, functional).at(density)[1]
    term = MetaGga(basis, functional)
    orbitals = Orbitals.from_stored(basis, result.stored_orbitals)
    tau = kinetic_energy_density(basis, orbitals, basis.k.share(result.occupations))
    return term.at(basis.vector(result.density_components), tau)[1]  # the density that goes with that τ


def compare(result: Inversion, functional: str | Inversion | GroundState = "lda") -> Comparison:
    """Set an inversion's v_xc beside a functional's, taken at the reference density, or another result's.

    The functional sees the pseudopotentials' core density, as it would in a calculation.

    Args:
        result: An inversion; for a functional, in three dimensions.
        functional: Its name, as for `kohn_sham`, or that of a potential such as "tb09". A hybrid or a
            meta-GGA is solved for, and its own density inverted. Or another inversion or an OEP in the same
            cell, at any cut-off; with atoms, `rms` then covers the components below the lower one.
    """
    if not isinstance(result, Inversion):
        raise InputError(f"compare takes an inversion first, not a {type(result).__name__}")
    for each in (result, functional):
        if isinstance(each, Inversion):
            each.require_v_xc("nothing can be compared with it")
    if isinstance(functional, Inversion | GroundState):
        return _with_result(result, functional)
    if result.is_correlated:
        raise InputError("only an inversion at coupling = 0 has a v_xc to compare")
    basis = result.basis
    named = functional_named(functional)
    if named.has_energy and not named.is_local:
        return with_own_inversion(
            result, own_inversion(result, own_ground_state(result, named.name)), named.name
        )
    with basis.working():
        density = basis.vector(result.reference_components)
        theirs = _potential_of(result, named, density)
        ours = basis.vector(result.v_xc_components)
        rms = Spread(basis, density)(ours - theirs)
        potential = basis.external + basis.hartree_kernel * density + theirs
        electrons = IndependentElectrons(basis, SMEARINGS[result.smearing])
        iterate = electrons.ground_state(potential, result.temperature, None, _ACCURACY)
        levels = describe(iterate.state, density)["bands"]
        in_their_potential = replace(
            result, bands=levels, gap=0.0, v_s_components=basis.spin_field(potential)
        )
        # The functional's electrons respond as the inversion's do, to the one digit that is needed.
        problem = Prior.of(result).problem(basis, density, result.epsilon, result.alpha, result.xi)
        linear = Linearisation(problem, electrons, iterate)
        resolved = theirs - linear.lost(theirs - linear.problem.guide)
        difference_bands = _difference_bands(result, linear, (ours - resolved) * basis.varying)
        by_spin = basis.spin_field(theirs).potentials()
        resolved_by_spin = basis.spin_field(resolved).potentials()
    return Comparison(
        functional=named.name,
        v_xc=by_spin,
        resolved=resolved_by_spin,
        difference=_apart(result, by_spin),
        resolved_difference=_apart(result, resolved_by_spin),
        difference_bands=difference_bands,
        gap_error=result.gap_error,
        rms=rms,
        fundamental_gap_error=result.fundamental_gap_error,
        gaps=_own_gaps(result),
        functional_gaps=gaps_alike(result, in_their_potential),
        converged=result.converged and iterate.state.error <= _ACCURACY,
    )
