"""The audit, on calculations that are made here and then given a term that we lack."""

from functools import cache

import numpy as np
import pytest
from crystals import metal, silicon

import sable_hpc as sb
from sable_hpc.model.levels import Levels
from sable_hpc.model.statement import Statement
from sable_hpc.references.given import CalculatedDensity
from sable_hpc.references.own_levels import with_own_splitting


@cache
def ground_state():
    return sb.kohn_sham(silicon(1, e_cut=3, shift=True, backend="numpy"), stability=False)


def inverted(extra, dispersion):
    state = ground_state()
    total = state.energy.total + extra
    stated = Statement(
        total=total, dispersion=dispersion, xc=state.energy.xc, is_semilocal=True, functional="lda"
    )
    known = {"local": True, "functional": "lda", "total_energy": total, "statement": stated}
    density = CalculatedDensity(state.density.space, state.density.coefficients, **known)
    return sb.invert(state.basis, density, epsilon=1e-4, guide="lda")


def test_a_stated_dispersion_is_no_part_of_the_xc_energy_and_an_unstated_one_withholds_it():
    stated, unstated = inverted(-0.01, -0.01), inverted(-0.01, 0.0)
    assert (
        stated.decomposition.xc == pytest.approx(ground_state().energy.xc, abs=1e-6) and not stated.withheld
    )
    assert (
        list(unstated.withheld) == ["decomposition.xc"]
        and "-1.0e-02" in unstated.withheld["decomposition.xc"]
    )


def test_a_calculations_levels_fix_the_constant_between_the_spins():
    state = sb.kohn_sham(metal(2, e_cut=3, system={"unpaired": 1}), temperature=0.02, stability=False)
    result, basis = sb.invert(state, epsilon=1e-3, guide="lda"), state.basis
    shape = 2, len(basis.k_fractional), -1
    theirs = result.bands.reshape(shape) + np.array([0.03, -0.03])[:, None, None]
    levels = Levels(
        basis.k_fractional, theirs, result.occupations.reshape(shape), basis.k_weights, np.zeros(0)
    )
    assert with_own_splitting(result, levels).bands.reshape(shape) == pytest.approx(theirs)
