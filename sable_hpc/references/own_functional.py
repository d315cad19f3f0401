"""The LDA or GGA that made a density, evaluated at that density."""

from contextlib import suppress
from typing import NamedTuple

from sable_hpc.basis.plane_waves import PlaneWaveBasis
from sable_hpc.basis.spin import SpinField
from sable_hpc.errors import InputError
from sable_hpc.model.libxc import local_functional_named
from sable_hpc.model.libxc_names import built_in_twin
from sable_hpc.references.source import Reference
from sable_hpc.runtime.backend import Array
from sable_hpc.terms.xc import ExchangeCorrelation

_SAME_FUNCTIONAL = 2e-3  # hartree per electron; the parametrisations of LDA differ by less


class OwnFunctional(NamedTuple):
    energy: float
    potential: Array  # as a solver's vector, with the constant by which it vanishes far away
    is_exact: bool  # or else it is another parametrisation


def own_functional(source: Reference, *, roughly: bool = False) -> OwnFunctional | None:
    """None if the functional is not known, or does not give the energies that the calculation states.

    `roughly`, the built-in LDA stands for any other, which spares the loading of libxc.
    """
    basis, stated, own = source.basis, source.statement, source.semilocal_functional
    names = own, built_in_twin(source.functional)
    for name in filter(None, reversed(names) if roughly else names):
        with suppress(InputError):
            density = basis.vector(source.components)
            energy, potential = ExchangeCorrelation(basis, local_functional_named(name)).at(density)
            theirs = (None, None) if stated is None else (stated.xc, stated.xc_potential)
            pairs = zip(theirs, (energy, basis.pair(potential, density)), strict=True)
            miss = max((abs(one - other) for one, other in pairs if one is not None), default=0.0)
            is_same = basis.comm.max(miss) < _SAME_FUNCTIONAL * basis.system.electrons
            return OwnFunctional(energy, potential, name == own) if is_same else None
    return None


def own_potential(source: Reference) -> SpinField | None:
    """A semilocal calculation's v_xc, with the very constant by which it vanishes far away; or None.

    pw.x states ∫ v_xc ρ, which fixes that constant even for a functional that we lack, such as vdW-DF. Its
    shape is then LDA's, and matters only to the constant between two spins.
    """
    basis, stated = source.basis, source.statement
    if not (source.local if stated is None else stated.is_semilocal):
        return None
    integral = None if stated is None else stated.xc_potential
    found = own_functional(source, roughly=integral is not None)
    if integral is None:
        return found and basis.spin_field(found.potential)
    if found is None:
        shape = functional_potential(basis, "lda", source.components)
    else:
        shape = basis.spin_field(found.potential)
    constant = (integral - shape.pair(source.components)) / source.density.integral
    return shape.with_scalar(shape.scalar + constant)


def functional_potential(basis: PlaneWaveBasis, name: str, density: SpinField) -> SpinField:
    return basis.spin_field(
        ExchangeCorrelation(basis, local_functional_named(name)).at(basis.vector(density))[1]
    )
