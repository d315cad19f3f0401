"""Each kind of transform against the sum that defines it."""

import numpy as np
import pytest
from crystals import lopsided

from sable_hpc.basis import line_matrices
from sable_hpc.basis.grid import DeviceTransform, FullTransform, MatrixTransform, Transform, smallest_grid
from sable_hpc.runtime.backend import Backend, CupyBackend


@pytest.mark.parametrize("kind", [Transform, MatrixTransform, FullTransform, DeviceTransform])
@pytest.mark.parametrize("padding", [(0, 0, 0), (1, 1, 1), (1, 0, 4)])
def test_a_transform_is_its_sum_on_grids_that_the_waves_wrap_around(kind, padding, device):
    m = lopsided(e_cut=4).m
    shape = tuple(np.add(smallest_grid(m), padding).tolist())
    waves = np.exp(2j * np.pi * (m / shape) @ np.indices(shape).reshape(3, -1))
    coefficients = np.random.default_rng(0).standard_normal((5, 2 * len(m))).view(complex)
    backend = CupyBackend(0) if kind is DeviceTransform else Backend()
    transform = kind(backend, m, shape)
    for rows in (coefficients, coefficients[::-1] * 1j):  # twice, since a device keeps its grids
        values = backend.to_host(transform.to_grid(backend.to_device(rows)))
        assert values == pytest.approx(rows @ waves, abs=1e-11)
        assert backend.to_host(transform.from_grid(backend.to_device(values))) == pytest.approx(
            rows, abs=1e-12
        )
    hartley = coefficients.real.copy()
    values = transform.real_to_grid(backend.to_device(hartley))
    assert backend.to_host(values) == pytest.approx(hartley @ (waves.real - waves.imag), abs=1e-11)
    assert backend.to_host(transform.real_from_grid(values)) == pytest.approx(hartley, abs=1e-12)


@pytest.mark.parametrize(("kind", "error"), [("float64", 1e-12), ("float32", 1e-5)])
@pytest.mark.parametrize("padding", [(0, 0, 0), (3, 0, 4), (0, 5, 2)])
def test_the_lines_matrices_give_the_products_on_the_whole_grid(kind, error, padding, monkeypatch):
    monkeypatch.setattr(line_matrices, "_SLAB_BYTES", 2**14)
    m, rng = lopsided(e_cut=4).m, np.random.default_rng(0)
    shape = tuple(np.add(smallest_grid(m), padding).tolist())
    waves = np.exp(2j * np.pi * (m / shape) @ np.indices(shape).reshape(3, -1))
    orbitals, partners = rng.standard_normal((2, 19, 2 * len(m))).view(complex)
    field, weights = rng.standard_normal(waves.shape[1]), rng.standard_normal((2, 19))
    lines = line_matrices.LineMatrices(m, shape)

    def assert_near(found, expected):
        assert np.abs(found - expected).max() < error * np.abs(expected).max()

    product = lines.apply(lines.of_field(field.astype(kind)), orbitals)
    assert_near(product, (orbitals @ waves * field) @ waves.conj().T / len(field))
    assert_near(lines.density(weights.astype(kind), orbitals, None), weights @ np.abs(orbitals @ waves) ** 2)
    change = lines.density(weights.astype(kind), orbitals, partners)
    assert_near(change, weights @ ((orbitals @ waves).conj() * (partners @ waves)).real)


def test_a_sum_over_atoms_has_each_atoms_phase_and_factor():
    basis = lopsided(e_cut=4)
    system, m = basis.system, basis.fields.m
    found = system.atomic_sum(lambda _, q: np.exp(-q), m, [0.3, -2.0]) * system.cell.volume
    phases = np.exp(-2j * np.pi * m @ system.positions.T)
    assert found == pytest.approx(
        np.exp(-np.sqrt(basis.fields.g_squared)) * (phases @ [0.3, -2.0]), abs=1e-13
    )
