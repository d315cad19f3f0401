"""Hybrids, the optimised effective potential, and their bands."""

import json
from functools import partial

import numpy as np
import pytest
from crystals import DIAMOND, lopsided, metal, silicon
from support import ROOT, chain, half_range, sheet

import sable_hpc as sb
from sable_hpc.model.units import ELECTRONVOLT


def test_the_oep_of_a_chain_is_that_of_a_sum_over_states(tmp_path):
    folder = ROOT / "tests" / "exchange"
    wanted = json.loads((folder / "chain-oep.json").read_text())
    state = sb.run(folder / "chain-oep.toml", tmp_path / "a.h5").ground_state
    assert state.converged and state.energy.total == pytest.approx(wanted["total"], abs=1e-7)
    assert state.gap == pytest.approx(wanted["gap"], abs=1e-4)
    points = np.arange(12) * state.basis.system.lattice.item() / 12
    assert state.v_x(points) == pytest.approx(wanted["v_x"], abs=1e-3)


def test_two_electrons_in_one_cell_feel_half_their_hartree_potential():
    basis = chain(2, 1, g_cut=25)
    state, inverted = sb.oep(basis), sb.invert(sb.hartree_fock(basis))
    for potential in (state.v_x, inverted.v_xc):
        assert half_range((potential + inverted.v_h / 2).sample()[1]) < 1e-4


@pytest.mark.parametrize("basis", [lambda: chain(g_cut=20), sheet, lambda: lopsided((2, 1, 1), e_cut=4)])
def test_the_oep_lies_between_hartree_fock_and_the_inverted_determinant(basis):
    exact = sb.hartree_fock(basis())
    state, inverted = sb.oep(exact.basis, start=exact), sb.invert(exact)
    assert state.converged and inverted.generalised_gap == exact.gap > inverted.gap
    assert exact.energy.total < state.energy.total < inverted.determinant_energy


def test_each_spin_has_its_own_oep():
    """One electron of each spin in a cell is the closed shell; one alone cancels its Hartree potential."""
    system = sb.System(
        lattice=5.0, electrons=1, unpaired=1, potential=sb.Gaussian(center=1, depth=3, width=1)
    )
    basis = sb.PlaneWaveBasis(system, n_bvk=1, g_cut=14)
    state = sb.oep(basis)
    assert state.converged and state.energy.total == pytest.approx(
        sb.hartree_fock(basis).energy.total, abs=1e-8
    )


def test_an_oep_that_runs_out_of_iterations_says_so():
    assert not sb.oep(chain(), max_iterations=1).converged


def test_pbe0_silicon_has_the_energy_and_gap_of_quantum_espresso(solids):
    """The figures are those of pw.x 7.5, without x_gamma_extrapolation."""
    basis = silicon(2, 12, system={"pseudopotentials": solids / "pseudos" / "pbe"})
    state = sb.kohn_sham(basis, functional="pbe0")
    assert state.energy.total == pytest.approx(-16.46657053 / 2, abs=1e-6)
    assert state.gap / ELECTRONVOLT == pytest.approx(2.4270, abs=1e-3)


@pytest.mark.slow
def test_hse06_has_the_energy_that_pyscf_gives_the_same_orbitals():
    """PySCF's exchange takes any functions on its grid, so the two codes share the plane-wave basis."""
    gto, tools, libxc = map(pytest.importorskip, ("pyscf.pbc.gto", "pyscf.pbc.tools", "pyscf.dft.libxc"))
    basis = silicon((2, 1, 1), 3, symmetry=False)
    state, shape = sb.kohn_sham(basis, functional="hse06"), (24, 24, 24)
    cell = gto.M(a=DIAMOND, atom="He 0 0 0", unit="B", mesh=shape, verbose=0)
    omega, long_range, short_range = libxc.rsh_coeff("hse06")
    spectra = np.zeros((2, 4, *shape), complex)
    spectra[:, :, *basis.m.T] = state.orbitals[:, :4]
    waves = np.fft.ifftn(spectra, axes=(2, 3, 4), norm="forward")
    kpts, exchange = basis.k_fractional @ cell.reciprocal_vectors(), 0.0
    for k, q in np.ndindex(2, 2):
        kernel = tools.get_coulG(cell, kpts[q] - kpts[k], omega=-omega)
        if k == q:
            with cell.with_range_coulomb(omega):
                far = tools.madelung(cell, kpts)
            kernel[0] = 2 * cell.vol * (tools.madelung(cell, kpts) - far)  # its exxdiv = "ewald"
        pairs = np.fft.fftn(waves[k, :, None].conj() * waves[q], axes=(2, 3, 4), norm="forward")
        exchange -= (np.abs(pairs.reshape(16, -1)) ** 2 @ kernel).sum() / (4 * cell.vol)
    assert long_range == 0 and state.energy.exchange == pytest.approx(short_range * exchange, abs=1e-8)


def test_a_hybrid_with_smearing_and_spin_is_stationary():
    """The free energy's slope with the width is the entropy, only at a minimum."""
    basis, width = metal((2, 1, 1), e_cut=3, system={"unpaired": 1}), 0.03
    low, middle, high = (
        sb.kohn_sham(basis, functional="pbe0", temperature=width + h, stability=False, tolerance=1e-7)
        for h in (-1e-4, 0, 1e-4)
    )
    assert middle.converged and abs(middle.energy.exchange) > 0.01
    slope = (high.energy.total - low.energy.total) / 2e-4
    assert slope == pytest.approx(middle.energy["smearing"] / width, rel=1e-3)


@pytest.mark.parametrize("solve", [sb.hartree_fock, partial(sb.kohn_sham, functional="pbe0")])
def test_bands_with_exact_exchange_pass_smoothly_through_the_mesh(solve):
    state = solve(silicon(2, 4.2), tolerance=1e-7, stability=False)
    found = sb.bands(state, path=[[0, 0, 0], [1e-3, 0, 0]], points=1).energies[:, :5]
    assert found[0] == pytest.approx(state.bands[0, :5], abs=1e-6)
    assert found[1] == pytest.approx(found[0], abs=1e-5)
