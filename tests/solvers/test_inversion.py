"""Newton's method, its certificate, and the bounds of the error analysis."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import chain

import sable_hpc as sb
from sable_hpc.forward.kohn_sham import IndependentElectrons


@cache
def forward():
    return sb.hartree_fock(chain())


@pytest.mark.parametrize("epsilon", [1e3, 1, 1e-3, 1e-6, 1e-9, 1e-12])
def test_a_cold_start_converges_to_a_state_of_its_own_potential(epsilon):
    basis = forward().basis
    result = sb.invert(basis, forward().density, epsilon=epsilon, alpha=0.2, xi=0.5, gamma=2.0)
    assert result.converged
    coefficient = dict(zip(result.v_s.m[:, 0], result.v_s.coefficients, strict=True))
    m = basis.m[:, 0]
    potential = np.array([[coefficient[a - b] for b in m] for a in m])
    levels, vectors = np.linalg.eigh(
        [potential + np.diag((k + 2 * np.pi * m / 3.1) ** 2 / 2) for k in basis.k_points[:, 0]]
    )
    x = np.linspace(0, 3.1, 17)
    density = 2 * (np.abs(np.exp(2j * np.pi * x[:, None] * m / 3.1) @ vectors[:, :, :2]) ** 2).sum(2).mean(0)
    assert result.density(x) == pytest.approx(density / 3.1, abs=1e-9)
    assert result.bands == pytest.approx(levels[:, :3], abs=1e-8)
    misfit = (result.density - result.reference).dual(gamma=2.0) - epsilon * result.u
    assert misfit.norm("X*", gamma=2.0) == pytest.approx(result.residual, abs=1e-12)


@pytest.mark.parametrize("options", [{"max_iterations": 1}, {"tolerance": 1e-2}, {"method": "diis"}])
def test_the_bounds_hold_for_any_iterate(options):
    common = {"epsilon": 0.1, "alpha": 0, "xi": 1}
    exact = sb.invert(forward().basis, forward().density, **common, tolerance=1e-13)
    rough = sb.invert(forward().basis, forward().density, **common, **options)
    assert rough.converged == ("max_iterations" not in options)
    assert (rough.density - exact.density).norm("X") <= rough.density_bound + exact.density_bound
    assert (rough.u - exact.u).norm("X*") <= rough.potential_bound + exact.potential_bound


def test_the_value_is_the_minimum_of_the_modified_energy():
    basis, density = forward().basis, forward().density
    dual = sb.invert(basis, density, epsilon=0.2, alpha=0.3, xi=0.6, gamma=2.0)
    primal = sb.minimise(basis, alpha=0.3, lambda_h=0.6, lambda_x=0, zeta=5, gamma=2.0, reference=density)
    assert dual.value == pytest.approx(primal.value, abs=1e-11)


def test_a_penalty_towards_the_hartree_fock_density_changes_nothing():
    state = sb.minimise(forward().basis, zeta=20, reference=forward().density)
    assert state.value == pytest.approx(forward().energy.total, abs=1e-11)


@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    size=st.floats(-6, -0.5),
    decade=st.integers(-7, 2),
    alpha=st.sampled_from([0, 0.5, 1]),
    xi=st.sampled_from([0, 1]),
    gamma=st.sampled_from([0.1, 1, 10]),
)
def test_q_and_r_keep_their_bounds(seed, size, decade, alpha, xi, gamma):
    basis, density = forward().basis, forward().density
    noise = sb.random_noise(density, 10**size / (1 + gamma), seed=seed, gamma=gamma)
    options = {"epsilon": 10.0**decade, "alpha": alpha, "xi": xi, "gamma": gamma, "tolerance": 1e-11}
    perturbed, clean = (sb.invert(basis, each, **options) for each in (density + noise, density))
    assert perturbed.converged and clean.converged
    found = sb.sensitivity(perturbed, clean)
    assert found.delta_norm == pytest.approx(10**size / (1 + gamma), rel=1e-8)
    slack = 2 * (perturbed.residual + clean.residual) / found.delta_norm + 1e-9
    assert slack < 1e-4
    assert np.hypot(found.Q, found.R) <= 1 + slack
    assert 1 - slack <= found.Q + found.R


@pytest.mark.parametrize("seed", range(24))
def test_random_densities_converge_from_a_cold_start(seed):
    """Most of them close the gap, and some dip below zero."""
    random = np.random.default_rng(seed)
    length, electrons = random.uniform(2, 7), 2 * int(random.integers(1, 5))
    system = sb.System(lattice=length, electrons=electrons)
    basis = sb.PlaneWaveBasis(system, n_bvk=int(random.integers(1, 10)), g_cut=14)
    angles, m = 2 * np.pi * np.arange(16) / 16, np.arange(1, 4)[:, None]
    ripples = (random.normal(size=(3, 1)) / m * np.cos(m * angles + random.uniform(0, 6, (3, 1)))).sum(0)
    density = electrons / length * (1 + 10 ** random.uniform(-2, -0.1) * ripples)
    result = sb.invert(basis, density, epsilon=10.0 ** int(random.integers(-9, 2)), alpha=0, xi=seed % 2)
    assert result.converged
    assert result.residual < 1e-6 * result.distance + 1e-11


def test_an_ensemble_of_a_tiny_splitting_fills_the_lowest_levels():
    """Here a step far below the temperature's reach can swap the two levels at the Fermi energy."""
    basis = sb.PlaneWaveBasis(sb.System(lattice=2.0, electrons=40), n_bvk=3, g_cut=24)
    ripple = 0.02 * np.cos(2 * np.pi * 20 * np.arange(100) / 100)
    result = sb.invert(basis, 20 + ripple, epsilon=1.0, alpha=0, xi=0)
    assert result.converged
    centre = result.orbitals[1, :21]
    m = basis.m[:, 0]
    matrix = result.v_s.coefficients[m[:, None] - m + 48] + np.diag((np.pi * m) ** 2 / 2)
    levels = np.einsum("ng,gh,nh->n", centre.conj(), matrix, centre).real
    assert result.occupations[1, :21] @ levels <= np.linalg.eigvalsh(matrix)[:20].sum() + 2e-8


def test_a_step_that_swaps_the_levels_at_the_fermi_energy_is_not_taken_to_first_order():
    basis = sb.PlaneWaveBasis(sb.System(lattice=2.0, electrons=4), g_cut=6)
    splitting = 1e-6 * (np.abs(basis.fields.m[:, 0]) == 2)  # opens a gap of 200 T between m = ±1
    iterate = IndependentElectrons(basis).ground_state(splitting, 1e-8, None, 1e-14)
    assert iterate.settled(-0.1 * splitting) is not None
    assert iterate.settled(-2 * splitting) is None


def test_the_constant_of_the_potential_can_be_chosen():
    result = sb.invert(forward().basis, forward().density, epsilon=1e-6)
    assert result.v_xc.mean == 0
    assert result.with_gauge(zero_at=1.0).v_xc(1.0) == pytest.approx(0, abs=1e-12)
    shifted = result.with_gauge(homo=-0.5)
    assert sb.bands(shifted, path=result.basis.k_fractional, points=1).valence_top == pytest.approx(-0.5)
    assert (shifted.v_s - shifted.v_ext - shifted.v_h - shifted.v_xc).norm("L2") < 1e-12


def test_a_hartree_fock_density_has_no_correlation_part():
    result = sb.invert(forward().basis, forward().density, epsilon=1e-6, hartree_fock=forward())
    assert result.v_c.norm("L2") < 1e-7 < 1e-3 < result.v_x.norm("L2")


def test_a_poor_cut_off_and_a_negative_density_are_reported():
    system = sb.System(lattice=4.0, electrons=2, potential=sb.Gaussian(center=1.0, depth=30.0, width=0.1))
    basis = sb.PlaneWaveBasis(system, g_cut=5)
    notes = " ".join(sb.hartree_fock(basis).notes)
    assert "does not resolve the potential" in notes and "does not resolve the orbitals" in notes
    notes = " ".join(sb.invert(basis, 0.5 + 0.6 * np.cos(np.arange(8) * np.pi / 4), epsilon=1e-3).notes)
    assert "negative values" in notes and "not N-representable" in notes
    assert sb.hartree_fock(chain(g_cut=16)).notes == ()


@pytest.mark.parametrize(("tolerance", "warns"), [(0.5, True), (None, False)])
def test_a_sensitivity_that_the_solvers_error_could_spoil_gets_a_warning(tolerance, warns, caplog):
    basis = chain()
    density = sb.hartree_fock(basis).density
    pair = density + sb.random_noise(density, 1e-7), density
    sb.sensitivity(*(sb.invert(basis, each, epsilon=1e-2, tolerance=tolerance) for each in pair))
    assert ("smaller tolerance" in caplog.text) == warns


def test_fermi_and_amaldis_guide_is_the_exchange_potential_of_two_electrons():
    state = sb.hartree_fock(chain(electrons=2, n_bvk=1, g_cut=6))
    guided, plain = (sb.invert(state, epsilon=1e-2, guide=name) for name in ("fermi-amaldi", "none"))
    assert guided.distance < 1e-4 * plain.distance


def test_at_full_coupling_the_model_needs_no_potential_but_the_external_one():
    pytest.importorskip("pyscf")
    state = sb.fci(chain(electrons=2, n_bvk=1, g_cut=3))
    result = sb.invert(state, epsilon=1e-2, coupling=1.0, guide="fermi-amaldi")
    assert result.distance < 1e-7 < 1e-4 * state.v_h.norm()
