"""Displacements split the empty multiplets of a crystal, which exact exchange must still resolve."""

import numpy as np
import pytest
from support import FAULTS, long, needs_gth_tables

import sable_hpc as sb
from sable_hpc.solvers.scf import levels

CORNERS = 0.5 * np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]])


def displaced(seed):
    """Cubes of eight atoms at Γ, and primitive cells on a mesh, moved by 0.003 to 0.1 bohr."""
    draw = np.random.default_rng(seed)
    element, side, e_cut = [("C", 6.74, 8), ("Si", 10.26, 4)][seed // 2 % 2]
    lattice, sites, mesh = side * np.eye(3), np.concatenate([CORNERS, CORNERS + 0.25]), 1
    if seed % 2:
        lattice, sites, mesh = side * CORNERS[1:], np.array([[0.0] * 3, [0.25] * 3]), 2
    sites = sites + draw.normal(0, 10 ** draw.uniform(-2.5, -1), sites.shape) @ np.linalg.inv(lattice)
    system = sb.System(lattice=lattice, atoms=[(element, at) for at in sites], pseudopotentials="gth-pbe")
    return sb.PlaneWaveBasis(system, n_bvk=mesh, e_cut=e_cut)


@needs_gth_tables
@pytest.mark.slow
def test_diamond_with_one_displaced_atom(tmp_path):
    results = sb.run(FAULTS / "displaced-diamond.toml", tmp_path / "out.h5")
    assert results.summary()["converged"]
    assert results.ground_state.energy.total == pytest.approx(-41.4673925118, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, *long(*range(2, 20))])
def test_exact_exchange_converges_on_displaced_cells(seed):
    basis = displaced(seed)
    assert sb.hartree_fock(basis, stability=False).converged
    assert sb.kohn_sham(basis, functional="pbe0", stability=False).converged


@needs_gth_tables
def test_levels_that_do_not_converge_are_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(levels, "_MAX_ROUNDS", 1)
    state = sb.hartree_fock(displaced(1), stability=False, tolerance=1e-4)
    assert "empty levels" in state.failure and "Fermi" not in state.failure
