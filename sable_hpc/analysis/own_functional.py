"""The LDA or GGA that made a density, evaluated at that density."""

from contextlib import suppress
from typing import NamedTuple

from sable_hpc.analysis.guides import built_in_twin
from sable_hpc.errors import InputError
from sable_hpc.model.libxc import local_functional_named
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


def own_xc_integral(source: Reference) -> float | None:
    """∫ v_xc ρ of the calculation's own potential, summed over the spins; None if that was not local.

    It fixes the constant with which v_xc vanishes far away. pw.x states it, for vdW-DF too and without
    libxc. For ABINIT, and for a ground state of ours, it is computed.
    """
    stated = source.statement
    if not (source.local if stated is None else stated.is_semilocal):
        return None
    if stated is not None and stated.xc_potential is not None:
        return stated.xc_potential
    found = own_functional(source)
    return (
        None if found is None else source.basis.pair(found.potential, source.basis.vector(source.components))
    )
