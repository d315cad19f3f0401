"""Embedding in one dimension, against a direct solution and exact limits."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import brentq, root
from scipy.special import erfc

import sable_hpc as sb
from sable_hpc.embedding.options import EmbeddingOptions
from sable_hpc.embedding.partition import Partition

LENGTH, WAVES, WIDTH = 9.0, 8, 0.05
WELLS = (3.2, 2.0, 0.7), (5.4, 1.5, 0.8)  # centre, depth and width
M = np.arange(-2 * WAVES, 2 * WAVES + 1)
G = 2 * np.pi * M / LENGTH


def ground_state(wells=WELLS, length=LENGTH, waves=WAVES, electrons=4, **keys):
    terms = [sb.Gaussian(center=x, depth=depth, width=width) for x, depth, width in wells]
    system = sb.System(
        lattice=length, electrons=electrons, potential=terms, unpaired=keys.pop("unpaired", None)
    )
    basis = sb.PlaneWaveBasis(system, g_cut=waves, **keys)
    return sb.minimise(basis, lambda_x=0, temperature=WIDTH, smearing="gaussian")


def direct_density(potential, electrons):
    """By diagonalising in plane waves at Γ; and the Fermi level."""
    m = np.arange(-WAVES, WAVES + 1)
    kinetic = np.diag((2 * np.pi * m / LENGTH) ** 2 / 2)
    levels, orbitals = np.linalg.eigh(kinetic + potential[m[:, None] - m + 2 * WAVES])
    fermi = brentq(
        lambda level: erfc((levels - level) / WIDTH).sum() - electrons, levels[0] - 1, levels[-1], xtol=1e-14
    )
    matrix = orbitals * erfc((levels - fermi) / WIDTH) @ orbitals.conj().T
    np.add.at(density := np.zeros(len(M), complex), m[:, None] - m + 2 * WAVES, matrix)
    return density / LENGTH, fermi


@cache
def direct_solution(epsilon, electrons):
    """The stationary point, with the two densities as unknowns: v = J(ρ_A + ρ_B - ρ_ref) / ε."""
    reference, kernel = ground_state().density.coefficients, 1 / (1 + G**2)
    ions = [
        -d * np.sqrt(2 * np.pi) * w / LENGTH * np.exp(-((w * G) ** 2) / 2 - 1j * G * x) for x, d, w in WELLS
    ]

    def solved(hartley, epsilon):
        own = hartley.reshape(2, -1)
        own = ((1 - 1j) * own + (1 + 1j) * own[:, ::-1]) / 2
        own = own.conj()
        shared = kernel * (own.sum(axis=0) - reference) / epsilon * (M != 0)
        found = [
            direct_density(v + kernel * rho + shared, n)
            for v, rho, n in zip(ions, own, electrons, strict=True)
        ]
        densities = np.array([each for each, _ in found])
        return (densities.real + densities.imag).ravel() - hartley, shared, densities, [mu for _, mu in found]

    unknown = np.tile((reference.real + reference.imag) / 2, 2)
    for each in np.geomspace(1, epsilon, 4):
        found = root(lambda x, each=each: solved(x, each)[0], unknown, tol=1e-12)
        unknown = found.x
    assert np.abs(found.fun).max() < 1e-9
    return solved(unknown, epsilon)[1:]


@pytest.mark.parametrize(
    ("electrons", "backend"), [(2, "numpy"), pytest.param(3, "cupy", marks=pytest.mark.slow)]
)
def test_the_potential_and_the_densities_are_the_direct_solutions(electrons, backend, device):
    potential, densities, _ = direct_solution(1e-3, (electrons, 4 - electrons))
    keys = {"electrons": [electrons], "epsilon": 1e-3, "band_limited": False, "tolerance": 1e-6}
    found = sb.embed(ground_state(backend=backend), [[0]], **keys)
    assert found.converged and np.abs(potential).max() > 0.02
    assert found.v_emb.coefficients == pytest.approx(potential, abs=1e-6)
    assert np.array([each.density.coefficients for each in found.fragments]) == pytest.approx(
        densities, abs=1e-7
    )


@pytest.mark.slow
def test_the_band_holds_the_potential_of_a_far_smaller_epsilon():
    whole = ground_state()
    rough, fine = (sb.embed(whole, [[0]], electrons=[2], epsilon=each) for each in ("auto", 1e-7))
    assert (
        fine.converged and fine.distance < rough.distance and rough.misplaced < rough.misplaced_without / 20
    )
    apart, weights = np.asarray(rough.v_emb - fine.v_emb), np.asarray(whole.density)
    apart, band = np.abs(apart - np.average(apart, weights=weights)), rough.v_emb_band.sample()[1]
    assert np.average(apart <= band, weights=weights) > 0.9
    assert np.average(band, weights=weights) < 5 * np.average(apart, weights=weights)


def test_the_potential_vanishes_for_fragments_far_apart():
    whole = ground_state([(5, 3.0, 0.7), (20, 2.6, 0.8)], length=30, waves=24)
    found = sb.embed(whole, [[0]], electrons=[2], epsilon=1e-3)
    assert found.converged and np.abs(np.asarray(found.v_emb)).max() < 1e-4


@pytest.mark.slow
def test_electrons_flow_to_one_chemical_potential():
    keys = {"electrons": [2], "epsilon": 1e-3, "band_limited": False}
    whole = ground_state(electrons=5)
    fixed, free = (sb.embed(whole, [[0]], **keys, one_chemical_potential=each) for each in (False, True))
    apart = [np.ptp([each.fermi_levels[0] for each in result.fragments]) for result in (fixed, free)]
    assert free.converged and apart[1] < 1e-3 < 0.05 < apart[0]
    assert sum(each.density.integral for each in free.fragments) == pytest.approx(5)
    assert 0.02 < free.fragments[0].electrons % 1 < 0.98


def test_each_spin_has_its_own_counts_and_potential(tmp_path):
    whole = ground_state(electrons=3, unpaired=1)
    found = sb.embed(whole, [[0]], electrons=[2], moments=[0], epsilon=1e-5)
    assert found.converged and found.misplaced < 0.1 * found.misplaced_without
    assert [each.density_components.polarisation.integral for each in found.fragments] == pytest.approx(
        [0, 1]
    )
    up, down = found.v_emb_by_spin
    assert (up - down).norm("L2") > 0.01 and len(found.error_bands) == 2
    assert np.isnan(found.fragments[1].fermi_levels[1])
    found.export(tmp_path / "v.npz")
    assert np.load(tmp_path / "v.npz")["v_emb"] == pytest.approx(
        np.array([up.coefficients, down.coefficients])
    )
    with pytest.raises(sb.InputError, match="choose --field v_emb_up"):
        found.export(tmp_path / "v.txt", mol=object())


def test_default_moments_sum_to_the_wholes():
    whole = ground_state([(x, 2.0, 0.7) for x in (1, 3, 5, 7)], unpaired=0)
    partition = Partition.of(whole.basis.system, [[0], [1], [2]], EmbeddingOptions(electrons=[1, 1, 1]), 0)
    assert partition.with_moments(whole.basis, whole.density_components, None).moments == [1, -1, 1, -1]
