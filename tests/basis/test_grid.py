"""Each kind of transform against the sum that defines it."""

import numpy as np
import pytest
from crystals import lopsided

from sable_hpc.basis.grid import MatrixTransform, Transform, WholeTransform, smallest_grid
from sable_hpc.runtime.backend import Backend


@pytest.mark.parametrize("kind", [Transform, MatrixTransform, WholeTransform])
@pytest.mark.parametrize("padding", [(0, 0, 0), (1, 1, 1), (1, 0, 4)])
def test_a_transform_is_its_sum_on_grids_that_the_waves_wrap_around(kind, padding):
    m = lopsided(e_cut=4).m
    shape = tuple(np.add(smallest_grid(m), padding).tolist())
    waves = np.exp(2j * np.pi * (m / shape) @ np.indices(shape).reshape(3, -1))
    coefficients = np.random.default_rng(0).standard_normal((5, 2 * len(m))).view(complex)
    transform = kind(Backend(), m, shape)
    assert transform.to_grid(coefficients) == pytest.approx(coefficients @ waves, abs=1e-11)
    assert transform.from_grid(coefficients @ waves) == pytest.approx(coefficients, abs=1e-12)


def test_a_sum_over_atoms_has_each_atoms_phase_and_factor():
    basis = lopsided(e_cut=4)
    system, m = basis.system, basis.fields.m
    found = system.atomic_sum(lambda _, q: np.exp(-q), m, [0.3, -2.0]) * system.cell.volume
    phases = np.exp(-2j * np.pi * m @ system.positions.T)
    assert found == pytest.approx(
        np.exp(-np.sqrt(basis.fields.g_squared)) * (phases @ [0.3, -2.0]), abs=1e-13
    )
