"""The maximiser takes any forward model, such as a sum of two."""

import numpy as np
import pytest
from support import chain, free

from sable_hpc.dual.maximiser import Maximiser
from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.forward.model import Sum


@pytest.mark.parametrize("temperature", [0.0, 0.3])
@pytest.mark.parametrize("backend", ["numpy", "cupy"])
def test_the_potential_that_two_sets_of_electrons_share_comes_back(temperature, backend, device):
    bases = [chain(electrons, g_cut=6, backend=backend) for electrons in (2, 4)]
    basis, parts = bases[0], [IndependentElectrons(each) for each in bases]
    true = basis.external * basis.varying
    density = sum(each.ground_state(true, temperature, None, 1e-12).density for each in parts)
    problem = DualProblem(basis, density, 1e-9, alpha=0.0, xi=0.0)
    found = Maximiser(Sum(basis, parts), temperature, tolerance=1e-3).solve(problem, None)
    error = basis.backend.to_host(found.v_s * basis.varying - true)
    assert found.failure is None and np.linalg.norm(error) < 1e-3
    if not temperature:
        assert basis.field(found.density).integral == pytest.approx(6)
        assert found.iterate.energy == pytest.approx(sum(free(each).value for each in bases), abs=1e-4)
