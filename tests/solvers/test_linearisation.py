"""The first-order change of v_xc, against two inversions."""

import numpy as np
import pytest
from crystals import lopsided
from support import chain

import sable_hpc as sb
from sable_hpc.basis.spread import Spread
from sable_hpc.dual.maximiser import Maximiser
from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.kohn_sham import IndependentElectrons


@pytest.mark.parametrize("xi", [0.0, 1.0])
@pytest.mark.parametrize("make", [chain, lambda: lopsided((2, 1, 1), e_cut=3, backend="numpy")])
def test_v_xc_moves_with_the_density_as_the_linearisation_says(make, xi):
    basis = make()
    state = sb.kohn_sham(basis, stability=False) if basis.system.atoms else sb.hartree_fock(basis)
    density = basis.vector(state.density)
    # In long waves, where the Hartree potential follows the density most.
    fall = 1e-4 * basis.symmetrised(density * basis.varying * np.exp(-basis.g_squared / 4))
    maximiser = Maximiser(IndependentElectrons(basis), tolerance=1e-7)
    before, after = (
        maximiser.solve(DualProblem(basis, each, 1e-3, xi=xi), None) for each in (density, density - fall)
    )
    spread, change = Spread(basis, density), after.v_xc - before.v_xc
    assert spread(before.linearisation.response_to(fall) - change) < 0.1 * spread(change)
