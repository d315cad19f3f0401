"""Results that are known in closed form, or must hold by symmetry."""

import numpy as np
import pytest
from scipy.special import mathieu_a, mathieu_b
from support import chain, free, half_range, sheet

import sable_hpc as sb


def test_band_edges_are_mathieu_values():
    system = sb.System(lattice=np.pi, electrons=4, strength=0, potential=lambda x: np.cos(2 * x))
    state = sb.hartree_fock(sb.PlaneWaveBasis(system, g_cut=20))
    centre, edge = sb.bands(state, path=[0, 0.5], points=1, empty=1).energies
    assert 2 * centre == pytest.approx([mathieu_a(0, 1), mathieu_b(2, 1), mathieu_a(2, 1)], abs=1e-9)
    assert 2 * edge == pytest.approx([mathieu_b(1, 1), mathieu_a(1, 1), mathieu_b(3, 1)], abs=1e-9)


def test_two_electrons_have_half_the_hartree_potential_as_exchange():
    basis = chain(electrons=2, n_bvk=1, g_cut=24)
    result = sb.invert(basis, sb.hartree_fock(basis).density, epsilon=1e-10)
    assert result.converged
    assert half_range((result.v_xc + result.v_h / 2).sample(100)[1]) < 1e-7


def test_two_electrons_invert_to_the_curvature_of_the_root_density():
    basis = sb.PlaneWaveBasis(sb.System(lattice=2 * np.pi, electrons=2), g_cut=24)
    x = 2 * np.pi * np.arange(96) / 96
    exponent, slope = 0.5 * np.cos(x) + 0.1 * np.sin(2 * x), -0.5 * np.sin(x) + 0.2 * np.cos(2 * x)
    curvature = -0.5 * np.cos(x) - 0.4 * np.sin(2 * x)
    result = sb.invert(basis, np.exp(2 * exponent), epsilon=1e-10, normalise=True)
    assert result.converged
    assert half_range(result.v_s(x) - (curvature + slope**2) / 2) < 1e-7


@pytest.mark.parametrize("cells", [3, 4])
def test_a_mesh_equals_a_supercell(cells):
    wells = [sb.Gaussian(center=1.0 + 3.0 * i, depth=4.0, width=0.5) for i in range(cells)]
    one = sb.System(lattice=3.0, electrons=2, potential=wells[0])
    many = sb.System(lattice=3.0 * cells, electrons=2 * cells, potential=wells)
    mesh = sb.hartree_fock(sb.PlaneWaveBasis(one, n_bvk=cells, g_cut=14))
    supercell = sb.hartree_fock(sb.PlaneWaveBasis(many, g_cut=14 * cells))
    assert supercell.energy.total / cells == pytest.approx(mesh.energy.total, abs=1e-10)
    assert supercell.gap == pytest.approx(mesh.gap, abs=1e-7)


@pytest.mark.parametrize(("n_bvk", "matrix_free"), [(5, False), (5, True), (101, False)])
def test_exchange_of_the_uniform_gas_is_a_finite_sum(n_bvk, matrix_free):
    system = sb.System(lattice=3.0, electrons=6, gamma=0.7)
    state = sb.hartree_fock(sb.PlaneWaveBasis(system, n_bvk=n_bvk, g_cut=6, matrix_free=matrix_free))
    momenta = 2 * np.pi / (3.0 * n_bvk) * (np.arange(3 * n_bvk) - 3 * n_bvk // 2)
    exact = -(1 / (0.49 + (momenta[:, None] - momenta) ** 2)).sum() / (3.0 * n_bvk**2)
    assert state.energy.exchange == pytest.approx(exact, abs=1e-11)
    assert state.energy.hartree == pytest.approx(36 / 3.0 / 0.49 / 2, abs=1e-11)


def test_a_shift_of_the_origin_shifts_every_field():
    def solved(shift):
        terms = [sb.Gaussian(center=1 + shift, depth=4, width=0.5), sb.Nucleus(center=2 + shift, charge=1)]
        basis = sb.PlaneWaveBasis(sb.System(lattice=4.0, electrons=4, potential=terms), n_bvk=3, g_cut=16)
        return sb.invert(basis, sb.hartree_fock(basis).density, epsilon=1e-6)

    first, second, x = solved(0.0), solved(0.731), np.linspace(0, 4, 23)
    for name in ("density", "v_ext", "v_h", "v_xc", "v_s", "u"):
        assert getattr(second, name)(x + 0.731) == pytest.approx(getattr(first, name)(x), abs=1e-6)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_the_density_of_a_local_potential_inverts_to_it(matrix_free):
    basis = chain(g_cut=20, matrix_free=matrix_free)
    result = sb.invert(basis, free(basis).density, epsilon=1e-10, alpha=0, xi=0)
    assert result.converged
    assert half_range((result.v_s - basis.v_ext).sample()[1]) < 1e-7


def test_the_four_models_meet():
    basis = chain(g_cut=20)
    density = sb.hartree_fock(basis).density
    runs = [sb.invert(basis, density, epsilon=1e-11, alpha=a, xi=xi) for a in (0, 1) for xi in (0, 1)]
    assert all(run.converged for run in runs)
    assert max((run.v_xc - runs[0].v_xc).norm("L2") for run in runs) < 1e-6
    assert max(sb.density_matrix_distance(run, runs[0]) for run in runs) < 1e-8


def test_hartree_fock_avoids_the_trap_at_a_closing_gap():
    terms = [(1, -20, 7), (2, 11, -9), (3, -6, 0), (4, 0, 5), (5, 3.5, 0), (6, 0, -2), (7, 1.5, 0)]
    potential = sb.Fourier([{"m": m, "cos": c, "sin": s} for m, c, s in terms])
    system = sb.System(lattice=5.613, electrons=100, potential=potential)
    state = sb.hartree_fock(sb.PlaneWaveBasis(system, n_bvk=9, g_cut=61))
    assert state.converged
    assert state.energy.total == pytest.approx(13896.706896, abs=1e-6, rel=0)
    assert any("too small to trust" in note for note in state.notes)


def test_a_potential_along_one_axis_gives_its_bands_plus_free_motion():
    line = sb.System(lattice=3.0, electrons=2, potential=sb.Fourier([{"m": 1, "cos": 1.0, "sin": 0.3}]))
    wave = sb.Fourier([{"m": [1, 0, 0], "cos": 1.0, "sin": 0.3}])
    solid = sb.System(lattice=np.diag([3.0, 2.0, 1.7]), electrons=2, potential=wave)
    k = np.array([0.3, 0.2, -0.4])
    along = sb.bands(free(sb.PlaneWaveBasis(line, g_cut=12)), path=[k[0]], empty=4).energies[0]
    basis = sb.PlaneWaveBasis(solid, g_cut=7, matrix_free=True)
    m = np.arange(-2, 3)
    across = 2 * np.pi**2 * (((k[1] + m[:, None]) / 2.0) ** 2 + ((k[2] + m) / 1.7) ** 2)
    expected = np.sort((along[:, None] + across.ravel()).ravel())[:5]
    assert sb.bands(free(basis), path=[k], empty=4).energies[0] == pytest.approx(expected, abs=1e-8)


def test_a_finite_direction_converges_with_the_box_as_estimated():
    def strip(width):
        well = sb.Gaussian(center=[1.0, width / 2], depth=5.0, width=0.7)
        system = sb.System(lattice=np.diag([3.0, width]), electrons=2, potential=well, periodic=[True, False])
        return sb.hartree_fock(sb.PlaneWaveBasis(system, n_bvk=3, e_cut=60))

    *shorter, longest = (strip(width) for width in (6.0, 9.0, 12.0, 20.0))
    errors = [abs(state.energy.total - longest.energy.total) for state in shorter]
    assert errors[2] < errors[1] / 10 < errors[0] / 100
    for state, error in zip(shorter, errors, strict=True):
        (note,) = (note for note in state.notes if "the box is too short" in note)
        assert error / 3 < float(note.split("estimated ")[1].split()[0]) < 30 * error
    assert not any("too short" in note for note in longest.notes)


def test_temperature_gives_fermi_dirac_occupations_and_inverts_back():
    basis = chain(n_bvk=5, g_cut=20)
    warm = sb.minimise(basis, lambda_h=0, lambda_x=0, temperature=0.4)
    assert warm.occupations[:, :-1] == pytest.approx(
        1 / (1 + np.exp((warm.bands[:, :-1] - warm.fermi_level) / 0.4)), abs=1e-12
    )
    assert warm.density.integral == pytest.approx(4, abs=1e-12)
    result = sb.invert(basis, warm.density, epsilon=1e-11, alpha=0, xi=0, temperature=0.4)
    assert half_range((result.v_s - basis.v_ext).sample()[1]) < 1e-6


@pytest.mark.slow
def test_free_energy_is_stationary_at_finite_temperature():
    """Then its derivative with respect to α is the external energy."""
    basis = sheet()
    low, state, high = (sb.minimise(basis, alpha=a, temperature=0.3) for a in (0.9999, 1.0, 1.0001))
    assert state.converged
    assert (high.value - low.value) / 2e-4 == pytest.approx(state.energy.external, abs=1e-7)


def test_global_aufbau_lowers_the_energy_of_overlapping_bands():
    well = sb.Gaussian(center=[1.0, 1.0], depth=0.3, width=0.7)
    system = sb.System(lattice=[[3.0, 0.0], [0.0, 7.0]], electrons=2, strength=1.0, potential=well)
    basis = sb.PlaneWaveBasis(system, n_bvk=[5, 3], g_cut=2.5)
    local, lowest = sb.hartree_fock(basis), sb.hartree_fock(basis, aufbau="global")
    assert any("local aufbau is not the global one" in note for note in local.notes)
    assert lowest.converged
    assert lowest.energy.total < local.energy.total - 1e-3
    assert lowest.bands[lowest.occupations == 1].max() < lowest.bands[lowest.occupations == 0].min()


@pytest.mark.parametrize("n_bvk", [4, 5, 101])
def test_bands_at_any_k_continue_those_on_the_mesh(n_bvk):
    state = sb.hartree_fock(chain(n_bvk=n_bvk))
    on_mesh = sb.bands(state, path=state.basis.k_fractional[[0, -1]], points=n_bvk - 1, empty=1)
    assert on_mesh.converged
    assert on_mesh.energies == pytest.approx(state.bands, abs=1e-8)
    assert on_mesh.valence_top == pytest.approx(state.bands[:, 1].max(), abs=1e-8)


@pytest.mark.parametrize(
    ("term", "function"),
    [
        (sb.Gaussian(center=2.0, depth=3.0, width=0.3), lambda x: -3 * np.exp(-((x - 2) ** 2) / 0.18)),
        (sb.SquareWell(center=2.0, depth=3.0, width=1.0), lambda x: -3.0 if abs(x - 2) < 0.5 else 0.0),
        (sb.Nucleus(center=0.0, charge=2.0), lambda x: -np.cosh(x - 2.25) / np.sinh(2.25)),
    ],
)
def test_potentials_are_the_functions_that_they_claim_to_be(term, function):
    closed, sampled = (
        sb.PlaneWaveBasis(sb.System(lattice=4.5, electrons=2, potential=each), g_cut=8).v_ext
        for each in (term, function)
    )
    assert closed.coefficients == pytest.approx(sampled.coefficients, abs=5e-4)
