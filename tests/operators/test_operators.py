"""Operators against brute force and finite differences."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import chain, sheet

import sable_hpc as sb
from sable_hpc.basis.orbitals import Orbitals
from sable_hpc.dual.problem import DualProblem
from sable_hpc.forward.kohn_sham import IndependentElectrons
from sable_hpc.solvers.scf.descent import iterate_descent
from sable_hpc.solvers.scf.diis import Diis
from sable_hpc.solvers.scf.mean_field import MeanField
from sable_hpc.solvers.scf.rotation import line_coefficients
from sable_hpc.solvers.scf.time_reversal import TimeReversal
from sable_hpc.terms.exchange_chain import ChainExchange
from sable_hpc.terms.exchange_pairs import PairExchange
from sable_hpc.terms.term import Weights


def solid(n_bvk):
    system = sb.System(lattice=[[0, 3, 3], [3, 0, 3], [3, 3.2, 0]], electrons=2, gamma=0.7)
    return sb.PlaneWaveBasis(system, n_bvk=n_bvk, g_cut=1.3)


def random_orbitals(basis, bands):
    parts = np.random.default_rng(1).standard_normal((2, len(basis.k), basis.size, bands))
    return np.linalg.qr(parts[0] + 1j * parts[1])[0].swapaxes(1, 2).copy()


def brute_force_exchange(basis, orbitals, occupations):
    """K_GG'(k) = (1 / NΩ) Σ_q Σ_g w(k - q + g) P_{G-g,G'-g}(q), term by term."""
    system, k = basis.system, basis.k_points
    place = {tuple(m): i for i, m in enumerate(basis.m)}
    projectors = np.einsum("qn,qng,qnh->qgh", occupations, orbitals, orbitals.conj())
    matrices = np.zeros_like(projectors)
    for g in {tuple(a - b) for a, b in itertools.product(basis.m, repeat=2)}:
        rows, sources = np.array(
            [(i, place[s]) for i, m in enumerate(basis.m) if (s := tuple(m - g)) in place]
        ).T
        transfer = k[:, None] - k + np.array(g) @ system.cell.reciprocal
        w = system.strength / (system.gamma**2 + (transfer**2).sum(axis=2))
        matrices[:, rows[:, None], rows] += np.tensordot(w, projectors[:, sources[:, None], sources], 1)
    return matrices / (len(k) * system.cell.volume)


@pytest.mark.parametrize(
    ("builder", "basis"),
    [(ChainExchange, chain(n_bvk=n, g_cut=4)) for n in (1, 3, 4, 121, 122)]
    + [(PairExchange, chain(n_bvk=n, g_cut=4)) for n in (1, 3, 4)]
    + [(PairExchange, each) for each in (sheet((3, 3), 2), sheet((2, 3), 2), solid([3, 1, 1]), solid(2))],
    ids=str,
)
def test_exchange_by_fft_equals_the_direct_sum(builder, basis):
    basis = MeanField(basis, Weights()).basis
    orbitals = random_orbitals(basis, 3)
    if basis.k.count < len(basis.k_fractional):  # half of the mesh is solved for, so k = 0 is its own mirror
        orbitals[0] += orbitals[0, :, ::-1].conj()
    occupations = np.random.default_rng(2).random((len(orbitals), 2))
    whole = basis.k.unfold(orbitals[:, :2], orbitals=True)
    matrices = brute_force_exchange(basis, whole, basis.k.unfold(occupations))[basis.k.solved]
    exchange = builder(basis, basis).build(Orbitals.from_whole(basis, orbitals), occupations)
    assert np.abs(exchange(orbitals) - orbitals @ matrices.swapaxes(1, 2)).max() < 1e-12


@pytest.mark.parametrize("temperature", [0.0, 0.3])
@pytest.mark.parametrize("basis", [chain(), sheet(), sheet(matrix_free=True)], ids=repr)
def test_gradient_and_response_agree_with_finite_differences(basis, temperature):
    density = sb.hartree_fock(basis).density
    problem = DualProblem(basis, basis.vector(density), 0.1, alpha=0.7, xi=0.4, gamma=1.3)
    direction = np.random.default_rng(3).standard_normal(len(basis.fields.m)) * basis.varying
    below, here, above = (
        IndependentElectrons(basis).ground_state(
            basis.vector(basis.v_ext) + step * direction, temperature, None, 1e-14
        )
        for step in (-1e-5, 0, 1e-5)
    )
    slope = (problem.value(above) - problem.value(below)) / 2e-5
    assert basis.pair(problem.gradient(here), direction) == pytest.approx(slope, rel=1e-6)
    change = (below.density - above.density) / 2e-5
    assert here.response.apply(direction, 1e-10) == pytest.approx(change, abs=1e-7)
    assert here.response.matrix(basis.k.count) @ direction == pytest.approx(change, abs=1e-7)


def test_line_search_of_the_rotation_has_the_energys_own_derivatives():
    basis = chain(n_bvk=4, g_cut=5)
    weights = Weights(alpha=0.8, lambda_h=0.6, lambda_x=0.7, zeta=3.0)
    field = MeanField(basis, weights, sb.hartree_fock(basis).density)
    orbitals = random_orbitals(field.basis, 2)
    fock = field.evaluate(Orbitals.from_whole(field.basis, orbitals), np.ones(orbitals.shape[:2]))

    def energy(step):
        moved = np.linalg.qr((orbitals - step * fock.error.whole()).swapaxes(1, 2))[0].swapaxes(1, 2)
        return field.evaluate(Orbitals.from_whole(field.basis, moved), fock.occupations).energy

    slope, curvature = line_coefficients(field, fock)
    assert (energy(-1e-5) - energy(1e-5)) / 2e-5 == pytest.approx(slope, rel=1e-6)
    assert (energy(-1e-5) + energy(1e-5) - 2 * fock.energy) / 2e-10 == pytest.approx(curvature, rel=1e-5)


def test_norms_and_the_duality_map_have_their_closed_forms():
    field = chain().v_ext  # (-1.5, 0.4) at m = 1, and (1.2, -0.7) at m = 2
    powers, metric = 3.1 / 2 * np.array([2.41, 1.93]), 4 + (2 * np.pi / 3.1 * np.array([1, 2])) ** 2
    assert field.norm("L2") ** 2 == pytest.approx(powers.sum())
    assert field.norm("X", gamma=2) ** 2 == pytest.approx((powers / metric).sum())
    assert field.norm("X*", gamma=2) ** 2 == pytest.approx((powers * metric).sum())
    assert field.dual(gamma=2).pair(field) == pytest.approx((powers / metric).sum())


def test_density_matrix_distance_is_that_of_the_matrices():
    basis = chain()
    first, second = sb.hartree_fock(basis), sb.minimise(basis, lambda_x=0, temperature=0.5)
    one, other = (
        2 * np.einsum("kn,kng,knh->kgh", each.occupations, each.orbitals, each.orbitals.conj())
        for each in (first, second)
    )
    expected = np.linalg.norm(one - other) / np.sqrt(3)
    assert sb.density_matrix_distance(first, second) == pytest.approx(expected, rel=1e-10)


def test_descent_finds_the_minimum_from_random_orbitals():
    basis = chain(n_bvk=1, g_cut=5)
    field, energies = MeanField(basis, Weights()), []
    orbitals = random_orbitals(basis, 2)
    orbitals = TimeReversal(basis).enforce(Orbitals.from_whole(basis, orbitals))

    def report(fock, state):
        energies.append(fock.energy)
        assert len(energies) < 100

    iterate_descent(field, replace(field.initial(), orbitals=orbitals), 1e-9, report)
    assert (np.diff(energies) < 1e-12).all() and energies[0] > energies[-1] + 1
    assert energies[-1] == pytest.approx(sb.hartree_fock(basis).energy.total, abs=1e-11)


def test_descent_takes_over_when_diis_stalls(monkeypatch):
    expected = sb.hartree_fock(chain()).energy.total
    monkeypatch.setattr(Diis, "extrapolate", lambda self, fock: self.model.hamiltonian(0 * fock.density))
    state = sb.hartree_fock(chain(), max_iterations=60)
    assert state.converged and state.energy.total == pytest.approx(expected, abs=1e-11)
