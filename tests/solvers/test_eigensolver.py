"""Davidson's steps and the refinement by the Sternheimer equation, against dense diagonalisation."""

import numpy as np
import pytest
from crystals import lopsided

from sable_hpc.basis import settings
from sable_hpc.basis.layout import Layout
from sable_hpc.operators.model import Model
from sable_hpc.solvers.linear import converge, eigensolver
from sable_hpc.solvers.linear.davidson import Davidson
from sable_hpc.solvers.linear.low_waves import LowWaves
from sable_hpc.solvers.linear.ritz import RitzPairs
from sable_hpc.solvers.occupations import fixed_bands
from sable_hpc.solvers.starts import random_potential

BASIS = lopsided((3, 1, 1), e_cut=6, backend="numpy")


def hamiltonian(change=0.0, short_waves=0.0):
    noise = np.random.default_rng(0).standard_normal(len(BASIS.g_squared))
    noise *= BASIS.g_squared > 4 * BASIS.e_cut
    potential = BASIS.external + change * random_potential(BASIS, 1) + short_waves * noise
    return Model.independent(BASIS).hamiltonian(potential)


def errors(of, orbitals, energies):
    """Of the occupied space, and of its levels."""
    levels, vectors = np.linalg.eigh(of.matrices(BASIS.size, slice(None)))
    outside = orbitals[:, :4] @ vectors[:, :, 4:].conj()
    return np.linalg.norm(outside, axis=2).max(), abs(energies[:, :4] - levels[:, :4]).max()


def solve(of, start, tolerance):
    return eigensolver.solve(of, lambda energies: fixed_bands(BASIS, energies), start, tolerance)


def test_davidsons_steps_find_the_lowest_states_from_random_ones():
    own = hamiltonian(0.1)
    pairs = RitzPairs(own, LowWaves(own, 6), Layout(BASIS))
    draws = np.random.default_rng(0).standard_normal((len(BASIS.k), 6, 2 * BASIS.size)).view(complex)
    pairs.restart(draws * BASIS.mask[:, None])
    davidson = Davidson(pairs)
    for _ in range(20):
        davidson.step(pairs.corrections(), single=False)
    assert max(errors(own, pairs.rows, pairs.energies)) < 1e-10


def test_the_low_waves_of_a_large_cell_at_gamma_are_real_and_have_the_complex_eigenpairs(monkeypatch):
    monkeypatch.setattr(settings, "LARGE_BLOCK", 1)
    basis = lopsided(1, e_cut=7, backend="numpy")
    own = Model.independent(basis).hamiltonian(basis.external + 0.1 * random_potential(basis, 1))
    low = LowWaves(own, 6)
    order = low.values.shape[1]
    matrix, rows = own.matrices(order, slice(None))[0], low.orbitals(Layout(basis))[0]
    assert low._is_real and order < basis.size
    assert low.values[0] == pytest.approx(np.linalg.eigvalsh(matrix), abs=1e-11)
    rows = rows[:, basis.low_block(order)[0]]
    assert rows.conj() @ matrix @ rows.T == pytest.approx(np.diag(low.values[0, :6]), abs=1e-5)


@pytest.mark.parametrize("short_waves", [0.0, 0.03], ids=["smooth", "too rough for the coarse grid"])
@pytest.mark.parametrize(("change", "tolerance"), [(1e-3, 1e-5), (1e-9, 1e-12), (1e-2, 1e-11)])
def test_refinement_alone_reaches_the_tolerance_from_a_warm_start(
    change, tolerance, short_waves, monkeypatch
):
    start = solve(hamiltonian(0.0, short_waves), None, 1e-12)
    monkeypatch.setattr(converge, "Davidson", None)
    own = hamiltonian(change, short_waves)
    state = solve(own, start, tolerance)
    of_orbitals, of_levels = errors(own, state.orbitals.whole(), state.energies)
    assert state.error <= tolerance and of_orbitals < 3 * tolerance
    assert of_levels < max(100 * tolerance**2, 1e-12)
